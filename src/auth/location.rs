//! Where in a request a token may be.

use std::borrow::Cow;
use std::fmt;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Uri, header};

use crate::config::{self, Problems};
use crate::preset::Preset;
use crate::refusal::Refusal;

#[derive(Clone, Debug)]
pub enum Location {
    /// An empty scheme means that the whole value is the token.
    Header {
        name: HeaderName,
        scheme: String,
    },
    Cookie(String),
    Query(String),
}

/// What is expected in a place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Credential {
    Jwt,
    ApiKey,
    Password,
}

impl Location {
    pub(super) fn compile(issuer: &config::Issuer, problems: &mut Problems) -> Vec<(Self, Credential)> {
        let authorization = |scheme: &str| Self::Header { name: header::AUTHORIZATION, scheme: scheme.to_owned() };
        let mut locations = Vec::new();
        if issuer.takes_jwts() {
            locations.extend(Self::of_jwts(issuer, problems).into_iter().map(|place| (place, Credential::Jwt)));
        }
        let Some(users) = &issuer.users else { return locations };
        if let Some(keys) = &users.api_tokens.0 {
            check_words(std::iter::once(&keys.scheme).filter(|scheme| !scheme.is_empty()), users.place, problems);
            locations.push((authorization(&keys.scheme), Credential::ApiKey));
            locations.extend(keys.query.clone().map(|name| (Self::Query(name), Credential::ApiKey)));
        }
        locations.extend(users.basic.then(|| (authorization("Basic"), Credential::Password)));
        locations
    }

    fn of_jwts(issuer: &config::Issuer, problems: &mut Problems) -> Vec<Self> {
        let (written, default_scheme) = (&issuer.token, issuer.preset().scheme);
        let name = written.header.as_ref().map_or(header::AUTHORIZATION, |name| name.0.clone());
        let default = [if name == header::AUTHORIZATION { default_scheme } else { "" }.to_owned()];
        let schemes = written.schemes.as_deref().unwrap_or(&default);
        check_words(schemes.iter().filter(|scheme| !scheme.is_empty()).chain(&written.cookie), written.place, problems);
        let mut locations: Vec<_> =
            schemes.iter().map(|scheme| Self::Header { name: name.clone(), scheme: scheme.clone() }).collect();
        let endpoints = issuer.endpoints.as_deref();
        let impersonation =
            endpoints.and_then(|endpoints| endpoints.impersonation_cookie.as_deref().map(String::as_str));
        let cookies =
            [impersonation, written.cookie.as_deref(), endpoints.and_then(|endpoints| endpoints.cookie_name())];
        locations.extend(cookies.into_iter().flatten().map(|name| Self::Cookie(name.to_owned())));
        locations.extend(written.query.clone().map(Self::Query));
        if locations.is_empty() {
            problems.error(written.place, "this leaves no place for a token; give a scheme, a cookie or a query name");
        }
        locations
    }

    /// What a client sends on purpose goes before what a browser adds by itself.
    pub(super) fn rank(&self) -> u8 {
        match self {
            Self::Header { scheme, .. } => scheme.is_empty().into(),
            Self::Query(_) => 2,
            Self::Cookie(_) => 3,
        }
    }

    pub(super) fn scheme(&self) -> Option<&str> {
        match self {
            Self::Header { scheme, .. } if !scheme.is_empty() => Some(scheme),
            _ => None,
        }
    }

    /// Reads the place as the library of `preset` does. A scheme with nothing after it gives an empty token.
    pub(super) fn find<'a>(&self, request: &'a Parts, preset: &Preset) -> Result<Option<Cow<'a, [u8]>>, Refusal> {
        Ok(match self {
            Self::Header { name, scheme } => {
                let mut values = request.headers.get_all(name).iter();
                let Some(value) = values.next() else { return Ok(None) };
                if values.any(|other| other != value) {
                    return Err(Refusal::BadRequest("the header that carries the token is repeated"));
                }
                let is_ignored = || {
                    (preset.scheme_keeps_case && !value.as_bytes().starts_with(scheme.as_bytes()))
                        || (preset.ignores_malformed_header && !scheme.is_empty() && !has_two_words(value))
                };
                after_scheme(value, scheme).filter(|_| !is_ignored()).map(Cow::Borrowed)
            }
            Self::Cookie(_) if preset.header_hides_cookie && has_authorization(request, preset) => None,
            Self::Cookie(name) => cookies(request).find_map(|pair| cookie_value(pair, name)).map(Cow::Borrowed),
            Self::Query(name) => {
                request.uri.query().and_then(|query| query.split('&').find_map(|pair| query_value(pair, name)))
            }
        })
    }

    /// Removes the tokens here that are not `kept`, and tells whether there were any.
    pub(super) fn remove(&self, request: &mut Parts, kept: Option<&[u8]>) -> bool {
        let unwanted = |token: &[u8]| Some(token) != kept;
        match self {
            Self::Header { name, scheme } => {
                // A bare token's place also matches the header that held `kept` behind a scheme.
                let holds_kept = |value: &HeaderValue| value.as_bytes().rsplit(u8::is_ascii_whitespace).next() == kept;
                let is_other = |value| {
                    after_scheme(value, scheme).is_some_and(unwanted) && !(scheme.is_empty() && holds_kept(value))
                };
                request.headers.get_all(name).iter().any(is_other) && request.headers.remove(name).is_some()
            }
            Self::Cookie(name) => remove_cookies(request, |pair| cookie_value(pair, name).is_some_and(unwanted)),
            Self::Query(name) => remove_query(request, name, kept),
        }
    }
}

fn check_words<'a>(mut words: impl Iterator<Item = &'a String>, place: config::Place, problems: &mut Problems) {
    if let Some(word) = words.find(|word| HeaderName::try_from(*word).is_err()) {
        problems.error(place, format!("`{word}` cannot name a scheme or a cookie; it must be one plain word"));
    }
}

fn has_authorization(request: &Parts, preset: &Preset) -> bool {
    let counts =
        |value: &HeaderValue| if preset.ignores_malformed_header { has_two_words(value) } else { !value.is_empty() };
    request.headers.get(header::AUTHORIZATION).is_some_and(counts)
}

/// With exactly one space between them.
fn has_two_words(value: &HeaderValue) -> bool {
    let bytes = value.as_bytes();
    bytes.iter().position(|&byte| byte == b' ').is_some_and(|space| !bytes[space + 1..].contains(&b' '))
}

fn after_scheme<'a>(value: &'a HeaderValue, scheme: &str) -> Option<&'a [u8]> {
    let (word, rest) = value.as_bytes().split_at_checked(scheme.len())?;
    let ends_there = if scheme.is_empty() { !rest.is_empty() } else { matches!(rest, [] | [b' ' | b'\t', ..]) };
    (ends_there && word.eq_ignore_ascii_case(scheme.as_bytes())).then(|| rest.trim_ascii())
}

fn cookies(request: &Parts) -> impl Iterator<Item = &[u8]> {
    let fields = request.headers.get_all(header::COOKIE).iter();
    fields.flat_map(|field| field.as_bytes().split(|&byte| byte == b';')).map(<[u8]>::trim_ascii)
}

/// An empty cookie is what a logout leaves behind, and counts as none.
fn cookie_value<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (key, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
    // Python trims Unicode spaces from a cookie's name, so they cannot tell two names apart here.
    key.iter().copied().filter(u8::is_ascii_graphic).eq(name.bytes()).then_some(())?;
    let value = value[1..].trim_ascii();
    let value = value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value);
    (!value.is_empty()).then_some(value)
}

fn remove_cookies(request: &mut Parts, unwanted: impl Fn(&[u8]) -> bool) -> bool {
    if !cookies(request).any(&unwanted) {
        return false;
    }
    let rest = cookies(request).filter(|pair| !unwanted(pair)).collect::<Vec<_>>().join(&b"; "[..]);
    match HeaderValue::try_from(rest) {
        Ok(rest) if !rest.is_empty() => request.headers.insert(header::COOKIE, rest),
        _ => request.headers.remove(header::COOKIE),
    };
    true
}

fn query_value<'a>(pair: &'a str, name: &str) -> Option<Cow<'a, [u8]>> {
    match form_urlencoded::parse(pair.as_bytes()).next().filter(|(key, value)| key == name && !value.is_empty())?.1 {
        Cow::Borrowed(text) => Some(text.as_bytes().into()),
        Cow::Owned(text) => Some(text.into_bytes().into()),
    }
}

/// Removes the query parameters called `name` whose value is not `kept`. The others keep their bytes.
pub fn remove_query(request: &mut Parts, name: &str, kept: Option<&[u8]>) -> bool {
    let unwanted = |pair: &str| query_value(pair, name).is_some_and(|value| Some(&*value) != kept);
    let Some(query) = request.uri.query().filter(|query| query.split('&').any(unwanted)) else { return false };
    let rest = query.split('&').filter(|pair| !unwanted(pair)).collect::<Vec<_>>().join("&");
    let mark = if rest.is_empty() { "" } else { "?" };
    // Parts of a valid target make a valid target.
    if let Ok(target) = Uri::try_from(format!("{}{mark}{rest}", request.uri.path())) {
        request.uri = target;
    }
    true
}

impl PartialEq for Location {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Header { name, scheme }, Self::Header { name: other_name, scheme: other_scheme }) => {
                name == other_name && scheme.eq_ignore_ascii_case(other_scheme)
            }
            (Self::Cookie(name), Self::Cookie(other)) | (Self::Query(name), Self::Query(other)) => name == other,
            _ => false,
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Header { name, scheme } if scheme.is_empty() => write!(f, "the {name} header"),
            Self::Header { name, scheme } => write!(f, "the {name} header, after {scheme}"),
            Self::Cookie(name) => write!(f, "the cookie {name}"),
            Self::Query(name) => write!(f, "the query parameter {name}"),
        }
    }
}
