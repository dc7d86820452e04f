//! The time of a request, read once and passed down, so that tests can choose it.

use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

thread_local! {
    static LAST_READ: Cell<Option<Instant>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Seconds since 1970, for tokens.
    pub unix: f64,
    /// Time since the process started, for throttles: it never steps back.
    pub uptime: Duration,
}

impl Now {
    pub fn read() -> Self {
        Self { unix: unix_time(), uptime: uptime() }
    }
}

pub fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

pub fn uptime() -> Duration {
    let start = *START;
    instant() - start
}

pub fn instant() -> Instant {
    let now = Instant::now();
    LAST_READ.set(Some(now));
    now
}

/// What this thread last read, which costs nothing. For timeouts on a worker, which reads the clock
/// whenever it wakes, and for every request.
pub fn recent() -> Instant {
    LAST_READ.get().unwrap_or_else(instant)
}
