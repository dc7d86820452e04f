//! Where in a request a token may be.

use std::borrow::Cow;
use std::fmt;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Uri, header};

use super::cookies;
use super::session::SessionCookie;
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
    /// The member of `Sec-WebSocket-Protocol` that follows this one. A browser's WebSocket can set no other header.
    Subprotocol(String),
    Session(SessionCookie),
}

/// Words that some apps put before the token in a cookie.
const COOKIE_SCHEMES: [&str; 2] = ["Bearer", "JWT"];

impl Location {
    /// What a client sends on purpose goes before what a browser adds by itself.
    pub(super) fn rank(&self) -> u8 {
        match self {
            Self::Header { scheme, .. } => scheme.is_empty().into(),
            Self::Query(_) | Self::Subprotocol(_) => 2,
            Self::Cookie(_) => 3,
            Self::Session(_) => 4,
        }
    }

    pub(super) fn scheme(&self) -> Option<&str> {
        match self {
            Self::Header { scheme, .. } if !scheme.is_empty() => Some(scheme),
            _ => None,
        }
    }

    /// Reads the location as the library of `preset` does. A scheme with nothing after it gives an empty token.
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
                let token = after_scheme(value.as_bytes(), scheme).filter(|_| !is_ignored());
                // Flask-JWT-Extended splits the field at commas, and would find a token that was not checked.
                let mut later = value.as_bytes().split(|&byte| byte == b',').skip(1);
                if token.is_none() && later.any(|part| starts_with_scheme(part, scheme)) {
                    return Err(Refusal::BadRequest("the header that carries the token has several credentials"));
                }
                token.map(Cow::Borrowed)
            }
            Self::Cookie(_) if preset.header_hides_cookie && has_authorization(request, preset) => None,
            Self::Cookie(name) => cookie_tokens(request, name).next().map(Cow::Borrowed),
            Self::Session(cookie) => cookie.find(&request.headers),
            Self::Subprotocol(marker) => subprotocol_tokens(request, marker).next().map(Cow::Borrowed),
            Self::Query(name) => {
                request.uri.query().and_then(|query| query.split('&').find_map(|pair| query_value(pair, name)))
            }
        })
    }

    pub fn is_cookie(&self) -> bool {
        matches!(self, Self::Cookie(_) | Self::Session(_))
    }

    /// Every value of a cookie. A browser sends one for each domain and path that it was set for.
    pub(super) fn cookie_tokens<'a>(&self, request: &'a Parts) -> Vec<Cow<'a, [u8]>> {
        match self {
            Self::Cookie(name) => cookie_tokens(request, name).map(Cow::Borrowed).collect(),
            Self::Session(cookie) => cookie.find(&request.headers).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// The subprotocol that announces a token here, as the client spelled it.
    pub(super) fn offered_marker(&self, request: &Parts) -> Option<HeaderValue> {
        let Self::Subprotocol(marker) = self else { return None };
        subprotocols(request).find(|offered| offered.eq_ignore_ascii_case(marker.as_bytes()))?.try_into().ok()
    }

    /// Removes the tokens here that are not `kept`, and tells whether there were any.
    pub(super) fn remove(&self, request: &mut Parts, kept: Option<&[u8]>) -> bool {
        let unwanted = |token: &[u8]| Some(token) != kept;
        match self {
            Self::Header { name, scheme } => {
                // A bare token's location also matches the header that held `kept` behind a scheme.
                let holds_kept = |value: &HeaderValue| value.as_bytes().rsplit(u8::is_ascii_whitespace).next() == kept;
                let is_other = |value: &HeaderValue| {
                    after_scheme(value.as_bytes(), scheme).is_some_and(unwanted)
                        && !(scheme.is_empty() && holds_kept(value))
                };
                request.headers.get_all(name).iter().any(is_other) && request.headers.remove(name).is_some()
            }
            Self::Cookie(name) => {
                cookies::remove(&mut request.headers, |pair| cookie_value(pair, name).is_some_and(unwanted))
            }
            Self::Query(name) => remove_query(request, name, kept),
            Self::Subprotocol(marker) => remove_subprotocols(request, marker, unwanted),
            // All of the gateway's own cookies are removed together, on every route.
            Self::Session(_) => false,
        }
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

/// Python takes more than ASCII's spaces for spaces.
fn starts_with_scheme(part: &[u8], scheme: &str) -> bool {
    let mut words = part.split(|byte| !byte.is_ascii_graphic()).filter(|word| !word.is_empty());
    words.next().is_some_and(|word| word.eq_ignore_ascii_case(scheme.as_bytes())) && words.next().is_some()
}

fn after_scheme<'a>(value: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (word, rest) = value.split_at_checked(scheme.len())?;
    let ends_there = if scheme.is_empty() { !rest.is_empty() } else { matches!(rest, [] | [b' ' | b'\t', ..]) };
    (ends_there && word.eq_ignore_ascii_case(scheme.as_bytes())).then(|| rest.trim_ascii())
}

fn cookie_tokens<'a>(request: &'a Parts, name: &str) -> impl Iterator<Item = &'a [u8]> {
    cookies::pairs(&request.headers).filter_map(move |pair| cookie_value(pair, name))
}

/// An empty cookie is what a logout leaves behind, and counts as none.
fn cookie_value<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (key, value) = cookies::split(pair)?;
    // Python trims Unicode spaces from a cookie's name, so they cannot tell two names apart here.
    key.iter().copied().filter(u8::is_ascii_graphic).eq(name.bytes()).then_some(())?;
    let value = value.trim_ascii();
    let value = value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value);
    let token = COOKIE_SCHEMES.iter().find_map(|scheme| after_cookie_scheme(value, scheme)).unwrap_or(value);
    (!token.is_empty()).then_some(token)
}

/// The space after the scheme may be percent-encoded, or written as in a form.
fn after_cookie_scheme<'a>(value: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (_, rest) =
        value.split_at_checked(scheme.len()).filter(|(word, _)| word.eq_ignore_ascii_case(scheme.as_bytes()))?;
    [&b" "[..], b"%20", b"+"].into_iter().find_map(|space| rest.strip_prefix(space))
}

fn subprotocols(request: &Parts) -> impl Iterator<Item = &[u8]> {
    let fields = request.headers.get_all(header::SEC_WEBSOCKET_PROTOCOL).iter();
    let members = fields.flat_map(|field| field.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
    members.filter(|member| !member.is_empty())
}

fn subprotocol_tokens<'a>(request: &'a Parts, marker: &str) -> impl Iterator<Item = &'a [u8]> {
    let pairs = subprotocols(request).zip(subprotocols(request).skip(1));
    pairs.filter(|(member, _)| member.eq_ignore_ascii_case(marker.as_bytes())).map(|(_, token)| token)
}

/// Removes each unwanted token together with its marker.
fn remove_subprotocols(request: &mut Parts, marker: &str, unwanted: impl Fn(&[u8]) -> bool) -> bool {
    if !subprotocol_tokens(request, marker).any(&unwanted) {
        return false;
    }
    let mut rest: Vec<&[u8]> = Vec::new();
    for member in subprotocols(request) {
        match rest.last() {
            Some(last) if last.eq_ignore_ascii_case(marker.as_bytes()) && unwanted(member) => drop(rest.pop()),
            _ => rest.push(member),
        }
    }
    match HeaderValue::try_from(rest.join(&b", "[..])) {
        Ok(rest) if !rest.is_empty() => request.headers.insert(header::SEC_WEBSOCKET_PROTOCOL, rest),
        _ => request.headers.remove(header::SEC_WEBSOCKET_PROTOCOL),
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
            (Self::Session(cookie), Self::Session(other)) => cookie == other,
            (Self::Subprotocol(name), Self::Subprotocol(other)) => name.eq_ignore_ascii_case(other),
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
            Self::Subprotocol(marker) => write!(f, "the WebSocket subprotocol after {marker}"),
            Self::Session(cookie) => write!(f, "the session cookie {}", cookie.name()),
        }
    }
}
