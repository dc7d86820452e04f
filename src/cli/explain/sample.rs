//! The made-up request of a dry run.

use std::net::{IpAddr, Ipv4Addr};

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, Uri, header};

use crate::auth::Location;
use crate::config::{self, FieldName};
use crate::http1::escape_irregular;
use crate::identity::{ClaimPath, Claims};

/// Anything shorter is no secret, and hiding it would garble the values that it happens to occur in.
const SHORTEST_TOKEN: usize = 8;

#[derive(Clone)]
pub struct SampleRequest {
    pub request: Parts,
    pub over_tls: bool,
    pub ip: IpAddr,
    pub assumed: Option<AssumedCaller>,
}

/// What a made-up token is taken to carry.
#[derive(Clone, Default)]
pub struct AssumedCaller {
    pub issuer: Option<String>,
    pub user: Option<String>,
    pub scopes: Vec<String>,
    pub claims: Claims,
}

/// The credentials of one request, so that output can be pasted into a ticket without them.
pub struct Tokens(Vec<String>);

impl SampleRequest {
    pub fn new(
        method: Method,
        url: &str,
        headers: impl IntoIterator<Item = (FieldName, String)>,
        ip: Option<IpAddr>,
        assumed: Option<AssumedCaller>,
    ) -> Result<Self, String> {
        let is_web = |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https")) || url.starts_with('/');
        let uri = Uri::try_from(&*escape_irregular(url.as_bytes())).ok().filter(is_web);
        let uri = uri.ok_or("expected a path such as /api/users, or a URL such as https://example.com/api/users")?;
        let (mut request, ()) = Request::new(()).into_parts();
        request.method = method;
        request.uri = Uri::try_from(match uri.query() {
            Some(query) => format!("{}?{query}", uri.path()),
            None => uri.path().to_owned(),
        })
        .map_err(|error| error.to_string())?;
        for (name, value) in headers {
            let name = name.0;
            let value = field(value.trim()).map_err(|_| format!("the header `{name}` has a control character"))?;
            request.headers.append(name, value);
        }
        let host = uri.authority().and_then(|authority| authority.as_str().rsplit('@').next());
        request.headers.entry(header::HOST).or_insert(field(host.unwrap_or("localhost"))?);
        let ip = ip.unwrap_or(Ipv4Addr::LOCALHOST.into());
        Ok(Self { request, over_tls: uri.scheme_str() == Some("https"), ip, assumed })
    }

    /// Puts a token where a client would.
    pub(super) fn present(&mut self, token: &str, location: &Location) -> Result<(), String> {
        let Parts { headers, uri, .. } = &mut self.request;
        match location {
            Location::Header { name, .. } if headers.contains_key(name) => {
                return Err(format!("give either the `{name}` header or the token's claims, not both"));
            }
            Location::Header { name, scheme } => drop(headers.insert(name, field(format!("{scheme} {token}").trim())?)),
            Location::Subprotocol(marker) => {
                headers.append(header::SEC_WEBSOCKET_PROTOCOL, field(&format!("{marker}, {token}"))?);
            }
            Location::Session(cookie) => {
                headers.append(header::COOKIE, field(&format!("{}={token}", cookie.name()))?);
            }
            Location::Cookie(name) => {
                headers.append(header::COOKIE, field(&format!("{name}={token}"))?);
            }
            Location::Query(name) => {
                let mark = if uri.query().is_some() { '&' } else { '?' };
                let pair = form_urlencoded::Serializer::new(String::new()).append_pair(name, token).finish();
                *uri = Uri::try_from(format!("{uri}{mark}{pair}")).map_err(|error| error.to_string())?;
            }
        }
        Ok(())
    }

    /// The request as a proxy in front puts it to a forward-auth listener.
    pub(super) fn as_forwarded(&self) -> Result<Parts, String> {
        let mut request = self.request.clone();
        let host = request.headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default().to_owned();
        for (name, value) in [
            ("x-forwarded-method", request.method.to_string()),
            ("x-forwarded-host", host),
            ("x-forwarded-uri", request.uri.to_string()),
            ("x-forwarded-for", self.ip.to_string()),
            ("x-forwarded-proto", if self.over_tls { "https" } else { "http" }.to_owned()),
        ] {
            request.headers.insert(HeaderName::from_static(name), field(&value)?);
        }
        Ok(request)
    }
}

impl AssumedCaller {
    /// With the user and the scopes in the claims that `issuer` reads them from.
    pub(super) fn claims_for(&self, issuer: &config::Issuer) -> Claims {
        let mut claims = Claims::new();
        if let Some((user, claim)) = self.user.as_deref().zip(issuer.user_claims().first()) {
            ClaimPath::new(claim).set(&mut claims, user.into());
        }
        if !self.scopes.is_empty() {
            let claim = issuer.scope_claim.as_deref().unwrap_or("scope");
            ClaimPath::new(claim).set(&mut claims, self.scopes.join(" ").into());
        }
        // A fresh login, which an earlier revocation of its user's tokens does not touch.
        claims.insert("iat".to_owned(), (crate::clock::unix_time() as u64).into());
        claims.extend(self.claims.clone());
        claims
    }
}

impl Tokens {
    pub fn of<'a>(request: &Parts, locations: impl Iterator<Item = &'a Location>) -> Self {
        let values = |name: &HeaderName| request.headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
        let in_header = |name: &HeaderName| values(name).filter_map(|value| value.split_whitespace().last());
        let mut tokens: Vec<&str> =
            in_header(&header::AUTHORIZATION).chain(in_header(&header::PROXY_AUTHORIZATION)).collect();
        for location in locations {
            match location {
                Location::Header { name, .. } => tokens.extend(in_header(name)),
                Location::Subprotocol(_) => tokens
                    .extend(values(&header::SEC_WEBSOCKET_PROTOCOL).flat_map(|value| value.split(',')).map(str::trim)),
                Location::Session(cookie) => {
                    let pairs = values(&header::COOKIE)
                        .flat_map(|value| value.split(';'))
                        .filter_map(|pair| pair.split_once('='));
                    tokens.extend(pairs.filter(|(name, _)| name.contains(cookie.name())).map(|(_, value)| value.trim()))
                }
                Location::Cookie(name) => {
                    tokens.extend(named(name, values(&header::COOKIE).flat_map(|value| value.split(';'))))
                }
                Location::Query(name) => tokens.extend(named(name, request.uri.query().unwrap_or_default().split('&'))),
            }
        }
        Self(tokens.into_iter().filter(|token| token.len() >= SHORTEST_TOKEN).map(str::to_owned).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    /// Hides credentials. The start of a JWT is its header, which is no secret, and stays.
    pub fn shorten(&self, text: &str) -> String {
        self.iter().fold(text.to_owned(), |text, token| {
            let start = token.get(..SHORTEST_TOKEN).filter(|start| start.starts_with("eyJ"));
            text.replace(token, &format!("{}…", start.unwrap_or_default()))
        })
    }
}

fn named<'a>(name: &str, pairs: impl Iterator<Item = &'a str>) -> impl Iterator<Item = &'a str> {
    pairs.filter_map(move |pair| Some(pair.trim().strip_prefix(name)?.strip_prefix('=')?.trim_matches('"')))
}

fn field(text: &str) -> Result<HeaderValue, String> {
    HeaderValue::from_bytes(text.as_bytes()).map_err(|error| error.to_string())
}
