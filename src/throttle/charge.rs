//! What one request costs.

use std::borrow::Cow;
use std::time::Duration;

use smallvec::SmallVec;

use super::{Allowance, CallerKey, RateLimitFields, Throttle};
use crate::config::Rate;
use crate::policy::Facts;

/// All of a request's charges. `'t` is the throttles' life, and `'r` the request's.
#[derive(Default)]
pub struct Charges<'t, 'r>(pub(super) SmallVec<[Charge<'t, 'r>; 1]>);

/// What a request costs one budget, at one tier.
pub(super) struct Charge<'t, 'r> {
    pub throttle: &'t Throttle,
    pub allowance: &'t Allowance,
    pub caller: CallerKey<'r>,
    /// The allowance's sliding windows, without those that another charge counts. Empty for a token bucket.
    pub windows: Cow<'t, [Rate]>,
    /// Filled in by counting: one for each window, or one for the bucket.
    pub statuses: SmallVec<[RateLimitStatus; 2]>,
}

/// The state of one window or bucket, once the request is decided.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLimitStatus {
    pub remaining: u32,
    /// Until more room comes free.
    pub reset: Duration,
    /// There was no room for the request.
    pub refused: bool,
}

impl<'t: 'r, 'r> Charges<'t, 'r> {
    /// Adds one reading of the request. A budget that several readings share counts the request once, against the
    /// lowest limit for each period.
    pub fn add(&mut self, throttle: &'t Throttle, facts: &Facts<'r>) {
        let allowance = throttle.allowance(throttle.tier(facts));
        if allowance.rates.is_empty() {
            return;
        }
        let mut new = Charge {
            throttle,
            allowance,
            caller: CallerKey::new(throttle.by.as_deref(), facts),
            windows: Cow::Borrowed(if allowance.burst.is_some() { &[] } else { &allowance.rates }),
            statuses: SmallVec::new(),
        };
        for old in self.0.iter_mut().filter(|old| std::ptr::eq(old.throttle, throttle)) {
            if old.caller.digest() != new.caller.digest() {
                continue;
            }
            if allowance.burst.is_some() && allowance.burst == old.allowance.burst {
                return;
            }
            let is_covered =
                |rate: &Rate, by: &[Rate]| by.iter().any(|it| it.period == rate.period && it.count <= rate.count);
            new.windows.to_mut().retain(|rate| !is_covered(rate, &old.windows));
            old.windows.to_mut().retain(|rate| !is_covered(rate, &new.windows));
        }
        self.0.push(new);
        self.0.retain(|charge| charge.allowance.burst.is_some() || !charge.windows.is_empty());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A throttle's name may appear only once, so it stands for the charge with the least room left.
    pub fn show_in(&self, fields: &mut RateLimitFields<'t>) {
        for charge in &self.0 {
            let of_throttle = self.0.iter().filter(|other| std::ptr::eq(other.throttle, charge.throttle));
            if of_throttle.min_by_key(|other| other.room()).is_some_and(|tightest| std::ptr::eq(tightest, charge)) {
                charge.show_in(fields);
            }
        }
    }
}

impl<'t> Charge<'t, '_> {
    fn room(&self) -> u32 {
        self.statuses.iter().map(|status| status.remaining).min().unwrap_or(u32::MAX)
    }

    fn show_in(&self, fields: &mut RateLimitFields<'t>) {
        let Allowance { rates, notices, burst } = self.allowance;
        let counted = rates.iter().zip(notices).filter(|(rate, _)| burst.is_some() || self.windows.contains(rate));
        counted.zip(&self.statuses).for_each(|((_, notice), status)| fields.note(notice, status));
    }
}

impl RateLimitStatus {
    pub(super) fn reset_seconds(&self) -> u64 {
        self.reset.as_secs() + u64::from(self.reset.subsec_nanos() > 0)
    }
}
