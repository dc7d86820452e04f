//! Some apps serve one connection at a time. An idle connection to such an app keeps every other one waiting.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::uptime;

/// What all workers have seen of one server.
#[derive(Default)]
pub struct Concurrency {
    /// New connections that have had no reply, and so may not have been accepted.
    unanswered: AtomicU64,
    /// In milliseconds of uptime: when the first of those began to wait, or the wait of one last ended.
    waiting_since: AtomicU64,
    /// Connections that have had a reply. No longer counted once `is_concurrent` is set.
    answered: AtomicU64,
    /// The server has been seen to serve two connections at a time.
    is_concurrent: AtomicBool,
}

/// Counts a new connection as unanswered while it lives.
pub struct Unanswered<'c>(&'c Concurrency);

impl Concurrency {
    pub fn on_connect(&self) -> Unanswered<'_> {
        if self.unanswered.fetch_add(1, Relaxed) == 0 {
            self.restart_wait();
        }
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

    /// The same, and no new connection has been answered for `time`.
    pub fn is_blocked_for(&self, time: Duration) -> bool {
        self.may_be_blocked() && uptime() >= Duration::from_millis(self.waiting_since.load(Relaxed)) + time
    }

    fn restart_wait(&self) {
        if !self.is_concurrent.load(Relaxed) {
            self.waiting_since.store(uptime().as_millis() as u64, Relaxed);
        }
    }
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.restart_wait();
        self.0.unanswered.fetch_sub(1, Relaxed);
    }
}
