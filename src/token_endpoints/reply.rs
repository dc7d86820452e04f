//! The endpoints' responses.

use bytes::Bytes;
use http::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, SET_COOKIE, VARY, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use serde_json::{Map, Value, json};

use super::actions::Success;
use super::failure::{ALLOWED_METHODS, EndpointError};
use super::form::{JSON, MULTIPART, URL_ENCODED, essence};
use super::{Endpoints, extras};
use crate::auth::Asker;
use crate::preset::{EndpointKind, Part};
use crate::refusal::Refusal;

pub fn success(endpoints: &Endpoints, kind: EndpointKind, success: &Success, request: &HeaderMap) -> Response<Bytes> {
    let shape = endpoints.issuer.preset.issuing.endpoint(kind);
    let mut body = Map::new();
    for (name, part) in shape.reply {
        let value = match part {
            Part::Token => Some(json!(success.token)),
            Part::RefreshToken => success.refresh_token.as_deref().map(Value::from),
            Part::IssuedAt => Some(json!(success.claims.get("iat"))),
        };
        body.extend(value.map(|value| (endpoints.fields.member(name, *part).to_owned(), value)));
    }
    if matches!(kind, EndpointKind::Obtain | EndpointKind::Refresh) {
        body.extend(extras::fill(&endpoints.response, success.user.as_deref()));
    }
    let status = StatusCode::from_u16(shape.status).unwrap_or_default();
    let mut response = json_response(status, Value::from(body).to_string().into());
    for field in endpoints.cookies.fields(success.cookies, &success.token, &success.claims, request) {
        response.headers_mut().append(SET_COOKIE, field);
    }
    response
}

pub fn failure(endpoints: &Endpoints, kind: EndpointKind, failure: EndpointError) -> Response<Bytes> {
    let (reply, refusal) = failure.word(endpoints.issuer.preset, kind);
    let mut response = json_response(reply.status, reply.body);
    let (on_a_route, challenges) = endpoints.issuer_set.word(&refusal, Asker::Script);
    for challenge in challenges.into_iter().filter(|_| on_a_route.status == reply.status) {
        response.headers_mut().append(WWW_AUTHENTICATE, challenge);
    }
    if let Refusal::Throttled { wait, .. } = refusal {
        response.headers_mut().insert(RETRY_AFTER, wait.into());
    }
    response.extensions_mut().insert(refusal);
    response
}

/// In the shape of Django REST framework's metadata.
pub fn options(kind: EndpointKind) -> Response<Bytes> {
    let body =
        json!({"name": kind.name(), "description": "", "renders": [JSON], "parses": [JSON, URL_ENCODED, MULTIPART]});
    json_response(StatusCode::OK, body.to_string().into())
}

/// Whether the client takes JSON. As in Django REST framework, weights are ignored.
pub fn is_acceptable(request: &HeaderMap) -> bool {
    let fields = request.get_all(ACCEPT).iter().filter_map(|field| field.to_str().ok());
    let mut ranges =
        fields.flat_map(|field| field.split(',')).map(essence).filter(|range| !range.is_empty()).peekable();
    ranges.peek().is_none() || ranges.any(|range| [JSON, "application/*", "*/*"].contains(&range.as_str()))
}

fn json_response(status: StatusCode, body: Bytes) -> Response<Bytes> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static(JSON)),
        (VARY, HeaderValue::from_static("Accept")),
        (ALLOW, ALLOWED_METHODS),
        (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ]);
    response
}
