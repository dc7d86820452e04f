//! What is stored and exchanged: one record for each entry that was ever made.
//!
//! Two copies of a record merge by taking the later [`Stamp`] and the later expiry, so nodes agree whatever the
//! order in which they hear of changes. A withdrawal is a later stamp, not a deletion: no old copy can undo it.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::clock;
use crate::digest::{Fingerprint, fingerprint, hex_digits};

/// The expiry of a record that is kept for good: the last second of the year 9999.
pub const NEVER: i64 = 253_402_300_799;

/// What the records of one log are about. It is stored as a JSON object, and does not change once it is written.
/// [`super::Filter`] selects by its members `issuer` and `user`.
pub trait Entry: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// What messages call one. With an `s`, and `-` for a space, it names the log's file and its keys in Redis.
    const NOUN: &str;

    fn id(&self) -> Id;

    fn to_json(&self) -> String {
        serde_json::json!(self).to_string()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record<E> {
    pub id: Id,
    pub target: E,
    pub stamp: Stamp,
    /// When it may be dropped, in seconds since 1970.
    pub expires: i64,
}

/// A digest of the target, so that every node gives the same entry the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub Fingerprint);

/// A record's latest change: microseconds since 1970, then one bit that is set while it is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub i64);

/// Such as `revocations`.
pub fn log_name<E: Entry>() -> String {
    format!("{}s", E::NOUN.replace(' ', "-"))
}

impl Id {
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
        number.map(|number| Self(number.to_be_bytes())).ok_or("an id is 32 hexadecimal digits")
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lift_follows_a_revocation_from_a_clock_that_runs_ahead() {
        let ahead = Stamp(Stamp::after(None, true).0 + 7_200_000_000);
        let lift = Stamp::after(Some(ahead), false);
        assert!(ahead.in_force() && !lift.in_force() && lift > ahead);
    }
}
