//! One caller's count in one throttle.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use governor::middleware::StateInformationMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use smallvec::SmallVec;

use super::RateLimitStatus;
use super::window::Window;
use crate::config::Rate;

#[derive(Default)]
pub struct Budget {
    /// When the budget will count nothing any more, in nanoseconds of uptime.
    pub idle_from: u64,
    windows: SmallVec<[Window; 1]>,
    /// One for each tier that the caller has used, so that switching tiers refills none.
    buckets: Vec<Bucket>,
}

struct Bucket {
    quota: Quota,
    clock: RequestClock,
    /// How far the clock runs ahead. governor takes no token back, but a step of one interval comes to the same.
    lead: u64,
    limiter: RateLimiter<NotKeyed, InMemoryState, RequestClock, StateInformationMiddleware>,
}

/// A clock for governor that is set to each request's time.
#[derive(Clone)]
struct RequestClock(Arc<AtomicU64>);

impl governor::clock::Clock for RequestClock {
    type Instant = Duration;

    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }
}

impl Budget {
    pub fn window(&mut self, rate: Rate) -> &mut Window {
        let index = self.windows.iter().position(|window| window.serves(rate)).unwrap_or_else(|| {
            self.windows.push(Window::new(rate));
            self.windows.len() - 1
        });
        &mut self.windows[index]
    }

    pub fn admit(&mut self, rate: Rate, now: u64) {
        self.idle_from = self.window(rate).admit(rate, now).max(self.idle_from);
    }

    pub fn note_full(&mut self, rate: Rate, until: u64) {
        self.window(rate).note_full(rate, until);
        self.idle_from = self.idle_from.max(until);
    }

    /// Takes a token if there is one.
    pub fn take_token(&mut self, quota: Quota, now: u64) -> RateLimitStatus {
        let index = self.buckets.iter().position(|bucket| bucket.quota == quota).unwrap_or_else(|| {
            let clock = RequestClock(Arc::new(now.into()));
            let limiter = RateLimiter::direct_with_clock(quota, clock.clone()).with_middleware();
            self.buckets.reserve_exact(1);
            self.buckets.push(Bucket { quota, clock, lead: 0, limiter });
            self.buckets.len() - 1
        });
        let bucket = &self.buckets[index];
        let shown = bucket.clock.0.fetch_max(now + bucket.lead, Relaxed).max(now + bucket.lead);
        let now = shown - bucket.lead;
        match bucket.limiter.check() {
            Ok(state) => {
                self.idle_from = self.idle_from.max(now + quota.burst_size_replenished_in().as_nanos() as u64);
                RateLimitStatus {
                    remaining: state.remaining_burst_capacity(),
                    reset: quota.replenish_interval(),
                    refused: false,
                }
            }
            Err(until) => RateLimitStatus {
                remaining: 0,
                reset: until.wait_time_from(Duration::from_nanos(shown)),
                refused: true,
            },
        }
    }

    pub fn return_token(&mut self, quota: Quota) {
        let interval = quota.replenish_interval().as_nanos() as u64;
        // With a lead of centuries the clock would overflow, so the token then stays taken.
        if let Some(bucket) = self.buckets.iter_mut().find(|bucket| bucket.quota == quota && bucket.lead < u64::MAX / 4)
        {
            bucket.lead += interval;
            bucket.clock.0.fetch_add(interval, Relaxed);
        }
    }

    /// A copy of the windows, without the buckets.
    pub fn fork(&self) -> Self {
        Self { idle_from: self.idle_from, windows: self.windows.clone(), buckets: Vec::new() }
    }
}
