//! What a session's cookie holds. Names are short, since every request carries it.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::digest::fingerprint;
use crate::identity::{Claims, id_text};
use crate::revocation::Subject;
use crate::users::User;
use crate::{clock, random};

/// It has no `Debug`, since it holds tokens.
#[derive(Clone, Deserialize, Serialize)]
pub struct Session {
    /// Stays the same through renewals.
    pub id: String,
    /// Milliseconds since 1970.
    #[serde(rename = "b")]
    began: u64,
    /// Seconds since 1970.
    #[serde(rename = "e")]
    pub ends: u64,
    #[serde(rename = "r", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_remembered: bool,
    #[serde(rename = "k")]
    pub kind: SessionKind,
    /// The cookie's head says this, and the seal covers it.
    #[serde(skip)]
    pub is_https: bool,
}

#[derive(Clone, Deserialize, Serialize)]
pub enum SessionKind {
    /// A password was given. Claims come from the user's row.
    #[serde(rename = "f")]
    Form { user: Box<str>, password: String },
    #[serde(rename = "p")]
    Provider(Box<Grant>),
}

/// What an OpenID provider has said of the user.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Grant {
    /// Only those that the configuration uses, with `iss`, `sub`, `sid` and `auth_time`.
    #[serde(rename = "c")]
    pub claims: Claims,
    /// What `claims` were selected for: see [`crate::policy::ClaimUses::digests`].
    #[serde(rename = "u")]
    pub uses: Vec<u32>,
    /// For the gateway's pages.
    #[serde(rename = "n", skip_serializing_if = "Option::is_none")]
    pub display_name: Option<String>,
    #[serde(rename = "t", skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    /// Only with `forward_access_token`.
    #[serde(rename = "a", skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    /// Milliseconds since 1970.
    #[serde(rename = "d")]
    pub renewal_due: u64,
    /// Rises with each renewal.
    #[serde(rename = "g")]
    pub generation: u64,
    /// The last renewal brought no claims, so another would not bring those that are lacking.
    #[serde(rename = "x", skip_serializing_if = "std::ops::Not::not")]
    pub renews_without_claims: bool,
    /// The first ID token had a name or an email. A later one without them then says nothing of the user.
    #[serde(rename = "p", skip_serializing_if = "std::ops::Not::not")]
    pub had_profile: bool,
    /// The names of those `claims` that came from userinfo.
    #[serde(rename = "i", skip_serializing_if = "Vec::is_empty")]
    pub from_userinfo: Vec<String>,
}

impl Session {
    pub fn new(kind: SessionKind, lifetime: Duration, is_remembered: bool, is_https: bool) -> Self {
        let now = clock::unix_time();
        let id = BASE64_URL_SAFE_NO_PAD.encode(random::bytes::<16>());
        Self {
            id,
            began: (now * 1e3) as u64,
            ends: (now + lifetime.as_secs_f64()).ceil() as u64,
            is_remembered,
            kind,
            is_https,
        }
    }

    /// Seconds since 1970.
    pub fn began(&self) -> f64 {
        self.began as f64 / 1e3
    }

    pub fn grant(&self) -> Option<&Grant> {
        if let SessionKind::Provider(grant) = &self.kind { Some(grant) } else { None }
    }

    /// Whether `other` would give the browser nothing that this does not.
    pub fn is_same_login(&self, other: &Self) -> bool {
        match (&self.kind, &other.kind) {
            (SessionKind::Form { user, .. }, SessionKind::Form { user: other_user, .. }) => {
                user == other_user && self.is_remembered == other.is_remembered
            }
            (SessionKind::Provider(own), SessionKind::Provider(other)) => {
                ["iss", "sub", "sid"].into_iter().all(|name| own.claims.get(name) == other.claims.get(name))
            }
            _ => false,
        }
    }

    /// What revokes it, less its user's records.
    pub fn subject(&self, issuer: &str, owner: Option<&str>) -> Subject {
        let claim = |name| self.grant()?.claims.get(name);
        // A provider signs a user in again without asking, so a cut-off goes by when it last asked.
        let logged_in =
            claim("auth_time").and_then(|time| time.as_f64()).map_or(self.began(), |time| time.min(self.began()));
        let mut subject = Subject::of_session(issuer, owner, &self.id, logged_in, self.ends as f64);
        if let Some(sub) = claim("sub").and_then(id_text) {
            subject.add_provider_session(sub, claim("sid").and_then(id_text), self.began());
        }
        subject
    }
}

impl Grant {
    /// Seconds since 1970. Never, without a refresh token.
    pub fn renewal_due(&self) -> f64 {
        if self.refresh_token.is_some() { self.renewal_due as f64 / 1e3 } else { f64::INFINITY }
    }
}

/// Changes with the user's password.
pub fn password_stamp(user: &User) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(fingerprint(user.password().unwrap_or_default().as_bytes()))
}
