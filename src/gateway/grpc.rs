//! Refusals as gRPC clients read them.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::refusal::Refusal;

/// gRPC's "trailers-only" response.
pub fn refusal(refusal: &Refusal) -> Response<Bytes> {
    let mut response = Response::new(Bytes::new());
    *response.headers_mut() = status(refusal);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

pub fn status(refusal: &Refusal) -> HeaderMap {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let mut fields = HeaderMap::new();
    fields.insert("grpc-status", refusal.grpc_status().into());
    if let Ok(message) = utf8_percent_encode(&refusal.detail(), ESCAPED).to_string().try_into() {
        fields.insert("grpc-message", message);
    }
    fields
}
