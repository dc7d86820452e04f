//! The responses. None may be stored, or the back button would show a stale one.

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Response, StatusCode};
use maud::Markup;
use serde_json::{Value, json};

use super::pages::CONTENT_SECURITY_POLICY;
use super::paths::Target;
use crate::auth::session::CHALLENGE;
use crate::auth::{Principal, Rejection};
use crate::identity::UserLabel;
use crate::refusal::Refusal;

pub fn page(status: StatusCode, page: Markup) -> Response<Bytes> {
    let mut response = new(status, page.into_string(), "text/html; charset=utf-8");
    let policy = HeaderValue::from_str(&CONTENT_SECURITY_POLICY).ok();
    response.headers_mut().extend(policy.map(|policy| (header::CONTENT_SECURITY_POLICY, policy)));
    response
}

pub fn json(status: StatusCode, body: &Value) -> Response<Bytes> {
    new(status, body.to_string(), "application/json")
}

pub fn error(rejection: Rejection) -> Response<Bytes> {
    let refusal = &rejection.refusal;
    refused(json(refusal.status(), &json!({"detail": refusal.detail(), "code": refusal.code()})), rejection)
}

pub fn redirect(status: StatusCode, location: &str, cookies: Vec<HeaderValue>) -> Response<Bytes> {
    let mut response = new(status, String::new(), "text/plain");
    let headers = response.headers_mut();
    headers.insert(header::LOCATION, HeaderValue::from_str(location).unwrap_or(HeaderValue::from_static("/")));
    for cookie in cookies {
        headers.append(header::SET_COOKIE, cookie);
    }
    response
}

/// Sends a caller who is signed in to where they were going.
pub fn go_on(status: StatusCode, next: &Target, caller: &Principal, cookies: Vec<HeaderValue>) -> Response<Bytes> {
    let mut response = redirect(status, &next.location(), cookies);
    caller.renew_cookie(response.headers_mut());
    of_user(response, caller.identity.label())
}

/// Tells the log whose request it was.
pub fn of_user(mut response: Response<Bytes>, user: Option<UserLabel>) -> Response<Bytes> {
    if let Some(user) = user {
        response.extensions_mut().insert(user);
    }
    response
}

/// Tells the log of the refusal too.
pub fn refused(response: Response<Bytes>, Rejection { refusal, user }: Rejection) -> Response<Bytes> {
    let mut response = with_fields_of(of_user(response, user.map(|user| *user)), &refusal);
    response.extensions_mut().insert(refusal);
    response
}

/// Adds the fields that the refusal's status calls for.
pub fn with_fields_of(mut response: Response<Bytes>, refusal: &Refusal) -> Response<Bytes> {
    response.headers_mut().extend(refusal.field());
    if refusal.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(CHALLENGE));
    }
    response
}

fn new(status: StatusCode, body: String, content_type: &'static str) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let fields = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // A callback's address holds a code. With `no-referrer`, a form's `Origin` would be null.
        (header::REFERRER_POLICY, "same-origin"),
    ];
    response.headers_mut().extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
