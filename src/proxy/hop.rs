//! What belongs to one connection and not to the message (RFC 9110, section 7.6.1).

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, StatusCode, Uri, Version, response};
use smallvec::SmallVec;

use super::reserved::METHOD_OVERRIDES;
use crate::net::names::same_name;
use crate::refusal::Refusal;

/// What a request's head said, before [`receive`] tidied it.
#[derive(Clone, Copy, Default)]
pub struct RequestFlags {
    pub is_websocket: bool,
    /// The client speaks HTTP/2, and says that it sends gRPC.
    pub is_grpc: bool,
    pub has_method_override: bool,
    pub(super) has_request_id: bool,
    /// It names a scheme otherwise than by one `X-Forwarded-Proto` of `http` or `https`.
    pub(super) has_odd_scheme: bool,
    pub(super) takes_trailers: bool,
    /// It carries credentials that an app applies to the whole connection.
    pub(super) signs_in_connection: bool,
}

impl RequestFlags {
    /// A preflight opens no stream, whatever it claims.
    pub fn as_preflight(self) -> Self {
        let Self { has_request_id, has_odd_scheme, signs_in_connection, .. } = self;
        Self { has_request_id, has_odd_scheme, signs_in_connection, ..Self::default() }
    }
}

/// Gives a request one form whatever its version: a path as its target, one `Host`, one `Cookie`,
/// and no hop-by-hop fields. This comes before the decision, so that rules see what the app will.
pub fn receive(request: &mut Parts) -> Result<RequestFlags, Refusal> {
    // Django reads `post` as POST, and other apps do not.
    if request.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase()) {
        return Err(Refusal::BadRequest("the method is not in upper case"));
    }
    let mut flags = RequestFlags::default();
    let (mut hosts, mut cookies, mut schemes, mut has_hop_fields) = (0, 0, 0, false);
    for (name, value) in &request.headers {
        match name.as_str() {
            "host" => hosts += 1,
            "cookie" => cookies += 1,
            "x-request-id" => flags.has_request_id = true,
            "x-forwarded-proto" => {
                schemes += 1;
                flags.has_odd_scheme |= schemes > 1 || !matches!(value.as_bytes(), b"http" | b"https");
            }
            "x-forwarded-protocol" | "x-forwarded-ssl" => flags.has_odd_scheme = true,
            "content-type" => flags.is_grpc = request.version == Version::HTTP_2 && is_grpc(value),
            "authorization" | "proxy-authorization" => flags.signs_in_connection |= signs_in_connection(value),
            name if is_hop_field(name) || name == "expect" => has_hop_fields = true,
            name => flags.has_method_override |= METHOD_OVERRIDES.iter().any(|known| same_name(name, known)),
        }
    }
    settle_host(request, hosts)?;
    let headers = &mut request.headers;
    if has_hop_fields {
        if !is_plainly_framed(headers) {
            return Err(Refusal::BadRequest("the only transfer coding that is understood is chunked"));
        }
        flags.takes_trailers = lists(headers, &header::TE, "trailers");
        flags.is_websocket =
            request.method == Method::GET && request.version == Version::HTTP_11 && is_websocket(headers);
        remove_hop_fields(headers);
        // The gateway sends the 100 itself, once the request has been allowed and its body is read.
        headers.remove(header::EXPECT);
    }
    if cookies > 1 {
        let crumbs: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::try_from(crumbs.join(&b"; "[..])) {
            headers.insert(header::COOKIE, joined);
        }
    }
    Ok(flags)
}

fn settle_host(request: &mut Parts, hosts: usize) -> Result<(), Refusal> {
    if hosts > 1 {
        return Err(Refusal::BadRequest("the Host header is repeated"));
    }
    if request.method == Method::CONNECT || !request.uri.path().starts_with('/') {
        return Err(Refusal::BadRequest("the target is not a path"));
    }
    let Some(authority) = request.uri.authority() else {
        let is_missing = hosts == 0 && request.version != Version::HTTP_10;
        return if is_missing { Err(Refusal::BadRequest("the Host header is missing")) } else { Ok(()) };
    };
    // The target's own authority goes before the field (RFC 9112, section 3.2.2).
    let host = HeaderValue::from_str(authority.as_str()).map_err(|_| Refusal::BadRequest("the host is malformed"))?;
    request.headers.insert(header::HOST, host);
    request.uri = request.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
    Ok(())
}

/// Makes a reply's head valid in every version of HTTP, or tells why it cannot be passed on.
pub(super) fn tidy_reply(reply: &mut response::Parts) -> Result<(), &'static str> {
    let headers = &mut reply.headers;
    let (mut has_hop_fields, mut has_odd_length, mut lengths) = (false, false, 0);
    for (name, value) in &*headers {
        has_hop_fields |= is_hop_field(name.as_str());
        if name == header::CONTENT_LENGTH {
            lengths += 1;
            has_odd_length |= lengths > 1 || parse_length(value.as_bytes()).is_none();
        }
    }
    if has_hop_fields {
        if !is_plainly_framed(headers) {
            return Err("its reply has a transfer coding other than chunked");
        }
        remove_hop_fields(headers);
    }
    if matches!(reply.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        headers.remove(header::CONTENT_LENGTH);
    } else if has_odd_length {
        // RFC 9110, section 8.6. Lengths that differ get this far only in a reply to HEAD.
        let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter().flat_map(items).map(parse_length);
        match lengths.next().flatten().filter(move |first| lengths.all(|other| other == Some(*first))) {
            Some(length) => headers.insert(header::CONTENT_LENGTH, length.into()),
            None => headers.remove(header::CONTENT_LENGTH),
        };
    }
    Ok(())
}

/// Whatever the reply's header fields announce (RFC 9110, section 6.4.1).
pub fn has_no_body(method: &Method, status: StatusCode) -> bool {
    method == Method::HEAD || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// HTTP/2 resets a stream whose trailers have a field that frames the message.
pub(super) fn tidy_trailers(trailers: &mut HeaderMap) {
    remove_hop_fields(trailers);
    trailers.remove(header::CONTENT_LENGTH);
}

fn parse_length(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}

/// Whether the app closes its HTTP/1 connection after this reply (RFC 9112, section 9.3).
pub(super) fn closes_connection(version: Version, headers: &HeaderMap) -> bool {
    lists(headers, &header::CONNECTION, "close")
        || (version == Version::HTTP_10 && !lists(headers, &header::CONNECTION, "keep-alive"))
}

pub(super) fn is_websocket(headers: &HeaderMap) -> bool {
    lists(headers, &header::UPGRADE, "websocket") && lists(headers, &header::CONNECTION, "upgrade")
}

pub(super) fn offer_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Not gRPC-Web, which is ordinary HTTP.
pub fn is_grpc(content_type: &HeaderValue) -> bool {
    matches!(content_type.as_bytes().strip_prefix(b"application/grpc"), Some([] | [b'+' | b';', ..]))
}

fn signs_in_connection(credentials: &HeaderValue) -> bool {
    let credentials = credentials.as_bytes().trim_ascii_start();
    let has_scheme =
        |scheme: &[u8]| credentials.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme));
    // `Nego` covers Negotiate and Nego2.
    has_scheme(b"NTLM") || has_scheme(b"Nego") || has_scheme(b"Kerberos")
}

pub fn is_hop_field(name: &str) -> bool {
    matches!(
        name,
        "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade" | "http2-settings"
    )
}

fn is_plainly_framed(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter();
    codings.next().is_none_or(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked")) && codings.next().is_none()
}

fn remove_hop_fields(headers: &mut HeaderMap) {
    let mut unwanted = SmallVec::<[HeaderName; 4]>::new();
    for (name, value) in headers.iter().filter(|(name, _)| is_hop_field(name.as_str())) {
        unwanted.push(name.clone());
        if name == header::CONNECTION && value != "keep-alive" {
            let named = items(value).filter_map(|name| HeaderName::from_bytes(name).ok());
            // Without `X-Forwarded-For`, a client would be taken for the proxy that it came through.
            let stays = |name: &str| matches!(name, "host" | "content-length") || name.starts_with("x-forwarded-");
            unwanted.extend(named.filter(|name| !stays(name.as_str())));
        }
    }
    for name in unwanted {
        headers.remove(name);
    }
}

fn lists(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    headers.get_all(name).iter().flat_map(items).any(|item| item.eq_ignore_ascii_case(wanted.as_bytes()))
}

pub(super) fn items(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}
