//! Throttles that a fleet counts together, in Redis.
//!
//! A request is charged on its own node first, and given back there if Redis refuses it. So windows that are not
//! shared stay in step with those that are, a node that has used a whole budget alone does not ask, and when Redis
//! fails the node's own count is ready to stand in.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use redis::Script;

use super::counters::{BudgetIds, Counters};
use super::{Charge, RateLimitStatus};
use crate::clock;
use crate::config::WhenRedisFails;
use crate::observe::metrics::{self, Counter};
use crate::redis::Redis;
use crate::refusal::Refusal;

static CHARGE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("shared.lua")));

/// The format of the values, in every key, so that releases which differ in it do not read each other's.
const FORMAT: u32 = 1;

pub struct FleetCounters {
    redis: Arc<Redis>,
    counted_per_node: Counter,
    refused: Counter,
}

impl FleetCounters {
    pub fn new(redis: Arc<Redis>) -> Self {
        let fallbacks = |action| {
            metrics::counter("throttle_fallbacks", "Requests that Redis failed to count", &[("action", action)])
        };
        let (counted_per_node, refused) = (fallbacks("count-per-node"), fallbacks("refuse"));
        Self { redis, counted_per_node, refused }
    }

    /// Asks the fleet about a request that this node admitted at `charged`, and puts its answer in the statuses.
    pub async fn confirm(
        &self,
        counters: &Counters,
        charges: &mut [Charge<'_, '_>],
        ids: &BudgetIds,
        charged: Duration,
    ) -> Result<(), Refusal> {
        let counts = match self.count(charges).await {
            Ok(counts) => counts,
            Err(cause) => {
                return self.fall_back(charges, cause).inspect_err(|_| counters.refund(charges, ids, charged));
            }
        };
        let rates = || shared(charges).flat_map(|charge| charge.windows.iter());
        let admitted = rates().zip(&counts).all(|(rate, (before, _))| *before < rate.count);
        let statuses: Vec<_> = rates()
            .zip(counts)
            .map(|(rate, (before, reset))| RateLimitStatus {
                remaining: rate.count.saturating_sub(before).saturating_sub(admitted.into()),
                reset: Duration::from_micros(reset),
                refused: before >= rate.count,
            })
            .collect();
        if !admitted {
            counters.refund(charges, ids, charged);
        }
        let ours = charges.iter_mut().filter(|charge| charge.throttle.shared).flat_map(|charge| &mut charge.statuses);
        ours.zip(statuses).for_each(|(ours, fleets)| *ours = fleets);
        counters.note_full(charges, ids, clock::uptime());
        Ok(())
    }

    /// For each shared window: its count before this request, and the microseconds until more room comes free.
    async fn count(&self, charges: &[Charge<'_, '_>]) -> Result<Vec<(u32, u64)>, String> {
        let mut call = CHARGE.prepare_invoke();
        for charge in shared(charges) {
            // A caller's key may be long, or a secret such as an API key.
            let caller = BASE64_URL_SAFE_NO_PAD.encode(&digest(&SHA256, &charge.caller.bytes()).as_ref()[..18]);
            for rate in charge.windows.iter() {
                let (prefix, name, period) = (self.redis.prefix(), &charge.throttle.name, rate.period.as_secs());
                call.key(format!("{prefix}throttle:{FORMAT}:{name}:{period}:{caller}")).arg(rate.count).arg(period);
            }
        }
        self.redis.run(&call).await
    }

    fn fall_back(&self, charges: &[Charge], cause: String) -> Result<(), Refusal> {
        match shared(charges).find(|charge| charge.throttle.when_redis_fails == WhenRedisFails::Refuse) {
            Some(charge) => {
                self.refused.inc();
                Err(Refusal::Unavailable(format!("cannot count throttle `{}`: {cause}", charge.throttle.name).into()))
            }
            None => {
                self.counted_per_node.inc();
                Ok(())
            }
        }
    }
}

fn shared<'a, 't, 'r>(charges: &'a [Charge<'t, 'r>]) -> impl Iterator<Item = &'a Charge<'t, 'r>> {
    charges.iter().filter(|charge| charge.throttle.shared)
}
