//! What a revocation refuses, and for how long it is kept.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::store::{self, Entry, Id, NEVER, Stamp};

/// How long a record outlives the last `exp` that it covers. No issuer's `leeway` may be longer.
pub const GRACE: Duration = Duration::from_secs(86_400);

pub type Record = store::Record<Target>;

/// What a record refuses.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Target {
    pub kind: RevocationKind,
    pub issuer: Box<str>,
    /// The token's digest, the `jti`, the `sid` or the user, by kind.
    pub name: Box<str>,
    /// Whose tokens these are, where that is known. Only for listing.
    pub user: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum RevocationKind {
    /// One credential, by its digest; or the spent tokens of one login, by the name of their chain.
    Token,
    /// The token with this id, and those renewed from it.
    Jti,
    /// The tokens of one session at an OpenID provider.
    Session,
    /// A user's logins until the record's time.
    User,
    /// A user, whenever they logged in.
    Disable,
}

impl Record {
    /// The expiry of a record whose last token has this `exp`.
    pub fn expiry(exp: Option<f64>) -> i64 {
        exp.map_or(NEVER, |exp| ((exp + GRACE.as_secs_f64()).ceil() as i64).clamp(0, NEVER))
    }
}

impl Target {
    pub fn new(kind: RevocationKind, issuer: &str, name: &str) -> Self {
        let user = matches!(kind, RevocationKind::User | RevocationKind::Disable).then(|| name.into());
        Self { kind, issuer: issuer.into(), name: name.into(), user }
    }

    /// What a logout token ends: the provider's session `sid`, or else all the browser sessions of its user `sub`.
    /// The user's sessions whose ID token had no `sid` may be the one that is meant, so they end too.
    pub fn of_provider_logout(issuer: &str, sub: Option<&str>, sid: Option<&str>) -> impl Iterator<Item = Self> {
        let of_user = sub.map(|sub| format!("{}:{sub}", if sid.is_some() { "no-sid" } else { "sub" }));
        sid.map(str::to_owned).into_iter().chain(of_user).map(|name| Self::new(RevocationKind::Session, issuer, &name))
    }

    /// Those of [`Self::of_provider_logout`] that end a browser's session with these claims.
    pub(super) fn of_provider_session(issuer: &str, sub: &str, sid: Option<&str>) -> [Self; 2] {
        [format!("sub:{sub}"), sid.map_or_else(|| format!("no-sid:{sub}"), str::to_owned)]
            .map(|name| Self::new(RevocationKind::Session, issuer, &name))
    }
}

impl Entry for Target {
    const NOUN: &str = "revocation";

    fn id(&self) -> Id {
        Id::of(self.kind, &self.issuer, &self.name)
    }
}

impl RevocationKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Token => "token",
            Self::Jti => "jti",
            Self::Session => "session",
            Self::User => "user",
            Self::Disable => "disable",
        }
    }
}

impl Id {
    pub fn of(kind: RevocationKind, issuer: &str, name: &str) -> Self {
        // A token is the same token under whichever issuer's name it is verified.
        let issuer = if kind == RevocationKind::Token { "" } else { issuer };
        Self::digest([kind.name(), itoa::Buffer::new().format(issuer.len()), issuer, name].join(":").as_bytes())
    }
}

impl Stamp {
    /// Seconds since 1970.
    pub fn time(self) -> f64 {
        (self.0 >> 1) as f64 / 1e6
    }

    /// Logins before this time fall under a cut-off. Tokens tell their age in whole seconds, so one from the
    /// cut-off's own second may be older than it, and counts as older.
    pub fn cut_off(self) -> f64 {
        (self.second() + 1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_stable_because_stores_hold_them() {
        assert_eq!(Id::of(RevocationKind::Jti, "app", "abc").to_string(), "a8db16799ec9c19ff7acb0d308ae942f");
    }

    #[test]
    fn issuer_and_name_cannot_run_together() {
        assert_ne!(Id::of(RevocationKind::User, "a:b", "c"), Id::of(RevocationKind::User, "a", "b:c"));
    }

    #[test]
    fn any_exp_gives_an_expiry_in_range() {
        assert_eq!(Record::expiry(Some(100.5)), 86_501);
        assert_eq!(Record::expiry(Some(1e300)), NEVER);
        assert_eq!(Record::expiry(Some(-1e300)), 0);
    }
}
