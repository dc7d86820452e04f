//! Keeps a published key set up to date. One task does every fetch; requests only read the result, or wait for the next.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};

use super::KeySet;
use super::jwks::quoted;
use super::key::Key;
use super::schedule::Schedule;
use super::source::{KeySource, Published};
use crate::clock;
use crate::observe::health::Signal;
use crate::observe::metrics::{counter, gauge};

/// The least time between fetches that unknown kids cause.
const PROVIDER_SPACING: Duration = Duration::from_secs(5);
const FILE_SPACING: Duration = Duration::from_millis(50);
/// The longest that a request waits: the spacing, and then a fetch.
const MAX_WAIT: Duration = Duration::from_secs(10);
/// The same, when the last fetch failed and the next probably will.
const MAX_WAIT_IN_OUTAGE: Duration = Duration::from_secs(1);
const MAX_WAITING: usize = 4096;

pub struct JwksRefresher {
    name: String,
    pub(super) source: KeySource,
    /// Keys from the configuration, which are part of every set.
    fixed: Vec<Arc<Key>>,
    current: ArcSwapOption<KeySet>,
    schedule: watch::Sender<Schedule>,
    waiting: Semaphore,
}

impl JwksRefresher {
    pub fn new(name: &str, source: KeySource, fixed: Vec<Arc<Key>>, published: Option<Published>) -> Self {
        let spacing = if source.is_remote() { PROVIDER_SPACING } else { FILE_SPACING };
        let refresher = Self {
            name: name.to_owned(),
            source,
            fixed,
            current: ArcSwapOption::empty(),
            schedule: watch::Sender::new(Schedule::new(spacing, Instant::now())),
            waiting: Semaphore::new(MAX_WAITING),
        };
        if let Some(published) = published {
            refresher.install(published.keys, published.issuer);
        }
        refresher
    }

    pub fn is_equivalent(&self, other: &Self) -> bool {
        self.source.is_remote() && (&self.name, &self.source, &self.fixed) == (&other.name, &other.source, &other.fixed)
    }

    pub fn current(&self) -> Option<Arc<KeySet>> {
        self.current.load_full()
    }

    pub async fn fetch_once(&self) -> Result<(), String> {
        let published = self.source.read(true).await?;
        self.install(published.keys, published.issuer);
        Ok(())
    }

    /// Waits until the set has `kid`, or a fetch shows that it has not. False if neither happens.
    pub async fn wait_for_key(&self, kid: Option<&str>) -> bool {
        let Ok(_place) = self.waiting.try_acquire() else { return false };
        let mut changes = self.schedule.subscribe();
        let max_wait = if changes.borrow().is_failing() { MAX_WAIT_IN_OUTAGE } else { MAX_WAIT };
        let seen = self.current();
        let has_come = |set: Arc<KeySet>| match kid {
            Some(_) => set.keys.iter().any(|key| key.kid() == kid),
            None => !seen.as_ref().is_some_and(|seen| Arc::ptr_eq(seen, &set)),
        };
        let mut ticket = None;
        let wait = async {
            loop {
                let mut outcome = None;
                // Under the schedule's lock, so that no fetch can end between this check and the request for another.
                self.schedule.send_if_modified(|schedule| {
                    if self.current().is_some_and(has_come) {
                        outcome = Some(true);
                        return false;
                    }
                    let ticket = *ticket.get_or_insert_with(|| schedule.join(kid, Instant::now()));
                    outcome = schedule.outcome(ticket);
                    schedule.ask(ticket)
                });
                if outcome.is_some() || changes.changed().await.is_err() {
                    return outcome == Some(true);
                }
            }
        };
        timeout(max_wait, wait).await.unwrap_or(false)
    }

    /// Fetches on schedule, forever.
    pub async fn run(self: Arc<Self>) {
        let labels = |outcome| [("issuer", self.name.as_str()), ("outcome", outcome)];
        let [succeeded, failed] = ["ok", "error"]
            .map(|outcome| counter("key_refreshes", "Attempts to read an issuer's key set", &labels(outcome)));
        let issuer = [("issuer", self.name.as_str())];
        let usable = gauge("keys", "Usable keys in an issuer's key set", &issuer);
        let refreshed = gauge("key_refresh_timestamp_seconds", "When an issuer's key set was last read", &issuer);
        let health = Signal::new(format!("issuer {}", self.name));
        if self.current().is_none() {
            health.load();
        }
        let mut logged = Vec::new();
        loop {
            let is_routine = self.next_fetch().await;
            match self.source.read(is_routine).await {
                Ok(published) => {
                    self.log_changes(&published, &mut logged);
                    succeeded.inc();
                    usable.set(published.keys.len() as i64);
                    refreshed.set(clock::unix_time() as i64);
                    health.recover();
                    self.install(published.keys, published.issuer);
                    self.schedule.send_modify(|schedule| schedule.succeed(published.fresh_for, Instant::now()));
                }
                Err(cause) => {
                    failed.inc();
                    health.degrade(cause);
                    self.schedule.send_modify(|schedule| schedule.fail(self.current().is_some(), Instant::now()));
                }
            }
        }
    }

    /// Waits until a fetch is due, and notes its start. True for a routine one.
    async fn next_fetch(&self) -> bool {
        let mut changes = self.schedule.subscribe();
        loop {
            let due = changes.borrow_and_update().next_fetch();
            if timeout_at(due, changes.changed()).await.is_err() {
                let mut is_routine = false;
                self.schedule.send_modify(|schedule| is_routine = schedule.start(Instant::now()));
                return is_routine;
            }
        }
    }

    /// An unchanged key keeps its `Arc`, so its cached tokens stay valid.
    fn install(&self, published: Vec<Key>, issuer: Option<String>) {
        let previous = self.current();
        let old = previous.as_ref().map_or(&[][..], |set| &set.keys[self.fixed.len()..]);
        let mut leaving = old.to_vec();
        let mut keys = self.fixed.clone();
        let same_issuer = previous.as_ref().is_some_and(|set| set.issuer == issuer);
        for key in published {
            let kept = leaving.iter().position(|old| same_issuer && **old == key);
            keys.push(kept.map_or_else(|| Arc::new(key), |index| leaving.swap_remove(index)));
        }
        self.current.store(Some(Arc::new(KeySet { keys, issuer })));
        leaving.iter().for_each(|key| key.retire());
    }

    fn log_changes(&self, published: &Published, logged: &mut Vec<String>) {
        let kids: Vec<_> = published.keys.iter().map(|key| key.kid().map_or("(no kid)".to_owned(), quoted)).collect();
        let mut lines = vec![format!("its keys are {}", kids.join(", "))];
        lines.extend_from_slice(&published.skipped);
        if lines != *logged {
            lines.iter().for_each(|line| tracing::info!("issuer {}: {line}", self.name));
            *logged = lines;
        }
    }
}
