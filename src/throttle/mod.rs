//! Throttle: does the caller have budget left?

mod budget;
mod caller;
mod counters;
mod fields;
mod rule;
mod shared;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

pub use caller::CallerKey;
use counters::Counters;
pub use fields::RateLimitFields;
pub use rule::{Allowance, Throttle};
use shared::Shared;

use crate::clock::{self, Now};
use crate::config::{Limits, Rate};
use crate::redis::Redis;
use crate::refusal::Refusal;

/// What one request costs in one throttle. `'t` is the throttle's life, and `'r` the request's.
pub struct Charge<'t, 'r> {
    pub throttle: &'t Throttle,
    pub allowance: &'t Allowance,
    pub caller: CallerKey<'r>,
    /// Filled in by counting: one for each of the allowance's rates.
    pub standings: SmallVec<[Standing; 2]>,
}

impl<'t> Charge<'t, '_> {
    pub fn show_in(&self, fields: &mut RateLimitFields<'t>) {
        self.allowance.notices.iter().zip(&self.standings).for_each(|(notice, standing)| fields.note(notice, standing));
    }

    /// The rates that are sliding windows, as opposed to a token bucket.
    fn windows(&self) -> &'t [Rate] {
        if self.allowance.burst.is_some() { &[] } else { &self.allowance.rates }
    }
}

pub type Charges<'t, 'r> = SmallVec<[Charge<'t, 'r>; 1]>;

/// Where a caller stands in one window, once the request is decided.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standing {
    pub remaining: u32,
    /// Until more room comes free.
    pub reset: Duration,
    /// This window had no room for the request.
    pub refused: bool,
}

impl Standing {
    fn reset_seconds(&self) -> u64 {
        self.reset.as_secs() + u64::from(self.reset.subsec_nanos() > 0)
    }
}

/// The counts of all throttles. They outlive a reload.
pub struct Budgets {
    counters: Counters,
    shared: Option<Shared>,
}

impl Budgets {
    pub fn new(redis: Option<Arc<Redis>>) -> Arc<Self> {
        Arc::new(Self { counters: Counters::new(), shared: redis.map(Shared::new) })
    }

    /// Charges every window, or none.
    pub async fn charge(&self, charges: &mut [Charge<'_, '_>], now: Now) -> Result<(), Refusal> {
        let places = self.counters.charge(charges, now.uptime);
        verdict(charges)?;
        match &self.shared {
            Some(shared) if charges.iter().any(|charge| charge.throttle.shared) => {
                // Boxed, so that a request which stays on this node does not carry the state of a round trip.
                Box::pin(shared.confirm(&self.counters, charges, &places, now.uptime)).await?;
                verdict(charges)
            }
            _ => Ok(()),
        }
    }

    pub fn set_limits(&self, limits: &Limits) {
        self.counters.set_capacity(*limits.callers as usize);
    }

    /// Forgets idle callers, for as long as the runtime lives.
    pub fn start(self: &Arc<Self>) {
        let budgets = self.clone();
        let tracked = crate::observe::metrics::gauge("throttle_callers", "Callers tracked on this node", &[]);
        tokio::spawn(async move {
            for shard in (0..counters::SHARDS).cycle() {
                budgets.counters.sweep(shard, clock::uptime());
                if shard % (counters::SHARDS / 8) == 0 {
                    tracked.set(budgets.counters.len() as i64);
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        });
    }
}

/// The refusal with the longest wait, so that a retry after it finds room everywhere.
fn verdict(charges: &[Charge]) -> Result<(), Refusal> {
    let standings =
        charges.iter().flat_map(|charge| charge.standings.iter().map(|standing| (charge.throttle, standing)));
    match standings.filter(|(_, standing)| standing.refused).max_by_key(|(_, standing)| standing.reset) {
        None => Ok(()),
        Some((throttle, standing)) => Err(throttle.refuse(standing.reset_seconds().max(1))),
    }
}
