//! A verified caller. Every kind of credential yields one, and everything that asks "who?" or "still?" asks it.

use std::any::Any;
use std::sync::Arc;

use http::header::{CACHE_CONTROL, HeaderMap, HeaderValue, SET_COOKIE};

use super::validity::Validity;
use crate::clock::Now;
use crate::identity::Identity;
use crate::policy::{CallerValues, Needs};
use crate::refusal::{Refusal, SessionFault};
use crate::revocation::{Revocations, Subject};
use crate::users::{BlacklistCheck, UserHandle};

pub struct Principal {
    /// With `users`, its user is the row's id. Once cached, it has only the claims that some rule reads.
    pub identity: Identity,
    pub validity: Validity,
    /// The records that revoke it.
    pub subject: Subject,
    /// A copy: a slice of the request would keep its whole read buffer alive.
    pub token: Box<[u8]>,
    /// Empty until it is cached.
    pub header_values: CallerValues,
    /// Only a browser's session has these.
    pub browser: Option<Box<BrowserExtras>>,
    /// When it must be built again, in seconds since 1970. An open stream outlasts this.
    pub(super) fresh_until: f64,
    /// What it is cached under, besides the token.
    pub(super) namespace: u64,
    pub(super) user: Option<UserHandle>,
    /// The users who impersonate this one.
    pub(super) actors: Box<[UserHandle]>,
    pub(super) blacklist: Option<Box<BlacklistCheck>>,
    pub(super) proof: Option<Arc<dyn Proof>>,
}

#[derive(Default)]
pub struct BrowserExtras {
    pub display_name: Option<String>,
    /// The `Set-Cookie` fields for the reply, when the browser's cookie is out of date.
    pub set_cookies: Vec<HeaderValue>,
    /// For the app, with `forward_access_token`.
    pub authorization: Option<HeaderValue>,
}

/// What else a credential was verified by, and must be asked again on each use. Both methods are on the hot path.
pub trait Proof: Any + Send + Sync {
    /// An error has the credential verified afresh, and ends its streams.
    fn check_unchanged(&self) -> Result<(), Refusal> {
        Ok(())
    }

    /// An error refuses this one use.
    fn check(&self, _now: Now) -> Result<(), Refusal> {
        Ok(())
    }
}

impl Principal {
    pub(super) fn new(identity: Identity, validity: Validity, subject: Subject, token: &[u8]) -> Self {
        Self {
            identity,
            validity,
            subject,
            token: token.into(),
            header_values: CallerValues::default(),
            browser: None,
            fresh_until: f64::INFINITY,
            namespace: 0,
            user: None,
            actors: Box::default(),
            blacklist: None,
            proof: None,
        }
    }

    /// Builds the header values, and drops the claims that no rule reads.
    pub(super) fn for_cache(mut self, namespace: u64, needs: &Needs) -> Self {
        self.header_values = needs.caller_headers.values(&self.identity);
        self.identity.claims =
            self.identity.claims.into_iter().filter(|(name, _)| needs.claims.contains(name)).collect();
        Self { namespace, ..self }
    }

    /// The user's row, where the issuer has `users`.
    pub fn user(&self) -> Option<&UserHandle> {
        self.user.as_ref()
    }

    /// Adds the session's new cookie to a reply, if the browser's is out of date. No cache may keep such a reply.
    pub fn renew_cookie(&self, reply: &mut HeaderMap) {
        for field in self.browser.iter().flat_map(|extras| &extras.set_cookies) {
            reply.append(SET_COOKIE, field.clone());
            reply.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
    }

    pub(super) fn proof<P: Proof>(&self) -> Option<&P> {
        (self.proof.as_deref()? as &dyn Any).downcast_ref()
    }

    /// False once something that it was built from has changed or is too old, so that it must be built again.
    pub(super) fn is_current(&self, now: Now) -> bool {
        now.unix < self.fresh_until
            && self.proof.as_ref().is_none_or(|proof| proof.check_unchanged().is_ok())
            && self.rows().all(|row| row.is_current(now.uptime))
    }

    /// Whether it still holds. This runs on every use.
    pub fn check(&self, now: Now, revocations: &Revocations) -> Result<(), Refusal> {
        self.check_expiry(now)?;
        if self.blacklist.as_deref().is_some_and(BlacklistCheck::is_listed) {
            return Err(Refusal::Revoked);
        }
        self.proof.as_ref().map_or(Ok(()), |proof| proof.check(now))?;
        revocations.check(&self.subject)
    }

    /// [`Self::check`] for an open stream, whose app cannot be told of a change to the user.
    pub fn check_stream(&self, now: Now, revocations: &Revocations) -> Result<(), Refusal> {
        self.proof.as_ref().map_or(Ok(()), |proof| proof.check_unchanged())?;
        self.rows().try_for_each(UserHandle::check_unchanged)?;
        self.check_expiry(now)?;
        revocations.check_latest(&self.subject)?;
        self.check(now, revocations)
    }

    /// Whether it rests on something that changes without a signal: a row, a blacklist or a published key.
    pub fn needs_polling(&self) -> bool {
        self.proof.is_some() || self.blacklist.is_some() || self.rows().next().is_some()
    }

    fn check_expiry(&self, now: Now) -> Result<(), Refusal> {
        self.validity
            .check(now)
            .map_err(|fault| if self.browser.is_some() { SessionFault::Expired.into() } else { fault.into() })
    }

    fn rows(&self) -> impl Iterator<Item = &UserHandle> {
        self.user.iter().chain(&self.actors)
    }

    /// Roughly the bytes that the entry holds, with the cache's own bookkeeping.
    pub(super) fn weight(&self) -> usize {
        const BOOKKEEPING: usize = 640;
        let fields = self.browser.iter().flat_map(|extras| extras.set_cookies.iter().chain(&extras.authorization));
        fields.map(HeaderValue::len).sum::<usize>()
            + BOOKKEEPING
            + size_of::<Self>()
            + self.token.len()
            + self.header_values.weight()
            + self.identity.weight()
    }
}
