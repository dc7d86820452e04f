//! When to fetch, and which fetch a request with an unknown `kid` must wait for. No I/O, and no clock of its own.
//!
//! Only a fetch that starts after a `kid` was first seen can show that the provider lacks it. Fetches that
//! requests ask for are spaced out, and routine ones do not count towards that.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::time::Duration;

use tokio::time::Instant;

/// Before there are any keys, retries start at this delay and double up to the next.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_FIRST_RETRY: Duration = Duration::from_secs(2);
/// The kids that are remembered for each fetch. A request whose kid does not fit only waits longer.
const MAX_KIDS: usize = 4096;

/// Fetches are numbered from one.
pub struct Schedule {
    /// The least time between fetches that requests cause.
    spacing: Duration,
    started: u64,
    finished: u64,
    /// Failures since the last success.
    failures: u32,
    /// Whether a request waits for a fetch that has not started.
    wanted: bool,
    /// Whether the fetch under way counts towards the spacing.
    counts: bool,
    routine_at: Instant,
    quiet_until: Instant,
    /// Hashes of the kids seen since the latest fetch started, and of those seen before it.
    pending: HashSet<u64>,
    sought: HashSet<u64>,
    hasher: RandomState,
}

/// A waiting request's place in the schedule.
#[derive(Clone, Copy)]
pub struct Ticket {
    /// The first fetch whose failure ends the wait.
    first: u64,
    /// The fetch whose success ends it.
    last: u64,
}

impl Schedule {
    pub fn new(spacing: Duration, now: Instant) -> Self {
        Self {
            spacing,
            started: 0,
            finished: 0,
            failures: 0,
            wanted: false,
            counts: false,
            routine_at: now,
            quiet_until: now,
            pending: HashSet::new(),
            sought: HashSet::new(),
            hasher: RandomState::new(),
        }
    }

    /// Registers a request that lacks the key `kid`.
    pub fn join(&mut self, kid: Option<&str>, now: Instant) -> Ticket {
        let kid = self.hasher.hash_one(kid);
        let is_quiet = now < self.quiet_until;
        let last = if self.is_failing() && is_quiet {
            self.finished
        } else if self.sought.contains(&kid) && (is_quiet || self.is_fetching()) {
            self.started
        } else {
            self.started + 1
        };
        if last > self.started && self.pending.len() < MAX_KIDS {
            self.pending.insert(kid);
        }
        Ticket { first: last.min(self.finished + 1), last }
    }

    /// Whether the provider answered, once the ticket's wait is over.
    pub fn outcome(&self, ticket: Ticket) -> Option<bool> {
        let awaited = if self.is_failing() { ticket.first } else { ticket.last };
        (self.finished >= awaited).then_some(!self.is_failing())
    }

    /// Asks for the ticket's fetch, unless one under way may yet bring the key. True if that changes the plan.
    pub fn ask(&mut self, ticket: Ticket) -> bool {
        self.outcome(ticket).is_none() && !self.is_fetching() && !mem::replace(&mut self.wanted, true)
    }

    pub fn next_fetch(&self) -> Instant {
        if self.wanted { self.routine_at.min(self.quiet_until) } else { self.routine_at }
    }

    /// Notes that a fetch starts. True if it is a routine one or a retry, rather than one that was asked for.
    pub fn start(&mut self, now: Instant) -> bool {
        let is_routine = now >= self.routine_at;
        self.counts = !is_routine || self.is_failing();
        self.started += 1;
        self.wanted = false;
        self.sought = mem::take(&mut self.pending);
        is_routine
    }

    pub fn succeed(&mut self, fresh_for: Duration, now: Instant) {
        // The keys that end an outage are like those at start-up: a new one may follow at once.
        if mem::take(&mut self.failures) > 0 {
            self.counts = false;
            self.quiet_until = now;
        }
        self.finish(fresh_for, now);
    }

    pub fn fail(&mut self, has_keys: bool, now: Instant) {
        let eager = FIRST_RETRY.saturating_mul(2u32.saturating_pow(self.failures)).min(SLOWEST_FIRST_RETRY);
        self.failures = self.failures.saturating_add(1);
        self.counts |= !has_keys;
        self.finish(if has_keys { self.spacing.max(eager) } else { eager }, now);
    }

    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    fn is_fetching(&self) -> bool {
        self.started > self.finished
    }

    fn finish(&mut self, until_routine: Duration, now: Instant) {
        self.finished = self.started;
        self.routine_at = now + until_routine;
        if self.counts {
            self.quiet_until = now + self.spacing;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACING: Duration = Duration::from_secs(5);
    const FRESH: Duration = Duration::from_secs(300);

    /// A schedule whose first fetch has just succeeded.
    fn running() -> (Schedule, Instant) {
        let now = Instant::now();
        let mut schedule = Schedule::new(SPACING, now);
        fetch(&mut schedule, true);
        (schedule, now)
    }

    /// Does the next fetch, and gives its time.
    fn fetch(schedule: &mut Schedule, succeeds: bool) -> Instant {
        let now = schedule.next_fetch();
        schedule.start(now);
        if succeeds {
            schedule.succeed(FRESH, now)
        } else {
            schedule.fail(true, now)
        }
        now
    }

    fn request(schedule: &mut Schedule, kid: &str, now: Instant) -> Ticket {
        let ticket = schedule.join(Some(kid), now);
        schedule.ask(ticket);
        ticket
    }

    #[test]
    fn routine_fetches_do_not_delay_one_for_a_new_kid() {
        let (mut schedule, start) = running();
        let refreshed = fetch(&mut schedule, true);
        assert_eq!(refreshed, start + FRESH);
        request(&mut schedule, "new", refreshed);
        assert!(schedule.next_fetch() <= refreshed);
    }

    #[test]
    fn a_new_kid_inside_the_spacing_waits_for_the_next_fetch() {
        let (mut schedule, start) = running();
        request(&mut schedule, "invented", start);
        fetch(&mut schedule, true);
        let ticket = request(&mut schedule, "new", start);
        assert_eq!(schedule.outcome(ticket), None);
        assert_eq!(fetch(&mut schedule, true), start + SPACING);
        assert_eq!(schedule.outcome(ticket), Some(true));
    }

    #[test]
    fn a_fetch_already_under_way_cannot_show_that_a_kid_is_missing() {
        let (mut schedule, start) = running();
        schedule.start(start + FRESH);
        let ticket = request(&mut schedule, "new", start + FRESH);
        schedule.succeed(FRESH, start + FRESH);
        assert_eq!(schedule.outcome(ticket), None);
        assert_eq!(schedule.next_fetch(), start + FRESH * 2, "no second fetch unless the request still lacks its key");
        assert!(schedule.ask(ticket));
    }

    #[test]
    fn a_kid_just_found_missing_is_answered_at_once_until_the_spacing_ends() {
        let (mut schedule, start) = running();
        request(&mut schedule, "gone", start);
        fetch(&mut schedule, true);
        let again = request(&mut schedule, "gone", start + SPACING / 2);
        assert_eq!(schedule.outcome(again), Some(true));
        let later = request(&mut schedule, "gone", start + SPACING);
        assert_eq!(schedule.outcome(later), None);
    }

    #[test]
    fn in_an_outage_requests_neither_wait_nor_add_fetches() {
        let (mut schedule, start) = running();
        request(&mut schedule, "first", start);
        let mut previous = fetch(&mut schedule, false);
        for kid in ["second", "third", "fourth"] {
            let ticket = request(&mut schedule, kid, previous);
            assert_eq!(schedule.outcome(ticket), Some(false));
            let retried = fetch(&mut schedule, false);
            assert_eq!(retried - mem::replace(&mut previous, retried), SPACING);
        }
    }

    #[test]
    fn without_keys_retries_are_quick() {
        let now = Instant::now();
        let mut schedule = Schedule::new(SPACING, now);
        let delays = [(); 6].map(|()| {
            schedule.start(now);
            schedule.fail(false, now);
            (schedule.next_fetch() - now).as_millis()
        });
        assert_eq!(delays, [250, 500, 1000, 2000, 2000, 2000]);
    }
}
