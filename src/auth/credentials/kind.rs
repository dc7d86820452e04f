//! What a kind of credential must be able to do.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::auth::issuer::Issuer;
use crate::auth::location::Location;
use crate::auth::verdict::{Presented, Verdict};
use crate::config::{self, Problems};
use crate::preset::Preset;
use crate::refusal::Refusal;

pub trait CredentialKind: Sync {
    /// For messages, such as `API key`.
    fn name(&self) -> &'static str;

    fn is_taken_by(&self, issuer: &config::Issuer) -> bool;

    /// Where it is found in a request, and removed from.
    fn locations(&self, name: &str, issuer: &config::Issuer) -> Vec<Location>;

    /// Runs on a cache miss, with the issuers that take this kind where the credential was found.
    fn verify<'a>(&self, issuers: &'a [Arc<Issuer>], presented: Presented<'a>) -> BoxFuture<'a, Verdict>;

    /// Reports the mistakes in its settings.
    fn check(&self, _issuer: &config::Issuer, _problems: &mut Problems) {}

    /// The library whose way of reading its locations applies.
    fn preset(&self, _issuer: &Issuer) -> &'static Preset {
        Preset::of(None)
    }

    /// Whether `explain` and `test` can make one up from a user and claims.
    fn has_claims(&self) -> bool {
        false
    }

    /// A password can be guessed, and a browser prompts for it and then sends it by itself.
    fn is_password(&self) -> bool {
        false
    }

    /// Its `WWW-Authenticate`. By default that of RFC 6750, section 3.
    fn challenge(&self, scheme: &str, refusal: &Refusal) -> String {
        let mut challenge = format!("{scheme} realm=\"api\"");
        if let Some(error) = refusal.bearer_error() {
            challenge += &format!(", error=\"{error}\"");
        }
        match refusal {
            Refusal::InsufficientScope { scopes, .. } => {
                challenge += &format!(", scope=\"{}\"", scopes.escape_default())
            }
            Refusal::Token(_) | Refusal::Revoked | Refusal::ActorRevoked => {
                challenge += &format!(", error_description=\"{}\"", refusal.detail())
            }
            _ => {}
        }
        challenge
    }
}

/// Checks that `text`, which followed a scheme, is a single word.
pub fn one_word<Fault>(text: &[u8], empty: Fault, has_spaces: Fault) -> Result<&[u8], Fault> {
    match text {
        [] => Err(empty),
        _ if text.iter().any(u8::is_ascii_whitespace) => Err(has_spaces),
        _ => Ok(text),
    }
}

/// Checks names of schemes, cookies and subprotocols.
pub fn check_words<'a>(mut words: impl Iterator<Item = &'a String>, place: config::Place, problems: &mut Problems) {
    if let Some(word) = words.find(|word| http::HeaderName::try_from(*word).is_err()) {
        problems.error(place, format!("`{word}` cannot name a scheme or a cookie; it must be one plain word"));
    }
}
