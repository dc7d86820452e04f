//! A request as each version of HTTP takes it to the app. The client's own is left whole, for another attempt.

use http::uri::{Authority, Scheme};
use http::{HeaderValue, Method, Request, Uri, Version, header};
use hyper::body::Body;

use super::server::Server;
use super::upload::Upload;
use super::{Added, Inbound};
use crate::config::Origin;
use crate::net::lines::Lines;

/// What hyper is to frame, and the other fields.
pub fn as_http1(inbound: &Inbound, added: &Added, body: Upload, server: &Server) -> (Request<Upload>, Lines) {
    let Inbound { head, spellings, .. } = inbound;
    let mut request = without_fields(inbound, body);
    let mut lines = Lines::with_capacity(1024);
    let (mut has_host, mut previous, mut repeats) = (false, None, 0);
    for (name, value) in &head.headers {
        has_host |= name == header::HOST;
        repeats = if previous.replace(name) == Some(name) { repeats + 1 } else { 0 };
        if matches!(*name, header::CONTENT_LENGTH | header::TRAILER) {
            request.headers_mut().append(name, value.clone());
        } else if let Some(spelling) = spellings.of(name, repeats) {
            lines.add(spelling, value.as_bytes());
        } else {
            lines.add_in_title_case(name, value);
        }
    }
    // An HTTP/1.0 client may send none.
    if !has_host {
        lines.add(b"Host", server.host().as_bytes());
    }
    added.0.iter().for_each(|added| lines.append(added));

    match request.body().size_hint().exact() {
        // Without this, hyper drops the body of a GET.
        None => drop(request.headers_mut().insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"))),
        // HTTP/2 needs no length here, but some HTTP/1 servers answer 411 without one.
        Some(0) if matches!(head.method, Method::POST | Method::PUT | Method::PATCH) => {
            request.headers_mut().insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        Some(_) => {}
    }
    (request, lines)
}

pub fn as_http2(inbound: &Inbound, added: &Added, body: Upload, server: &Server) -> Request<Upload> {
    let mut request = without_fields(inbound, body);
    *request.version_mut() = Version::HTTP_2;
    let headers = request.headers_mut();
    headers.clone_from(&inbound.head.headers);
    headers.extend(added.0.iter().flat_map(Lines::fields));
    let host = headers.remove(header::HOST);
    let mut target = std::mem::take(request.uri_mut()).into_parts();
    target.scheme = Some(if matches!(server.origin, Origin::Https(_)) { Scheme::HTTPS } else { Scheme::HTTP });
    target.authority = host.and_then(|host| Authority::try_from(host.as_bytes()).ok()).or(server.authority().cloned());
    // A server that speaks HTTP/2 has an authority, so no part is missing.
    *request.uri_mut() = Uri::from_parts(target).unwrap_or_default();
    request
}

fn without_fields(inbound: &Inbound, body: Upload) -> Request<Upload> {
    let mut request = Request::new(body);
    *request.method_mut() = inbound.head.method.clone();
    *request.uri_mut() = inbound.head.uri.clone();
    request
}
