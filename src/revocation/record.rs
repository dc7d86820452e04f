//! What is stored and exchanged: one record for each thing that was ever revoked.
//!
//! Two copies of a record merge by taking the later [`Stamp`] and the later expiry, so nodes agree whatever the
//! order in which they hear of changes. A lift is a later stamp, not a deletion: no old copy can undo it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock;
use crate::digest::{Fingerprint, fingerprint, hex_digits};

/// How long a record outlives the last `exp` that it covers. No issuer's `leeway` may be longer.
pub const GRACE: Duration = Duration::from_secs(86_400);

/// The expiry of a record that is kept for good: the last second of the year 9999.
pub const NEVER: i64 = 253_402_300_799;

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub id: Id,
    pub target: Target,
    pub stamp: Stamp,
    /// When no token that it covers can be valid any more, in seconds since 1970.
    pub expires: i64,
}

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

/// A digest of the target, so that every node gives the same revocation the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub Fingerprint);

/// A record's latest change: microseconds since 1970, then one bit that is set while it is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub i64);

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

    pub fn id(&self) -> Id {
        Id::of(self.kind, &self.issuer, &self.name)
    }

    pub fn to_json(&self) -> String {
        serde_json::json!(self).to_string()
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

    pub fn digest(bytes: &[u8]) -> Self {
        Self(fingerprint(bytes))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(str::from_utf8(&hex_digits(self.0)).unwrap_or_default())
    }
}

impl FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let well_formed = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let number = u128::from_str_radix(text, 16).ok().filter(|_| well_formed);
        number.map(|number| Self(number.to_be_bytes())).ok_or("a revocation's id is 32 hexadecimal digits")
    }
}

impl Stamp {
    /// A change made now. It comes after `previous` even if that was stamped by a clock that runs ahead.
    pub fn after(previous: Option<Self>, in_force: bool) -> Self {
        let now = (clock::unix_time() * 1e6) as i64;
        let micros = previous.map_or(now, |previous| now.max((previous.0 >> 1) + 1));
        Self(micros << 1 | i64::from(in_force))
    }

    /// Redis compares stamps as doubles, which are exact up to 2^53.
    pub fn is_well_formed(self) -> bool {
        (0..1 << 53).contains(&self.0)
    }

    pub fn in_force(self) -> bool {
        self.0 & 1 == 1
    }

    /// Whole seconds since 1970.
    pub fn second(self) -> i64 {
        (self.0 >> 1) / 1_000_000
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
    fn a_lift_follows_a_revocation_from_a_clock_that_runs_ahead() {
        let ahead = Stamp(Stamp::after(None, true).0 + 7_200_000_000);
        let lift = Stamp::after(Some(ahead), false);
        assert!(ahead.in_force() && !lift.in_force() && lift > ahead);
    }

    #[test]
    fn any_exp_gives_an_expiry_in_range() {
        assert_eq!(Record::expiry(Some(100.5)), 86_501);
        assert_eq!(Record::expiry(Some(1e300)), NEVER);
        assert_eq!(Record::expiry(Some(-1e300)), 0);
    }
}
