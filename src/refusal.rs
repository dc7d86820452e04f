//! Every way in which the gateway says no: its status, its code, and the exact cause for the log.

use std::borrow::Cow;
use std::sync::Arc;

use http::{HeaderName, HeaderValue, StatusCode, header};

use crate::config::Size;

/// `Display` gives the exact cause, for the log. Clients get [`Refusal::detail`].
#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    BadRequest(&'static str),
    #[error("{0}")]
    AmbiguousPath(String),
    #[error("no route matches")]
    NoRoute,
    #[error("the route has no such version")]
    InvalidVersion,
    #[error("no route at this path takes the method")]
    MethodNotAllowed { allow: HeaderValue },
    #[error("no route at this path takes the method that the override header names")]
    OverrideNotAllowed { allow: HeaderValue },

    #[error("no credentials")]
    NotAuthenticated,
    /// A client is told the same as for no credentials.
    #[error("{0}")]
    WrongScheme(Box<str>),
    #[error(transparent)]
    Token(#[from] TokenFault),
    #[error("the token is revoked")]
    Revoked,
    #[error("the user who began this impersonation is revoked, or may no longer impersonate")]
    ActorRevoked,
    #[error("the user is inactive")]
    UserInactive,
    #[error("the user database has no such user")]
    UserUnknown,
    #[error("the user's record changed while the stream was open, or a reload made it another caller's")]
    UserChanged,
    #[error("the user's password has changed since the token was issued")]
    PasswordChanged,
    #[error("the name or the password is wrong")]
    WrongPassword,
    #[error(transparent)]
    ApiKey(#[from] KeyFault),
    #[error(transparent)]
    Basic(#[from] BasicFault),
    #[error(transparent)]
    Session(#[from] SessionFault),
    /// A browser's login or logout went wrong. The person is told the cause.
    #[error("{0}")]
    LoginFailed(String),
    /// The provider failed during a login. The person is told the cause.
    #[error("{0}")]
    ProviderFailed(String),
    #[error("the credential is a cookie or a Basic password, on a request from another site")]
    CrossSite,
    #[error("the route's `require` does not hold")]
    Denied { message: Option<Arc<str>> },
    #[error("the route's `require` reads the claim `{0}`, which the provider left out (see `_claim_names`)")]
    ClaimWithheld(Box<str>),
    #[error("the token lacks a scope of: {scopes}")]
    InsufficientScope { scopes: Arc<str>, message: Option<Arc<str>> },
    #[error("over the limit of throttle `{throttle}`")]
    Throttled { throttle: Arc<str>, wait: u64, message: Option<Arc<str>> },

    #[error("the body is larger than {limit}")]
    BodyTooLarge { limit: Size },
    #[error("the request head is past limits.{limit}")]
    HeadTooLarge { limit: &'static str },
    #[error("the request stalled past limits.{limit}")]
    TimedOut { limit: &'static str },
    #[error("the client took none of the reply for limits.body_timeout")]
    ReplyUnread,
    #[error("request bodies fill limits.{limit}")]
    NoRoomForBody { limit: &'static str },
    #[error("limits.connections is reached, and every connection is busy")]
    TooManyConnections,
    #[error("{0}")]
    UpstreamFailed(String),
    #[error("the upstream did not answer within its timeout")]
    UpstreamTimeout,
    /// The gateway cannot decide.
    #[error("{0}")]
    Unavailable(Cow<'static, str>),
}

/// Why a token is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenFault {
    #[error("the header has a scheme but no token")]
    Empty,
    #[error("the header has spaces in its token")]
    HasSpaces,
    #[error("the token is larger than limits.token_size")]
    TooLarge,
    #[error("the token is nested deeper than limits.claim_depth")]
    TooDeep,
    #[error("the token is malformed: {0}")]
    Malformed(&'static str),
    /// With each kind's reason.
    #[error("no kind of credential takes it ({0})")]
    NoKind(String),
    #[error("the token's `crit` names an extension that is not understood")]
    Critical,
    #[error("no key takes the token's algorithm")]
    Algorithm,
    #[error("the token has no `kid`, and the issuer requires one")]
    MissingKid,
    #[error("no key has the token's `kid`")]
    UnknownKid,
    #[error("the signature does not match")]
    Signature,
    #[error("the token has expired")]
    Expired,
    #[error("the token has no `exp`")]
    MissingExpiry,
    #[error("the token is not valid yet")]
    NotYetValid,
    #[error("the token lasts longer than the issuer's max_lifetime")]
    LivesTooLong,
    #[error("the token's `iss` is not the issuer's")]
    Issuer,
    #[error("a format suffix or a method override brings in a route that does not take this issuer's tokens")]
    NotForEveryRoute,
    #[error("the token's key signs only for another `iss`")]
    KeyIssuer,
    #[error("the token's `tid` is not the tenant in its `iss`")]
    Tenant,
    #[error("the token's audience is not the issuer's")]
    Audience,
    #[error("the token is of another type")]
    WrongType,
    #[error("the claim `{0}` does not have the value that the issuer demands")]
    Claim(String),
    #[error("the token has no `jti`")]
    NoId,
    #[error("the token names no user")]
    NoUser,
    #[error("the token does not say for how long it can be refreshed")]
    NoWindow,
    #[error("the token can no longer be refreshed")]
    WindowOver,
}

/// Why a session's cookie is not accepted. The person is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SessionFault {
    #[error("The session cookie is damaged or cut short, or was sealed with another secret or for another provider.")]
    Unreadable,
    #[error("The session has expired.")]
    Expired,
    #[error("The provider has ended the session.")]
    EndedByProvider,
    #[error("The session lacks claims that the rules now need.")]
    LacksClaims,
    #[error("The account's claims are too large for a session cookie. The gateway's rules or headers must use fewer.")]
    TooLarge,
}

/// Why an API key is not accepted, in the words of Django REST framework.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyFault {
    #[error("Invalid token header. No credentials provided.")]
    Empty,
    #[error("Invalid token header. Token string should not contain spaces.")]
    HasSpaces,
    #[error("Invalid token header. Token string should not contain invalid characters.")]
    NotText,
    #[error("Invalid token.")]
    Unknown,
    /// A client is told the same as for an unknown key.
    #[error("the token is a JWT, after the scheme for API keys")]
    IsJwt,
    #[error("User inactive or deleted.")]
    Inactive,
}

/// Why an HTTP Basic header cannot be read, in the same words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BasicFault {
    #[error("Invalid basic header. No credentials provided.")]
    Empty,
    #[error("Invalid basic header. Credentials string should not contain spaces.")]
    HasSpaces,
    #[error("Invalid basic header. Credentials not correctly base64 encoded.")]
    NotBase64,
}

impl Refusal {
    pub fn status(&self) -> StatusCode {
        self.class().0
    }

    pub fn code(&self) -> &'static str {
        self.class().1
    }

    fn class(&self) -> (StatusCode, &'static str) {
        match self {
            Self::BadRequest(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::AmbiguousPath(_) => (StatusCode::BAD_REQUEST, "ambiguous_path"),
            Self::NoRoute => (StatusCode::NOT_FOUND, "not_found"),
            Self::InvalidVersion => (StatusCode::NOT_FOUND, "invalid_version"),
            Self::MethodNotAllowed { .. } | Self::OverrideNotAllowed { .. } => {
                (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed")
            }
            Self::NotAuthenticated | Self::WrongScheme(_) | Self::WrongPassword | Self::Basic(_) => {
                (StatusCode::UNAUTHORIZED, "not_authenticated")
            }
            Self::Token(TokenFault::Expired | TokenFault::WindowOver) => (StatusCode::UNAUTHORIZED, "token_expired"),
            Self::UserInactive | Self::UserUnknown | Self::ApiKey(KeyFault::Inactive) => {
                (StatusCode::UNAUTHORIZED, "user_inactive")
            }
            Self::Token(_) | Self::ApiKey(_) | Self::UserChanged => (StatusCode::UNAUTHORIZED, "token_invalid"),
            Self::Revoked | Self::ActorRevoked | Self::PasswordChanged => (StatusCode::UNAUTHORIZED, "token_revoked"),
            Self::Session(SessionFault::Expired) => (StatusCode::UNAUTHORIZED, "token_expired"),
            Self::Session(SessionFault::EndedByProvider) => (StatusCode::UNAUTHORIZED, "token_revoked"),
            Self::Session(_) => (StatusCode::UNAUTHORIZED, "token_invalid"),
            Self::LoginFailed(_) => (StatusCode::BAD_REQUEST, "login_failed"),
            Self::CrossSite => (StatusCode::FORBIDDEN, "cross_site"),
            Self::Denied { .. } | Self::ClaimWithheld(_) => (StatusCode::FORBIDDEN, "permission_denied"),
            Self::InsufficientScope { .. } => (StatusCode::FORBIDDEN, "insufficient_scope"),
            Self::Throttled { .. } => (StatusCode::TOO_MANY_REQUESTS, "throttled"),
            Self::BodyTooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large"),
            Self::HeadTooLarge { .. } => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "head_too_large"),
            Self::TimedOut { .. } | Self::ReplyUnread => (StatusCode::REQUEST_TIMEOUT, "request_timeout"),
            Self::UpstreamFailed(_) => (StatusCode::BAD_GATEWAY, "upstream_failed"),
            Self::UpstreamTimeout => (StatusCode::GATEWAY_TIMEOUT, "upstream_timeout"),
            Self::Unavailable(_) | Self::ProviderFailed(_) | Self::NoRoomForBody { .. } | Self::TooManyConnections => {
                (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
            }
        }
    }

    /// The sentence for the client. It tells nothing of keys, servers or rules.
    pub fn detail(&self) -> Cow<'_, str> {
        match self {
            Self::Denied { message: Some(message) } | Self::InsufficientScope { message: Some(message), .. } => {
                Cow::Borrowed(message)
            }
            Self::Throttled { wait, message: Some(message), .. } => message.replace("{wait}", &wait.to_string()).into(),
            Self::Throttled { wait: 1, .. } => "Request was throttled. Expected available in 1 second.".into(),
            Self::Throttled { wait, .. } => {
                format!("Request was throttled. Expected available in {wait} seconds.").into()
            }
            Self::BadRequest(cause) => format!("Bad request: {cause}.").into(),
            Self::AmbiguousPath(_) => "The path can be read in more than one way.".into(),
            Self::NoRoute => "Not found.".into(),
            Self::InvalidVersion => "Invalid version.".into(),
            Self::MethodNotAllowed { .. } | Self::OverrideNotAllowed { .. } => "Method not allowed.".into(),
            Self::NotAuthenticated | Self::WrongScheme(_) => "Authentication credentials were not provided.".into(),
            Self::Token(TokenFault::Expired) => "The token has expired.".into(),
            Self::Token(TokenFault::TooLarge) => "The token is larger than limits.token_size.".into(),
            Self::Token(TokenFault::TooDeep) => "The token is nested deeper than limits.claim_depth.".into(),
            Self::Token(TokenFault::WindowOver) => "The token can no longer be refreshed.".into(),
            Self::Token(_) => "The token is not valid.".into(),
            Self::Revoked | Self::ActorRevoked => "The token has been revoked.".into(),
            Self::UserInactive => "User account is disabled.".into(),
            Self::UserUnknown => "User not found.".into(),
            Self::UserChanged => "The user's account has changed.".into(),
            Self::PasswordChanged => "The user's password has been changed.".into(),
            Self::WrongPassword => "Invalid username/password.".into(),
            Self::ApiKey(KeyFault::IsJwt) => KeyFault::Unknown.to_string().into(),
            Self::ApiKey(fault) => fault.to_string().into(),
            Self::Basic(fault) => fault.to_string().into(),
            Self::Session(fault) => fault.to_string().into(),
            Self::LoginFailed(cause) => Cow::Borrowed(cause),
            Self::ProviderFailed(cause) => format!("The sign-in could not be completed: {cause}.").into(),
            Self::ClaimWithheld(claim) => format!(
                "Access depends on your {claim}, which your provider left out, as it does when there are too many."
            )
            .into(),
            Self::CrossSite => "A cookie or a saved password cannot authorize this request from another site.".into(),
            Self::Denied { .. } => "You do not have permission to perform this action.".into(),
            Self::InsufficientScope { .. } => "The token lacks a scope that this action needs.".into(),
            Self::BodyTooLarge { limit } => format!("The request body is larger than the limit of {limit}.").into(),
            Self::HeadTooLarge { limit } => format!("The request head is past limits.{limit}.").into(),
            Self::TimedOut { limit } => format!("The request stalled past limits.{limit}.").into(),
            Self::ReplyUnread => "The reply was not read within limits.body_timeout.".into(),
            Self::NoRoomForBody { limit } => format!("Request bodies fill limits.{limit}. Try again shortly.").into(),
            Self::TooManyConnections => "The gateway is at limits.connections. Try again shortly.".into(),
            Self::UpstreamFailed(_) => "The app could not be reached, or broke off its reply.".into(),
            Self::UpstreamTimeout => "The app did not answer in time.".into(),
            Self::Unavailable(_) => "The gateway cannot decide on this request now. Try again shortly.".into(),
        }
    }

    /// `Retry-After` or `Allow`, for the statuses that have one.
    pub fn field(&self) -> Option<(HeaderName, HeaderValue)> {
        match self {
            Self::Throttled { wait, .. } => Some((header::RETRY_AFTER, (*wait).into())),
            Self::MethodNotAllowed { allow } | Self::OverrideNotAllowed { allow } => {
                Some((header::ALLOW, allow.clone()))
            }
            _ => None,
        }
    }

    /// The `error` of a Bearer challenge (RFC 6750, section 3.1).
    pub fn bearer_error(&self) -> Option<&'static str> {
        match self {
            Self::Token(_)
            | Self::ApiKey(_)
            | Self::Revoked
            | Self::ActorRevoked
            | Self::UserInactive
            | Self::UserUnknown
            | Self::PasswordChanged => Some("invalid_token"),
            Self::InsufficientScope { .. } => Some("insufficient_scope"),
            _ => None,
        }
    }

    /// The status that a gRPC client expects for the same refusal.
    pub fn grpc_status(&self) -> u16 {
        match self.status().as_u16() {
            401 => 16,
            403 => 7,
            404 | 405 => 12,
            413 | 429 | 431 => 8,
            408 | 504 => 4,
            502 | 503 => 14,
            _ => 3,
        }
    }
}
