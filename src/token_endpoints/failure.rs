//! The ways in which a request to an endpoint fails, and how each is worded.

use std::borrow::Cow;

use http::{HeaderValue, Method, StatusCode};

use crate::preset::{Cause, EndpointKind, Preset, Reply};
use crate::refusal::Refusal;

pub const ALLOWED_METHODS: HeaderValue = HeaderValue::from_static("POST, OPTIONS");

pub enum EndpointError {
    NotAcceptable,
    Method(Method),
    UnsupportedType(String),
    Unreadable(String),
    /// An error for each field, by name.
    Fields(Vec<(String, Cow<'static, str>)>),
    Refused(Refusal),
}

impl EndpointError {
    pub fn field(name: &str, error: impl Into<Cow<'static, str>>) -> Self {
        Self::Fields(vec![(name.to_owned(), error.into())])
    }

    /// Both fields, or the errors of both, in this order.
    pub fn both<T>(first: Result<T, Self>, second: Result<T, Self>) -> Result<(T, T), Self> {
        match (first, second) {
            (Err(Self::Fields(first)), Err(Self::Fields(second))) => Err(Self::Fields([first, second].concat())),
            (first, second) => Ok((first?, second?)),
        }
    }

    /// What the client is told, and the cause for the log, which repeats nothing of the body.
    pub fn word(self, preset: &Preset, kind: EndpointKind) -> (Reply, Refusal) {
        let bad = |status, detail: &str, cause| {
            (preset.reply_with(status, detail, "bad_request"), Refusal::BadRequest(cause))
        };
        match self {
            Self::NotAcceptable => {
                let detail = "Could not satisfy the request Accept header.";
                bad(StatusCode::NOT_ACCEPTABLE, detail, "the client does not accept JSON")
            }
            Self::Method(method) => {
                let refusal = Refusal::MethodNotAllowed { allow: ALLOWED_METHODS };
                let detail = format!("Method \"{method}\" not allowed.");
                (preset.reply_with(refusal.status(), &detail, refusal.code()), refusal)
            }
            Self::UnsupportedType(stated) => {
                let detail = format!("Unsupported media type \"{stated}\" in request.");
                bad(StatusCode::UNSUPPORTED_MEDIA_TYPE, &detail, "the body is neither JSON nor a form")
            }
            Self::Unreadable(detail) => bad(StatusCode::BAD_REQUEST, &detail, "the body is malformed"),
            Self::Fields(errors) => {
                (preset.field_errors(&errors), Refusal::BadRequest("a field of the body is missing or not valid"))
            }
            Self::Refused(refusal) => {
                let worded = Cause::of(&refusal).and_then(|cause| preset.endpoint_reply(kind, cause));
                (worded.unwrap_or_else(|| preset.reply(&refusal)), refusal)
            }
        }
    }
}

impl<R: Into<Refusal>> From<R> for EndpointError {
    fn from(refusal: R) -> Self {
        Self::Refused(refusal.into())
    }
}
