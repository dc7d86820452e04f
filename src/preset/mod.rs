//! Each token library's habits, as data. The rest of the gateway reads a row, and never asks which library it is.

mod issuing;
mod kind;
mod libraries;
mod wording;

use std::time::Duration;

use aws_lc_rs::digest;

use crate::config::Algorithm;
use crate::config::endpoints::PresetName;
use crate::identity::Claims;
use crate::refusal::TokenFault;

pub use issuing::{ClaimValue, Issuing, Part, Renewal};
pub use kind::EndpointKind;
pub use wording::{Cause, NO_FIELD, Reply};

/// The claim in which a token states its type, and the type that never authenticates a request.
pub const TYPE_CLAIM: &str = "token_type";
pub const REFRESH_TYPE: &str = "refresh";

#[derive(Debug)]
pub struct Preset {
    /// The word before the token in `Authorization`.
    pub scheme: &'static str,
    /// A scheme in another letter case is somebody else's.
    pub scheme_keeps_case: bool,
    /// A header that is not exactly `scheme SP token` counts as no header, not as a bad one.
    pub ignores_malformed_header: bool,
    /// A header of another scheme makes the cookie count for nothing.
    pub header_hides_cookie: bool,

    /// The one algorithm that secrets take, unless the issuer names others.
    pub secret_algorithm: Option<Algorithm>,
    /// Makes the HMAC key from a salt and a secret, for libraries that take a salt.
    pub salted_key: Option<SaltedKey>,

    /// `iat` and `exp` are in the token's header, and the payload may be any JSON value.
    pub times_in_header: bool,
    pub leeway: Duration,
    /// Time is compared in whole seconds, so a token is good all through the second of its `exp`.
    pub valid_at_expiry: bool,
    pub refuses_future_iat: bool,
    /// A token with an `aud` is refused by an issuer that has no `audience`.
    pub refuses_unexpected_audience: bool,
    pub requires_jti: bool,
    /// The `token_type` that an access token must have.
    pub access_type: Option<&'static str>,

    /// The first of these that is present names the user. A token with none is refused if `requires_user`.
    pub user_claims: &'static [&'static str],
    pub requires_user: bool,
    /// The claim that holds the username, for libraries that find the user by it and not by id.
    pub username_claim: Option<&'static str>,
    /// The claim with the upper-case hex MD5 of the password column, for libraries that can check one.
    pub password_claim: Option<&'static str>,
    pub blacklist: Option<BlacklistTables>,

    pub issuing: Issuing,
    /// None leaves refusals in the gateway's own words.
    refusals: Option<wording::Table>,
}

pub type SaltedKey = fn(salt: &[u8], secret: &[u8]) -> Vec<u8>;

/// Where a library keeps its revoked tokens.
#[derive(Debug, PartialEq)]
pub struct BlacklistTables {
    /// Has an integer `id`.
    pub table: &'static str,
    /// A foreign key in `table`, and the table it points to, when that one holds the columns below.
    pub details: Option<(&'static str, &'static str)>,
    pub id_column: &'static str,
    pub token_column: Option<&'static str>,
    /// The first of these that a token has is matched with `id_column`.
    pub id_claims: &'static [&'static str],
    /// Tokens of this type are never looked up.
    pub exempt_type: Option<&'static str>,
}

impl Preset {
    pub fn of(name: Option<PresetName>) -> &'static Self {
        match name {
            None => &libraries::PLAIN,
            Some(PresetName::DjangorestframeworkJwt) => &libraries::DJANGORESTFRAMEWORK_JWT,
            Some(PresetName::DrfJwt) => &libraries::DRF_JWT,
            Some(PresetName::Simplejwt) => &libraries::SIMPLEJWT,
            Some(PresetName::SimplejwtSliding) => &libraries::SIMPLEJWT_SLIDING,
            Some(PresetName::Itsdangerous) => &libraries::ITSDANGEROUS,
        }
    }

    /// Whether these are the claims of an access token. A refresh token is refused under every preset, since
    /// issuers with different presets may share a key.
    pub fn check_access_type(&self, claims: &Claims) -> Result<(), TokenFault> {
        let stated = claims.get(TYPE_CLAIM).and_then(|stated| stated.as_str());
        match self.access_type {
            Some(wanted) if stated == Some(wanted) => Ok(()),
            None if !stated.is_some_and(|stated| stated.eq_ignore_ascii_case(REFRESH_TYPE)) => Ok(()),
            _ => Err(TokenFault::WrongType),
        }
    }
}

/// The derivation that itsdangerous calls `django-concat`. It uses SHA-1 whatever the token's algorithm.
fn django_concat(salt: &[u8], secret: &[u8]) -> Vec<u8> {
    digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &[salt, b"signer", secret].concat()).as_ref().to_vec()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    pub const ALL: [Option<PresetName>; 6] = [
        None,
        Some(PresetName::DjangorestframeworkJwt),
        Some(PresetName::DrfJwt),
        Some(PresetName::Simplejwt),
        Some(PresetName::SimplejwtSliding),
        Some(PresetName::Itsdangerous),
    ];

    #[test]
    fn no_preset_takes_a_refresh_token_for_an_access_token() {
        let claims = json!({"token_type": "refresh"});
        for name in ALL {
            assert_eq!(Preset::of(name).check_access_type(claims.as_object().unwrap()), Err(TokenFault::WrongType));
        }
    }
}
