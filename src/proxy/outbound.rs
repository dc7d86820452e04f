//! A request's head as each version of HTTP takes it to the app. The client's own is left whole, for another attempt.

use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Method, Request, Uri, Version, header};
use hyper::body::Body;

use super::server::Server;
use super::upload::Upload;
use crate::config::Origin;
use crate::net::fields::Fields;

pub fn as_http1(head: &Parts, upload: Upload, server: &Server) -> Request<Upload> {
    let length = upload.size_hint().exact();
    let mut request = copy_head(head, &upload).map(|()| upload);
    // They hold the spelling of the client's header names.
    request.extensions_mut().clone_from(&head.extensions);
    let headers = request.headers_mut();
    if head.version == Version::HTTP_10 && !headers.contains_key(header::HOST) {
        headers.extend(HeaderValue::from_str(server.host()).map(|host| (header::HOST, host)));
    }
    match length {
        // Without this, hyper drops the body of a GET.
        None => drop(headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"))),
        // HTTP/2 needs no length here, but some HTTP/1 servers answer 411 without one.
        Some(0) if matches!(head.method, Method::POST | Method::PUT | Method::PATCH) => {
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        Some(_) => {}
    }
    request
}

pub fn as_http2(head: &Parts, added: &Fields, upload: &Upload, server: &Server) -> Request<()> {
    let mut request = copy_head(head, upload);
    *request.version_mut() = Version::HTTP_2;
    added.append_to(request.headers_mut());
    let host = request.headers_mut().remove(header::HOST);
    let mut target = std::mem::take(request.uri_mut()).into_parts();
    target.scheme = Some(if matches!(server.origin, Origin::Https(_)) { Scheme::HTTPS } else { Scheme::HTTP });
    let authority = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
    target.authority = authority.or_else(|| server.origin.authority().cloned());
    // A server that speaks HTTP/2 has an authority, so no part is missing.
    *request.uri_mut() = Uri::from_parts(target).unwrap_or_default();
    request
}

fn copy_head(head: &Parts, upload: &Upload) -> Request<()> {
    let mut request = Request::new(());
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = head.uri.clone();
    *request.headers_mut() = head.headers.clone();
    if let Some(length) = upload.progress().and_then(|_| upload.size_hint().exact()) {
        request.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    request
}
