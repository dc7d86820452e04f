//! A question to a kind of credential, and its answer.

use std::net::IpAddr;
use std::sync::Arc;

use super::principal::Principal;
use crate::clock::Now;
use crate::config::Limits;
use crate::identity::UserLabel;
use crate::policy::Needs;
use crate::refusal::Refusal;
use crate::revocation::Revocations;

/// A credential as a client sent it, without its scheme.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub token: &'a [u8],
    pub purpose: Purpose,
    pub client: IpAddr,
    pub now: Now,
    /// What the same credential gave before, now out of date.
    pub previous: Option<&'a Principal>,
    pub limits: TokenLimits,
    pub needs: &'a Arc<Needs>,
    pub revocations: &'a Arc<Revocations>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To authenticate a request.
    Access,
    /// For a token endpoint, which checks the token's type itself.
    Endpoint,
    /// For an ID token or a logout token, which is addressed to the gateway and not to the app.
    Login,
    /// To revoke it. It must be genuine, but may be expired, of any type, and an inactive user's.
    Revocation,
}

#[derive(Clone, Copy)]
pub struct TokenLimits {
    pub size: usize,
    pub depth: usize,
}

pub enum Verdict {
    /// It is genuine. Whether it is revoked is for [`Principal::check`] to say.
    Accepted(Box<Principal>),
    /// It is of this kind, and no other kind is asked.
    Rejected(Rejection),
    /// The next kind is asked. The refusal counts if there is none.
    NotMine(Refusal),
}

#[derive(Clone, Debug)]
pub struct Rejection {
    pub refusal: Refusal,
    /// Only for a genuine credential, so that nobody can put another's name in the log.
    pub user: Option<Box<UserLabel>>,
}

impl TokenLimits {
    pub fn new(limits: &Limits) -> Self {
        Self { size: limits.token_size.bytes(), depth: (*limits.claim_depth).into() }
    }
}

impl Rejection {
    pub fn of(user: Option<UserLabel>, refusal: impl Into<Refusal>) -> Self {
        Self { refusal: refusal.into(), user: user.map(Box::new) }
    }
}

impl<R: Into<Refusal>> From<R> for Rejection {
    fn from(refusal: R) -> Self {
        Self::of(None, refusal)
    }
}

impl From<Result<Principal, Rejection>> for Verdict {
    fn from(outcome: Result<Principal, Rejection>) -> Self {
        outcome.map(Box::new).map_or_else(Self::Rejected, Self::Accepted)
    }
}
