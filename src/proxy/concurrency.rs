//! Some apps serve one connection at a time. An idle connection to such an app keeps every other one waiting.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// What all workers have seen of one server.
#[derive(Default)]
pub struct Concurrency {
    /// New connections that have had no reply, and so may not have been accepted.
    unanswered: AtomicU64,
    /// Connections that have had a reply. No longer counted once `is_concurrent` is set.
    answered: AtomicU64,
    /// The server has been seen to serve two connections at a time.
    is_concurrent: AtomicBool,
}

/// Counts a new connection as unanswered while it lives.
pub struct Unanswered<'c>(&'c Concurrency);

impl Concurrency {
    pub fn on_connect(&self) -> Unanswered<'_> {
        self.unanswered.fetch_add(1, Relaxed);
        Unanswered(self)
    }

    /// `number` is the connection's, and is set at its first reply.
    pub fn on_reply(&self, number: &mut u64) {
        if self.is_concurrent.load(Relaxed) {
            return;
        }
        if *number == 0 {
            *number = self.answered.fetch_add(1, Relaxed) + 1;
        } else if *number < self.answered.load(Relaxed) {
            // The server answered on a later connection while this one was open.
            self.is_concurrent.store(true, Relaxed);
        }
    }

    /// Whether a new connection may be waiting for an idle one to close.
    pub fn may_be_blocked(&self) -> bool {
        self.unanswered.load(Relaxed) > 0 && !self.is_concurrent.load(Relaxed)
    }
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.unanswered.fetch_sub(1, Relaxed);
    }
}
