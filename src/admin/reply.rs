//! The admin listener's responses.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use serde_json::{Value, json};

pub fn refusal(status: StatusCode, code: &str, detail: &str) -> Response<Bytes> {
    json_reply(status, &json!({"detail": detail, "code": code}))
}

pub fn json_reply(status: StatusCode, body: &Value) -> Response<Bytes> {
    reply(status, "application/json", body.to_string())
}

pub fn reply(status: StatusCode, content_type: &'static str, body: String) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
