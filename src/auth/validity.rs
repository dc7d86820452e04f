//! When a token is good.

use crate::clock::Now;
use crate::refusal::TokenFault;

/// In seconds since 1970, with the leeway applied.
#[derive(Clone, Copy)]
pub struct Validity {
    pub from: f64,
    pub until: f64,
}

impl Validity {
    pub(super) const ALWAYS: Self = Self { from: f64::NEG_INFINITY, until: f64::INFINITY };

    pub fn check(self, now: Now) -> Result<(), TokenFault> {
        if now.unix >= self.until {
            Err(TokenFault::Expired)
        } else if now.unix < self.from {
            Err(TokenFault::NotYetValid)
        } else {
            Ok(())
        }
    }
}
