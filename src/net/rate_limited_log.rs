//! Warnings that a client can cause at will, and that would otherwise flood the log.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::uptime;

const PAUSE_SECONDS: u64 = 10;

/// One kind of warning, logged at most every ten seconds.
pub struct RateLimitedLog(AtomicU64);

impl RateLimitedLog {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn warn(&self, message: std::fmt::Arguments) {
        let now = uptime().as_secs();
        if self.0.fetch_update(Relaxed, Relaxed, |due| (now >= due).then_some(now + PAUSE_SECONDS)).is_ok() {
            tracing::warn!("{message}");
        }
    }
}
