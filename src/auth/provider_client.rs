//! The gateway as an OAuth client: its settings, and its calls to the provider's token and userinfo endpoints.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Request, StatusCode, Uri};
use serde_json::Value;

use super::keys::Provider;
use crate::config::login::ProviderLogin;
use crate::config::{self, Problems, Size};
use crate::identity::Claims;
use crate::net::fetch;
use crate::net::url::{is_https, is_loopback, parse_url, shown};

/// Long, because an answer that is given up on may hold the only refresh token that still works.
const TIMEOUT: Duration = Duration::from_secs(30);
pub const LARGEST_REPLY: Size = Size(1 << 20);
const DEFAULT_SCOPES: [&str; 3] = ["openid", "email", "profile"];

/// The gateway writes these itself, or could not read the answer to them.
const OWN_PARAMETERS: [&str; 11] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "request",
    "request_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
];

pub struct ProviderClient {
    pub settings: ProviderLogin,
    /// With spaces between them.
    pub scopes: String,
    http: fetch::Client,
    allows_http: bool,
    is_on_loopback: bool,
}

/// A successful answer of the token endpoint.
pub struct Tokens {
    pub id_token: Option<String>,
    pub access_token: Option<String>,
    pub refresh_token: Option<String>,
    pub expires_in: Option<f64>,
    pub scope: Option<String>,
}

pub enum TokenError {
    /// The code or the refresh token is no good (RFC 6749, section 5.2).
    InvalidGrant(String),
    Other(String),
}

impl ProviderClient {
    pub(super) fn compile(issuer: &config::Issuer, problems: &mut Problems) -> Option<Self> {
        let (settings, place) = (issuer.provider_login()?, issuer.login.as_ref()?.place);
        let discovery = issuer.discovery.as_ref().ok_or("this `login` needs the provider's URL in `discovery`");
        let is_on_loopback = parse_url(problems.take(place, discovery)?).is_ok_and(|url| is_loopback(&url));
        if settings.client_id.trim().is_empty() {
            problems.error(place, "`client_id` is empty");
        }
        let scopes = settings.scopes.as_ref().map_or(DEFAULT_SCOPES.join(" "), |scopes| scopes.join(" "));
        if let Some(written) = settings.scopes.as_ref().filter(|_| !scopes.split(' ').any(|scope| scope == "openid")) {
            problems.error(written.place, "without the scope `openid`, the provider sends no ID token");
        }
        for (name, value) in settings.parameters.iter().filter(|(name, _)| OWN_PARAMETERS.contains(&name.as_str())) {
            problems.error(value.place, format!("the gateway decides on `{name}` itself"));
        }
        let is_path = |path: &str| path.starts_with('/') && path.parse::<Uri>().is_ok();
        if let Some(path) = settings.after_logout.as_ref().filter(|path| !is_path(path)) {
            problems.error(path.place, "give a path on this site, such as /goodbye");
        }
        // The keys' client reports a mistake in `ca`.
        let http = fetch::Client::new(issuer.ca.as_deref(), TIMEOUT, LARGEST_REPLY).ok()?;
        Some(Self { settings: settings.clone(), scopes, http, allows_http: issuer.insecure_allow_http, is_on_loopback })
    }

    /// The URL under `name` in the discovery document. None if there is none.
    pub fn endpoint(&self, provider: &Provider, name: &str) -> Option<Result<Uri, String>> {
        let url =
            parse_url(provider.document[name].as_str()?).map_err(|cause| format!("the provider's `{name}`: {cause}"));
        Some(url.and_then(|url| {
            match is_https(&url) || self.allows_http || (self.is_on_loopback && is_loopback(&url)) {
                true => Ok(url),
                false => Err(format!("the provider's `{name}` is plain HTTP; use https, or set `insecure_allow_http`")),
            }
        }))
    }

    pub fn required_endpoint(&self, provider: &Provider, name: &str) -> Result<Uri, String> {
        self.endpoint(provider, name)
            .unwrap_or_else(|| Err(format!("the provider's discovery document has no `{name}`")))
    }

    /// Trades a code or a refresh token for tokens.
    pub async fn request_tokens(&self, provider: &Provider, grant: &[(&str, &str)]) -> Result<Tokens, TokenError> {
        let url = self.required_endpoint(provider, "token_endpoint").map_err(TokenError::Other)?;
        let request =
            self.token_request(provider, &url, grant).map_err(|error| TokenError::Other(error.to_string()))?;
        let reply = self.http.send(request).await.map_err(TokenError::Other)?;
        let body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        let text = |name: &str| body[name].as_str().filter(|text| !text.is_empty()).map(str::to_owned);
        if let Some(error) = text("error") {
            let cause =
                format!("{} answered {}", shown(&url), describe_error(&error, body["error_description"].as_str()));
            let is_final = error == "invalid_grant" && !reply.status().is_server_error();
            return Err(if is_final { TokenError::InvalidGrant(cause) } else { TokenError::Other(cause) });
        }
        let tokens = Tokens {
            id_token: text("id_token"),
            access_token: text("access_token"),
            refresh_token: text("refresh_token"),
            // Some providers write the number as text.
            expires_in: body["expires_in"].as_f64().or_else(|| text("expires_in")?.parse().ok()),
            scope: text("scope"),
        };
        match reply.status() {
            StatusCode::OK if tokens.access_token.is_some() || tokens.id_token.is_some() => Ok(tokens),
            status => Err(TokenError::Other(format!("{} answered {status}, without tokens", shown(&url)))),
        }
    }

    fn token_request(&self, provider: &Provider, url: &Uri, grant: &[(&str, &str)]) -> http::Result<Request<Bytes>> {
        let request = Request::post(url).header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        let mut request = request.header(ACCEPT, "application/json");
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.extend_pairs(grant);
        let methods = provider.document["token_endpoint_auth_methods_supported"].as_array();
        let offers = |name: &str| methods.is_some_and(|methods| methods.iter().any(|method| method == name));
        let id = &self.settings.client_id;
        match self.settings.client_secret.as_ref().map(|secret| secret.expose()) {
            None => _ = form.append_pair("client_id", id),
            Some(secret) if offers("client_secret_post") && !offers("client_secret_basic") => {
                form.append_pair("client_id", id).append_pair("client_secret", &String::from_utf8_lossy(secret));
            }
            // Each half is form-encoded first (RFC 6749, section 2.3.1).
            Some(secret) => {
                let halves =
                    [id.as_bytes(), secret].map(|half| form_urlencoded::byte_serialize(half).collect::<String>());
                request = request.header(AUTHORIZATION, format!("Basic {}", BASE64_STANDARD.encode(halves.join(":"))));
            }
        }
        request.body(form.finish().into())
    }

    pub async fn userinfo(&self, provider: &Provider, access_token: &str) -> Result<Claims, String> {
        let url = self.required_endpoint(provider, "userinfo_endpoint")?;
        let request = Request::get(&url)
            .header(AUTHORIZATION, format!("Bearer {access_token}"))
            .header(ACCEPT, "application/json");
        let reply = self.http.send(request.body(Bytes::new()).map_err(|error| error.to_string())?).await?;
        if reply.status() != StatusCode::OK {
            return Err(format!("{} answered {}", shown(&url), reply.status()));
        }
        serde_json::from_slice(reply.body()).map_err(|_| format!("{} did not answer with a JSON object", shown(&url)))
    }
}

/// A provider's error, short and without control characters.
pub fn describe_error(error: &str, description: Option<&str>) -> String {
    let text = description.map_or(error.to_owned(), |description| format!("{error} ({description})"));
    text.chars().take(400).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
