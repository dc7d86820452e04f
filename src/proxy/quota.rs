//! A total of bytes that all requests share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::config::Size;

pub struct Quota(AtomicU64);

/// One request's part of a quota, given back when it is dropped.
pub struct Reservation {
    quota: &'static Quota,
    bytes: u64,
}

impl Quota {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn reserve(&'static self) -> Reservation {
        Reservation { quota: self, bytes: 0 }
    }
}

impl Reservation {
    /// Returns false, and stays as it is, if the total would pass `limit`.
    pub fn grow_to(&mut self, bytes: u64, limit: Size) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        let add = |total: u64| Some(total + more).filter(|total| *total <= limit.0);
        let fits = more == 0 || self.quota.0.fetch_update(Relaxed, Relaxed, add).is_ok();
        self.bytes += if fits { more } else { 0 };
        fits
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.quota.0.fetch_sub(self.bytes, Relaxed);
    }
}
