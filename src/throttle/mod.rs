//! Throttle: does the caller have budget left?

mod budget;
mod caller;
mod charge;
mod counters;
mod fields;
mod rule;
mod shared;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::time::Duration;

use caller::CallerKey;
pub use charge::Charges;
use charge::{Charge, RateLimitStatus};
use counters::Counters;
pub use fields::RateLimitFields;
use rule::Allowance;
pub use rule::Throttle;
use shared::FleetCounters;

use crate::clock::{self, Now};
use crate::config::Limits;
use crate::observe::supervisor::supervise;
use crate::redis::Redis;
use crate::refusal::Refusal;

/// The counts of all throttles. They outlive a reload.
pub struct Budgets {
    counters: Counters,
    shared: Option<FleetCounters>,
}

impl Budgets {
    pub fn new(redis: Option<Arc<Redis>>) -> Arc<Self> {
        Arc::new(Self { counters: Counters::new(), shared: redis.map(FleetCounters::new) })
    }

    /// Charges every window, or none.
    pub async fn charge(&self, charges: &mut Charges<'_, '_>, now: Now) -> Result<(), Refusal> {
        let charges = &mut charges.0[..];
        let ids = self.counters.charge(charges, now.uptime);
        verdict(charges)?;
        match &self.shared {
            Some(shared) if charges.iter().any(|charge| charge.throttle.shared) => {
                // Boxed, so that a request which stays on this node does not carry the state of a round trip.
                Box::pin(shared.confirm(&self.counters, charges, &ids, now.uptime)).await?;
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
        tokio::spawn(supervise("throttle upkeep", move || budgets.clone().sweep()));
    }

    async fn sweep(self: Arc<Self>) {
        let tracked = crate::observe::metrics::gauge("throttle_callers", "Callers tracked on this node", &[]);
        for shard in (0..counters::SHARDS).cycle() {
            self.counters.sweep(shard, clock::uptime());
            if shard % (counters::SHARDS / 8) == 0 {
                tracked.set(self.counters.len() as i64);
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

/// The refusal with the longest wait, so that a retry after it finds room everywhere.
fn verdict(charges: &[Charge]) -> Result<(), Refusal> {
    let statuses = charges.iter().flat_map(|charge| charge.statuses.iter().map(|status| (charge.throttle, status)));
    match statuses.filter(|(_, status)| status.refused).max_by_key(|(_, status)| status.reset) {
        None => Ok(()),
        Some((throttle, status)) => Err(throttle.refuse(status.reset_seconds().max(1))),
    }
}
