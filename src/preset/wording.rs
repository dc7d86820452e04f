//! The status and body with which each library refuses.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};

use self::Cause::*;
use super::{EndpointKind, Preset};
use crate::refusal::{Refusal, TokenFault};

/// Stands for the field in an error about a request as a whole.
pub const NO_FIELD: &str = "non_field_errors";

/// A refusal's status and JSON body.
#[derive(Debug, PartialEq, Eq)]
pub struct Reply {
    pub status: StatusCode,
    pub body: Bytes,
}

/// Refusals, sorted as finely as any library sorts them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    NoToken,
    Spaces,
    Undecodable,
    /// Well formed, but with the wrong algorithm, key id, issuer, audience or start time.
    Unacceptable,
    Expired,
    NoExpiry,
    WrongType,
    NoId,
    NoUser,
    UnknownUser,
    Inactive,
    Revoked,
    PasswordChanged,
    WrongPassword,
    NoWindow,
    WindowOver,
}

/// Groups of rows. The first row that lists a cause gives its status and body.
pub(super) type Table = &'static [&'static [(&'static [Cause], u16, &'static str)]];

impl Preset {
    /// How a request to a route is refused.
    pub fn reply(&self, refusal: &Refusal) -> Reply {
        let worded = self.refusals.zip(Cause::of(refusal)).and_then(|(table, cause)| find(table, cause));
        worded.unwrap_or_else(|| self.reply_with(refusal.status(), &refusal.detail(), refusal.code()))
    }

    /// How an endpoint refuses the password or token in its body, where the library has words for that.
    pub fn endpoint_reply(&self, kind: EndpointKind, cause: Cause) -> Option<Reply> {
        find(self.issuing.endpoint(kind).refusals, cause)
    }

    /// How an endpoint reports what is wrong with each field of a request.
    pub fn field_errors(&self, errors: &[(String, Cow<str>)]) -> Reply {
        let status = StatusCode::BAD_REQUEST;
        if self.is_django() {
            let body: Value = errors.iter().map(|(field, error)| (field, json!([error]))).collect();
            return Reply { status, body: body.to_string().into() };
        }
        let sentence = |(field, error): &(String, Cow<str>)| match field.as_str() {
            NO_FIELD => error.to_string(),
            field => format!("{field}: {error}"),
        };
        self.reply_with(status, &errors.iter().map(sentence).collect::<Vec<_>>().join(" "), "bad_request")
    }

    /// A refusal in the common shape. Django REST framework sends no code, but it has no words for a gateway's
    /// own trouble either, so that keeps its code.
    pub fn reply_with(&self, status: StatusCode, detail: &str, code: &str) -> Reply {
        let body = match self.is_django() && status.is_client_error() {
            true => json!({ "detail": detail }),
            false => json!({ "detail": detail, "code": code }),
        };
        Reply { status, body: body.to_string().into() }
    }

    /// The library's `WWW-Authenticate`, which it sends with 401 only. None asks for that of RFC 6750.
    pub fn challenge(&self, scheme: &str) -> Option<HeaderValue> {
        self.is_django().then(|| format!("{scheme} realm=\"api\"").try_into().ok()).flatten()
    }

    fn is_django(&self) -> bool {
        self.refusals.is_some()
    }
}

impl Cause {
    pub fn of(refusal: &Refusal) -> Option<Self> {
        Some(match refusal {
            Refusal::Token(TokenFault::Empty) => NoToken,
            Refusal::Token(TokenFault::HasSpaces) => Spaces,
            Refusal::Token(TokenFault::Malformed(_) | TokenFault::Signature) => Undecodable,
            Refusal::Token(TokenFault::Expired) => Expired,
            Refusal::Token(TokenFault::MissingExpiry) => NoExpiry,
            Refusal::Token(TokenFault::WrongType) => WrongType,
            Refusal::Token(TokenFault::NoId) => NoId,
            Refusal::Token(TokenFault::NoUser) => NoUser,
            Refusal::Token(TokenFault::NoWindow) => NoWindow,
            Refusal::Token(TokenFault::WindowOver) => WindowOver,
            // These name the limit that was passed.
            Refusal::Token(TokenFault::TooLarge | TokenFault::TooDeep) => return None,
            Refusal::Token(_) => Unacceptable,
            Refusal::Revoked | Refusal::ActorRevoked => Revoked,
            Refusal::UserInactive => Inactive,
            Refusal::UserUnknown => UnknownUser,
            Refusal::PasswordChanged => PasswordChanged,
            Refusal::WrongPassword => WrongPassword,
            _ => return None,
        })
    }
}

fn find(table: Table, cause: Cause) -> Option<Reply> {
    let (_, status, body) = table.iter().copied().flatten().find(|(causes, ..)| causes.contains(&cause))?;
    Some(Reply { status: StatusCode::from_u16(*status).ok()?, body: Bytes::from_static(body.as_bytes()) })
}

macro_rules! detail {
    ($text:literal) => {
        concat!(r#"{"detail":""#, $text, r#""}"#)
    };
    ($text:literal, $code:literal) => {
        concat!(r#"{"detail":""#, $text, r#"","code":""#, $code, r#""}"#)
    };
}

macro_rules! errors {
    ($text:literal) => {
        concat!(r#"{"non_field_errors":[""#, $text, r#""]}"#)
    };
}

pub(super) const DJANGORESTFRAMEWORK_JWT: Table = &[&[
    (&[NoToken], 401, detail!("Invalid Authorization header. No credentials provided.")),
    (&[Spaces], 401, detail!("Invalid Authorization header. Credentials string should not contain spaces.")),
    (&[Expired], 401, detail!("Signature has expired.")),
    (&[Undecodable], 401, detail!("Error decoding signature.")),
    (&[Unacceptable, NoExpiry, WrongType], 401, detail!("Incorrect authentication credentials.")),
    (&[NoUser], 401, detail!("Invalid payload.")),
    (&[UnknownUser], 401, detail!("Invalid signature.")),
    (&[Inactive], 401, detail!("User account is disabled.")),
]];

pub(super) const DJANGORESTFRAMEWORK_JWT_BODY: Table = &[&[
    (&[WrongPassword], 400, errors!("Unable to log in with provided credentials.")),
    (&[Expired], 400, errors!("Signature has expired.")),
    (&[Undecodable, Unacceptable, NoExpiry, WrongType], 400, errors!("Error decoding signature.")),
    (&[NoUser], 400, errors!("Invalid payload.")),
    (&[UnknownUser], 400, errors!("User doesn't exist.")),
    (&[Inactive], 400, errors!("User account is disabled.")),
    (&[Revoked], 400, errors!("The token has been revoked.")),
    (&[NoWindow], 400, errors!("orig_iat field is required.")),
    (&[WindowOver], 400, errors!("Refresh has expired.")),
]];

pub(super) const DRF_JWT: Table = &[&[
    (&[NoToken, Spaces], 401, detail!("Authentication credentials were not provided.")),
    (&[Expired], 401, detail!("Token has expired.")),
    (&[Undecodable], 401, detail!("Error decoding token.")),
    (&[Unacceptable, NoExpiry, WrongType, UnknownUser], 401, detail!("Invalid token.")),
    (&[NoUser], 401, detail!("Invalid payload.")),
    (&[Inactive], 401, detail!("User account is disabled.")),
    (&[Revoked], 403, detail!("Token is blacklisted.")),
]];

pub(super) const DRF_JWT_BODY: Table = &[&[
    (&[WrongPassword], 400, errors!("Unable to log in with provided credentials.")),
    (&[Expired], 400, errors!("Token has expired.")),
    (&[Undecodable], 400, errors!("Error decoding token.")),
    (&[Unacceptable, NoExpiry, WrongType, NoUser], 400, errors!("Invalid token.")),
    (&[UnknownUser], 400, errors!("User doesn't exist.")),
    (&[Inactive], 400, errors!("User account is disabled.")),
    (&[Revoked], 400, errors!("Token is blacklisted.")),
    (&[NoWindow], 400, errors!("orig_iat field not found in token.")),
    (&[WindowOver], 400, errors!("Refresh has expired.")),
]];

pub(super) const DRF_JWT_LOGOUT: Table = &[
    &[
        (&[NoUser], 400, r#"["Invalid token."]"#),
        (&[UnknownUser], 400, r#"["User doesn't exist."]"#),
        (&[Inactive], 400, r#"["User account is disabled."]"#),
    ],
    DRF_JWT_BODY[0],
];

/// simplejwt reports on each token class that it tried.
macro_rules! simplejwt {
    ($class:literal, $type:literal) => {
        &[&[
            (
                &[NoToken, Spaces],
                401,
                detail!("Authorization header must contain two space-delimited values", "bad_authorization_header"),
            ),
            (&[Expired], 401, simplejwt!($class, $type, "Token is expired")),
            (&[Undecodable, Unacceptable], 401, simplejwt!($class, $type, "Token is invalid")),
            (&[NoExpiry], 401, simplejwt!($class, $type, "Token has no 'exp' claim")),
            (&[NoId], 401, simplejwt!($class, $type, "Token has no id")),
            (&[WrongType], 401, simplejwt!($class, $type, "Token has wrong type")),
            (&[Revoked], 401, simplejwt!($class, $type, "Token is blacklisted")),
            (&[NoUser], 401, detail!("Token contained no recognizable user identification", "token_not_valid")),
            (&[UnknownUser], 401, detail!("User not found", "user_not_found")),
            (&[Inactive], 401, detail!("User is inactive", "user_inactive")),
            (&[PasswordChanged], 401, detail!("The user's password has been changed.", "password_changed")),
        ]]
    };
    ($class:literal, $type:literal, $message:literal) => {
        concat!(
            r#"{"detail":"Given token not valid for any token type","code":"token_not_valid","messages":["#,
            concat!(r#"{"token_class":""#, $class, r#"","token_type":""#, $type, r#"","message":""#, $message, r#""}"#),
            "]}"
        )
    };
}

pub(super) const SIMPLEJWT: Table = simplejwt!("AccessToken", "access");
pub(super) const SIMPLEJWT_SLIDING: Table = simplejwt!("SlidingToken", "sliding");

pub(super) const SIMPLEJWT_BODY: Table = &[&[
    (&[WrongPassword], 401, detail!("No active account found with the given credentials")),
    (&[Expired], 401, detail!("Token is expired", "token_not_valid")),
    (&[Undecodable, Unacceptable], 401, detail!("Token is invalid", "token_not_valid")),
    (&[NoExpiry], 401, detail!("Token has no 'exp' claim", "token_not_valid")),
    (&[NoId], 401, detail!("Token has no id", "token_not_valid")),
    (&[WrongType], 401, detail!("Token has wrong type", "token_not_valid")),
    (&[Revoked], 401, detail!("Token is blacklisted", "token_not_valid")),
    (&[UnknownUser, Inactive], 401, detail!("No active account found for the given token.")),
    (&[NoWindow], 401, detail!("Token has no 'refresh_exp' claim", "token_not_valid")),
    (&[WindowOver], 401, detail!("Token 'refresh_exp' claim has expired", "token_not_valid")),
]];

pub(super) const SIMPLEJWT_VERIFY: Table = &[&[(&[Revoked], 400, errors!("Token is blacklisted"))], SIMPLEJWT_BODY[0]];

/// A 401 would tell the superuser's client that its own token is bad.
pub(super) const SIMPLEJWT_IMPERSONATE: Table = &[&[(&[Inactive], 400, errors!("User account is disabled."))]];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::endpoints::PresetName;
    use crate::preset::tests::ALL;

    #[test]
    fn every_row_is_a_client_error_with_a_json_body() {
        let kinds = [
            EndpointKind::Obtain,
            EndpointKind::Refresh,
            EndpointKind::Verify,
            EndpointKind::Logout,
            EndpointKind::Impersonate,
        ];
        for preset in ALL.map(Preset::of) {
            let tables = kinds.map(|kind| preset.issuing.endpoint(kind).refusals).into_iter().chain(preset.refusals);
            for (_, status, body) in tables.flatten().copied().flatten() {
                assert!((400..500).contains(status), "{body}");
                assert!(serde_json::from_str::<serde_json::Value>(body).is_ok(), "{body}");
            }
        }
    }

    #[test]
    fn a_library_drops_the_code_except_from_the_gateways_own_trouble() {
        let body = |name, refusal| Preset::of(name).reply(&refusal).body;
        let library = Some(PresetName::DrfJwt);
        assert_eq!(body(library, Refusal::NotAuthenticated), detail!("Authentication credentials were not provided."));
        assert!(body(library, Refusal::Unavailable("no keys".into())).ends_with(br#""code":"unavailable"}"#));
        assert!(body(None, Refusal::NotAuthenticated).ends_with(br#""code":"not_authenticated"}"#));
    }
}
