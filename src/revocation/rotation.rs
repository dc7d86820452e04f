//! Keeps all the rotations of one login in one record.
//!
//! A token that replaces another carries the name of its chain and a serial, which is higher than its predecessor's.
//! The chain's record has the serial of the last spent token as its stamp, so it covers all the earlier ones too.

use std::fmt;

use super::record::{RevocationKind, Target};
use crate::identity::Claims;
use crate::store::{Id, Stamp};

/// Holds `CHAIN.SERIAL`.
pub const ROTATION_CLAIM: &str = "tollgate_rotation";

const RECORD_PREFIX: &str = "rotation:";

#[derive(Debug)]
pub struct Rotation {
    /// The digest of the login's first token.
    chain: Id,
    /// The token is spent once the chain's record has this stamp, or a later one.
    pub stamp: Stamp,
    pub record: Id,
}

impl Rotation {
    pub fn of(claims: &Claims) -> Option<Self> {
        let (chain, serial) = claims.get(ROTATION_CLAIM)?.as_str()?.split_once('.')?;
        // simplejwt copies a refresh token's claims into the access tokens that it makes from it.
        let is_copy = claims.get("token_type").is_some_and(|stated| stated == "access");
        let stamp = Stamp(serial.parse().ok()?);
        (!is_copy && stamp.is_well_formed() && stamp.in_force()).then_some(Self::new(chain.parse().ok()?, stamp))
    }

    /// For the successor of the token with this `digest`.
    pub fn after(previous: Option<&Self>, digest: Id) -> Self {
        let chain = previous.map_or(digest, |previous| previous.chain);
        Self::new(chain, Stamp::after(previous.map(|previous| previous.stamp), true))
    }

    fn new(chain: Id, stamp: Stamp) -> Self {
        Self { chain, stamp, record: Id::of(RevocationKind::Token, "", &record_name(chain)) }
    }

    pub fn chain(&self) -> Id {
        self.chain
    }

    pub fn record_name(&self) -> String {
        record_name(self.chain)
    }

    pub fn is_record(target: &Target) -> bool {
        target.kind == RevocationKind::Token && target.name.starts_with(RECORD_PREFIX)
    }
}

impl fmt::Display for Rotation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.{}", self.chain, self.stamp.0)
    }
}

fn record_name(chain: Id) -> String {
    format!("{RECORD_PREFIX}{chain}")
}
