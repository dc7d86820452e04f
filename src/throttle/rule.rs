//! A throttle as configured: whose budget a request uses, and how large that is.

use std::num::NonZeroU32;
use std::sync::Arc;

use governor::Quota;

use super::fields::Notice;
use crate::config::{self, Located, Place, Problems, Rate, Rates, WhenRedisFails};
use crate::digest::Digest;
use crate::observe::metrics::{self, Counter};
use crate::policy::{Compiler, Condition, Facts, Source};
use crate::refusal::Refusal;

pub struct Throttle {
    pub name: Arc<str>,
    /// `None` is the default key; no sources at all is one budget for everyone.
    pub by: Option<Vec<Source>>,
    pub tiers: Vec<(Condition, Allowance)>,
    pub base: Allowance,
    /// Whether a fleet counts this throttle together.
    pub shared: bool,
    pub when_redis_fails: WhenRedisFails,
    /// The digest of the name. Counts are kept under it, so that they outlive a reload.
    pub(super) digest: Digest,
    message: Option<Arc<str>>,
    refusals: Counter,
}

pub struct Allowance {
    /// Empty when unlimited.
    pub rates: Vec<Rate>,
    /// Makes the one rate a token bucket.
    pub burst: Option<Quota>,
    /// One for each rate.
    pub(super) notices: Vec<Notice>,
}

impl Throttle {
    pub fn compile(name: &str, written: &Located<config::Throttle>, compiler: &mut Compiler) -> Self {
        if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte)) {
            let message = format!("`{name}` goes into a header, so it takes only ASCII letters, digits and - _ . :");
            compiler.problems.error(written.place, message);
        }
        let by = written
            .by
            .as_ref()
            .map(|by| by.0.iter().map(|source| Source::compile(source, by.place, compiler)).collect());
        let mut tiers = Vec::new();
        for tier in written.tiers.iter() {
            let allowance =
                Allowance::new(name, &tier.rate, tier.burst.or(written.burst), tier.place, compiler.problems);
            tiers.push((Condition::compile(&tier.when, compiler), allowance));
        }
        let mut throttle = Self {
            name: name.into(),
            digest: Digest::of(name),
            by,
            tiers,
            base: Allowance::new(name, &written.rate, written.burst, written.place, compiler.problems),
            shared: written.shared.as_ref().is_none_or(|shared| shared.value),
            when_redis_fails: written.when_redis_fails,
            message: written.message.as_deref().map(Arc::from),
            refusals: metrics::counter("throttle_refusals", "Requests over a throttle's limit", &[("throttle", name)]),
        };
        if throttle.has_burst() {
            if let Some(shared) = written.shared.as_ref().filter(|shared| shared.value) {
                compiler
                    .problems
                    .error(shared.place, "a throttle with `burst` is counted per node, and cannot be shared");
            }
            throttle.shared = false;
        }
        throttle
    }

    pub fn has_burst(&self) -> bool {
        self.tiers.iter().map(|(_, allowance)| allowance).chain([&self.base]).any(|allowance| allowance.burst.is_some())
    }

    /// The first tier that holds.
    pub fn tier(&self, facts: &Facts) -> Option<usize> {
        self.tiers.iter().position(|(when, _)| when.holds(facts))
    }

    pub fn allowance(&self, tier: Option<usize>) -> &Allowance {
        tier.map_or(&self.base, |tier| &self.tiers[tier].1)
    }

    pub(super) fn refuse(&self, wait: u64) -> Refusal {
        self.refusals.inc();
        Refusal::Throttled { throttle: self.name.clone(), wait, message: self.message.clone() }
    }
}

impl Allowance {
    fn new(name: &str, Rates(rates): &Rates, burst: Option<NonZeroU32>, place: Place, problems: &mut Problems) -> Self {
        let burst = burst.filter(|_| !rates.is_empty()).and_then(|burst| problems.take(place, quota(rates, burst)));
        Self { rates: rates.clone(), burst, notices: Notice::for_each_of(name, rates) }
    }
}

fn quota(rates: &[Rate], burst: NonZeroU32) -> Result<Quota, &'static str> {
    let [rate] = rates else {
        return Err("`burst` goes with a single rate; put the others in a throttle of their own");
    };
    let interval = rate.period.checked_div(rate.count).ok_or("`burst` needs a rate above zero")?;
    // governor counts in 64-bit nanoseconds.
    if interval.as_nanos() * u128::from(burst.get()) > u128::from(u64::MAX / 4) {
        return Err("this burst would take more than a century to refill");
    }
    Ok(Quota::with_period(interval).ok_or("with `burst`, the rate is at most 1000000000/s")?.allow_burst(burst))
}
