//! A verified token, as the cache keeps it.

use std::sync::Arc;

use super::accounts::Account;
use super::keys::Key;
use super::opaque::Login;
use super::validity::Validity;
use super::verified::Verified;
use crate::clock::Now;
use crate::identity::Identity;
use crate::policy::{CallerValues, Needs};
use crate::refusal::{Refusal, TokenFault};
use crate::revocation::{Revocations, Subject};
use crate::users::BlacklistCheck;

pub struct Principal {
    /// With only the claims that some rule reads.
    pub identity: Identity,
    pub header_values: CallerValues,
    pub validity: Validity,
    /// A copy: a slice of the request would keep its whole read buffer alive.
    pub token: Box<[u8]>,
    /// What it is cached under, besides the token.
    pub(super) namespace: u64,
    pub(super) login: Option<Box<Login>>,
    account: Option<Account>,
    key: Option<Arc<Key>>,
    subject: Subject,
}

impl Principal {
    pub(super) fn new(verified: Verified, token: &[u8], namespace: u64, login: Option<Login>, needs: &Needs) -> Self {
        let Verified { mut identity, validity, key, subject, account, .. } = verified;
        let header_values = needs.caller_headers.values(&identity);
        identity.claims = identity.claims.into_iter().filter(|(name, _)| needs.claims.contains(name)).collect();
        Self {
            identity,
            header_values,
            validity,
            token: token.into(),
            namespace,
            login: login.map(Box::new),
            account,
            key,
            subject,
        }
    }

    /// False once something that this entry was built from has changed, so that it must be built again.
    pub fn is_current(&self, now: Now) -> bool {
        !self.key.as_ref().is_some_and(|key| key.is_retired())
            && self.account.as_ref().is_none_or(|account| account.handle.is_current(now.uptime))
    }

    /// What must hold on every use.
    pub fn check(&self, now: Now, revocations: &Revocations) -> Result<(), Refusal> {
        self.validity.check(now)?;
        if let Some(account) = &self.account {
            if account.blacklist_check.as_ref().is_some_and(BlacklistCheck::is_listed) {
                return Err(Refusal::Revoked);
            }
            self.login.as_ref().map_or(Ok(()), |login| login.check(now.uptime))?;
        }
        revocations.check(&self.subject)
    }

    /// Whether a stream that this caller opened may go on. The gateway's own trouble does not end one.
    pub fn check_stream(&self, now: Now, revocations: &Revocations) -> Result<(), Refusal> {
        if self.key.as_ref().is_some_and(|key| key.is_retired()) {
            return Err(TokenFault::UnknownKid.into());
        }
        self.account.as_ref().map_or(Ok(()), |account| account.handle.check_unchanged())?;
        match self.check(now, revocations) {
            Err(Refusal::Unavailable(_) | Refusal::Throttled { .. }) => Ok(()),
            outcome => outcome,
        }
    }

    /// Roughly the bytes that the entry holds, with the cache's own bookkeeping.
    pub(super) fn weight(&self) -> usize {
        const BOOKKEEPING: usize = 640;
        BOOKKEEPING + size_of::<Self>() + self.token.len() + self.header_values.weight() + self.identity.weight()
    }
}
