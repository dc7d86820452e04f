//! One row for each library. A row states only where it differs from the one it builds on.

use std::time::Duration;

use super::issuing::{ClaimValue, Endpoint, Issuing, Part, Renewal};
use super::wording::{self, Table};
use super::{BlacklistTables, Preset, django_concat};
use crate::config::Algorithm;

const DAY: u64 = 86_400;
const TOKEN: &[(&str, Part)] = &[("token", Part::Token)];
const TOKEN_AND_REFRESH: &[(&str, Part)] = &[("token", Part::Token), ("refresh", Part::RefreshToken)];
const PK_AND_TOKEN: &[(&str, Part)] = &[("pk", Part::IssuedAt), ("token", Part::Token)];

/// An issuer with no preset.
pub const PLAIN: Preset = Preset {
    scheme: "Bearer",
    scheme_keeps_case: false,
    ignores_malformed_header: false,
    header_hides_cookie: false,
    secret_algorithm: None,
    salted_key: None,
    times_in_header: false,
    leeway: Duration::from_secs(5),
    valid_at_expiry: false,
    refuses_future_iat: false,
    refuses_unexpected_audience: false,
    requires_jti: false,
    access_type: None,
    user_claims: &["sub"],
    requires_user: false,
    username_claim: None,
    password_claim: None,
    blacklist: None,
    refusals: None,
    issuing: Issuing {
        claims: &[
            ("sub", ClaimValue::UserIdText),
            ("token_type", ClaimValue::Type),
            ("iat", ClaimValue::IssuedAt),
            ("exp", ClaimValue::Expiry),
            ("jti", ClaimValue::Uuid),
            ("sid", ClaimValue::LoginId),
            ("auth_time", ClaimValue::LoginTime),
        ],
        keeps_unknown_claims: false,
        lifetime: Duration::from_secs(300),
        refresh_window: Duration::from_secs(7 * DAY),
        renewal: Renewal::TypedPair,
        rotates: true,
        always_pairs: false,
        password_first: false,
        trims_password: false,
        checks_user: true,
        verifies_any_type: false,
        logout_needs_caller: true,
        obtain: endpoint(200, TOKEN_AND_REFRESH, &[]),
        refresh: endpoint(200, TOKEN_AND_REFRESH, &[]),
        verify: endpoint(200, &[], &[]),
        logout: endpoint(200, &[], &[]),
        impersonate: endpoint(200, TOKEN, &[]),
    },
};

/// What the libraries for Django REST framework have in common.
const DJANGO: Preset = Preset {
    secret_algorithm: Some(Algorithm::HS256),
    leeway: Duration::ZERO,
    user_claims: &["user_id", "username"],
    requires_user: true,
    issuing: Issuing { rotates: false, trims_password: true, ..PLAIN.issuing },
    ..PLAIN
};

/// djangorestframework-jwt 1.11. It has no logout or impersonation; those follow its successor.
pub const DJANGORESTFRAMEWORK_JWT: Preset = Preset {
    scheme: "JWT",
    header_hides_cookie: true,
    valid_at_expiry: true,
    refuses_unexpected_audience: true,
    username_claim: Some("username"),
    refusals: Some(wording::DJANGORESTFRAMEWORK_JWT),
    issuing: Issuing {
        claims: &[
            ("user_id", ClaimValue::PrimaryKey),
            ("username", ClaimValue::Username),
            ("exp", ClaimValue::Expiry),
            ("email", ClaimValue::Email),
            ("orig_iat", ClaimValue::LoginTime),
        ],
        renewal: Renewal::Since("orig_iat"),
        obtain: endpoint(200, TOKEN, wording::DJANGORESTFRAMEWORK_JWT_BODY),
        refresh: endpoint(200, TOKEN, wording::DJANGORESTFRAMEWORK_JWT_BODY),
        verify: endpoint(200, TOKEN, wording::DJANGORESTFRAMEWORK_JWT_BODY),
        logout: endpoint(200, TOKEN, wording::DJANGORESTFRAMEWORK_JWT_BODY),
        impersonate: endpoint(200, TOKEN, wording::DJANGORESTFRAMEWORK_JWT_BODY),
        ..DJANGO.issuing
    },
    ..DJANGO
};

/// drf-jwt 1.19.
pub const DRF_JWT: Preset = Preset {
    ignores_malformed_header: true,
    header_hides_cookie: true,
    refuses_future_iat: true,
    refuses_unexpected_audience: true,
    username_claim: Some("username"),
    blacklist: Some(BlacklistTables {
        table: "blacklist_blacklistedtoken",
        details: None,
        id_column: "token_id",
        token_column: Some("token"),
        id_claims: &["orig_jti", "jti"],
        exempt_type: None,
    }),
    refusals: Some(wording::DRF_JWT),
    issuing: Issuing {
        claims: &[
            ("username", ClaimValue::Username),
            ("iat", ClaimValue::IssuedAt),
            ("exp", ClaimValue::Expiry),
            ("jti", ClaimValue::Uuid),
            ("user_id", ClaimValue::PrimaryKey),
            ("orig_iat", ClaimValue::LoginTime),
            ("orig_jti", ClaimValue::FirstId),
        ],
        renewal: Renewal::Since("orig_iat"),
        password_first: true,
        obtain: endpoint(201, PK_AND_TOKEN, wording::DRF_JWT_BODY),
        refresh: endpoint(201, PK_AND_TOKEN, wording::DRF_JWT_BODY),
        verify: endpoint(201, PK_AND_TOKEN, wording::DRF_JWT_BODY),
        logout: endpoint(201, TOKEN, wording::DRF_JWT_LOGOUT),
        impersonate: endpoint(201, TOKEN, wording::DRF_JWT_BODY),
        ..DJANGO.issuing
    },
    ..DJANGO
};

/// djangorestframework-simplejwt 5.5, with access and refresh tokens. It has no impersonation.
pub const SIMPLEJWT: Preset = Preset {
    scheme_keeps_case: true,
    refuses_future_iat: true,
    requires_jti: true,
    access_type: Some("access"),
    user_claims: &["user_id"],
    password_claim: Some("hash_password"),
    blacklist: Some(BlacklistTables {
        table: "token_blacklist_blacklistedtoken",
        details: Some(("token_id", "token_blacklist_outstandingtoken")),
        id_column: "jti",
        token_column: None,
        id_claims: &["jti"],
        exempt_type: Some("access"),
    }),
    refusals: Some(wording::SIMPLEJWT),
    issuing: Issuing {
        claims: &[
            ("token_type", ClaimValue::Type),
            ("exp", ClaimValue::Expiry),
            ("iat", ClaimValue::IssuedAt),
            ("jti", ClaimValue::HexId),
            ("user_id", ClaimValue::UserIdText),
        ],
        keeps_unknown_claims: true,
        refresh_window: Duration::from_secs(DAY),
        always_pairs: true,
        checks_user: false,
        verifies_any_type: true,
        logout_needs_caller: false,
        obtain: endpoint(200, &[("refresh", Part::RefreshToken), ("access", Part::Token)], wording::SIMPLEJWT_BODY),
        refresh: endpoint(200, &[("access", Part::Token), ("refresh", Part::RefreshToken)], wording::SIMPLEJWT_BODY),
        verify: endpoint(200, &[], wording::SIMPLEJWT_VERIFY),
        logout: endpoint(200, &[], wording::SIMPLEJWT_BODY),
        impersonate: endpoint(200, &[("access", Part::Token)], wording::SIMPLEJWT_IMPERSONATE),
        ..DJANGO.issuing
    },
    ..DJANGO
};

/// The same library, with sliding tokens.
pub const SIMPLEJWT_SLIDING: Preset = Preset {
    access_type: Some("sliding"),
    refusals: Some(wording::SIMPLEJWT_SLIDING),
    issuing: Issuing {
        claims: &[
            ("token_type", ClaimValue::Type),
            ("exp", ClaimValue::Expiry),
            ("iat", ClaimValue::IssuedAt),
            ("jti", ClaimValue::LoginId),
            ("refresh_exp", ClaimValue::WindowEnd),
            ("user_id", ClaimValue::UserIdText),
        ],
        renewal: Renewal::Until("refresh_exp"),
        obtain: endpoint(200, TOKEN, wording::SIMPLEJWT_BODY),
        refresh: endpoint(200, TOKEN, wording::SIMPLEJWT_BODY),
        impersonate: endpoint(200, TOKEN, wording::SIMPLEJWT_IMPERSONATE),
        ..SIMPLEJWT.issuing
    },
    ..SIMPLEJWT
};

/// `TimedJSONWebSignatureSerializer` of itsdangerous 1.1. It leaves payloads, endpoints and refusals to the app.
pub const ITSDANGEROUS: Preset = Preset {
    secret_algorithm: Some(Algorithm::HS512),
    salted_key: Some(django_concat),
    times_in_header: true,
    leeway: Duration::ZERO,
    valid_at_expiry: true,
    user_claims: &["user_id", "username"],
    issuing: Issuing {
        claims: &[
            ("user_id", ClaimValue::UserId),
            ("token_type", ClaimValue::Type),
            ("iat", ClaimValue::IssuedAt),
            ("exp", ClaimValue::Expiry),
            ("jti", ClaimValue::HexId),
            ("sid", ClaimValue::LoginId),
            ("auth_time", ClaimValue::LoginTime),
        ],
        keeps_unknown_claims: true,
        lifetime: Duration::from_secs(3600),
        renewal: Renewal::LongerPair,
        rotates: false,
        ..PLAIN.issuing
    },
    ..PLAIN
};

const fn endpoint(status: u16, reply: &'static [(&'static str, Part)], refusals: Table) -> Endpoint {
    Endpoint { status, reply, refusals }
}
