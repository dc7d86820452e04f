//! The cache of users, and how long each entry may be used.
//!
//! A record never changes its user. A change makes a new record and retires the old one, so that a holder learns
//! of both change and age from one comparison. Times are microseconds of [`crate::clock::uptime`].

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use moka::sync::Cache;
use parking_lot::Mutex;

use super::{By, User};
use crate::digest::{Fingerprint, fingerprint};
use crate::refusal::Refusal;

/// A user who sends nothing for this long is no longer read in the background.
const IDLE_AFTER: Duration = Duration::from_secs(300);
/// A scan locks one shard at a time, so a request never waits for more than a small part of it.
const SHARDS: usize = 256;
/// How many look-ups that found nobody, and how many re-reads, are remembered.
const REMEMBERED: u64 = 50_000;
/// Values of `read_at` for a retired record: its user has changed, or is now inactive or gone.
const CHANGED: i64 = i64::MIN;
const LOCKED_OUT: i64 = i64::MIN + 1;

/// A user, with the means to tell whether it is still what the directory holds.
#[derive(Clone)]
pub struct UserHandle(Arc<Record>);

struct Record {
    user: Arc<User>,
    /// When the last query that gave this user began.
    read_at: AtomicI64,
    tolerance: Arc<AtomicI64>,
    /// Set by requests, and cleared by each round of refreshing.
    in_use: AtomicBool,
}

impl UserHandle {
    pub fn user(&self) -> &Arc<User> {
        &self.0.user
    }

    /// Whether the user is unchanged and was read lately. It also keeps the user among those that are refreshed.
    #[inline]
    pub fn is_current(&self, uptime: Duration) -> bool {
        let record = &*self.0;
        // Writing only once a round leaves the cache line shared between the workers.
        if !record.in_use.load(Relaxed) {
            record.in_use.store(true, Relaxed);
        }
        record.read_at.load(Relaxed) + record.tolerance.load(Relaxed) > micros(uptime)
    }

    /// Like [`Self::is_current`], for a holder that cannot look the user up again, and so ignores age.
    pub fn check_unchanged(&self) -> Result<(), Refusal> {
        self.0.in_use.store(true, Relaxed);
        match self.0.read_at.load(Relaxed) {
            CHANGED => Err(Refusal::UserChanged),
            LOCKED_OUT => Err(Refusal::UserInactive),
            _ => Ok(()),
        }
    }
}

#[derive(Clone)]
pub enum Found {
    User(UserHandle),
    Nobody,
}

pub struct Records {
    /// The shards for each [`By`]. Only real users get in, which bounds them.
    users: [Box<[Shard]>; 4],
    hasher: foldhash::fast::RandomState,
    /// When each look-up that found nobody began.
    nobody: Cache<(By, Fingerprint), i64>,
    rereads: Cache<Fingerprint, ()>,
    /// How old a record may be.
    tolerance: Arc<AtomicI64>,
}

type Shard = Mutex<HashMap<Box<str>, Slot>>;

struct Slot {
    handle: UserHandle,
    last_used: i64,
}

impl Records {
    pub fn new(tolerance: Duration) -> Self {
        Self {
            users: By::ALL.map(|_| (0..SHARDS).map(|_| Shard::default()).collect()),
            hasher: Default::default(),
            nobody: Cache::new(REMEMBERED),
            rereads: Cache::new(REMEMBERED),
            tolerance: Arc::new(micros(tolerance).into()),
        }
    }

    /// Copies the users of `other`, each with its age.
    pub fn copy_from(&self, other: &Self, convert: impl Fn(&User) -> User) {
        for by in By::ALL {
            for shard in &other.users[by as usize] {
                for (value, Slot { handle: UserHandle(record), last_used }) in shard.lock().iter() {
                    let handle = self.record(Arc::new(convert(&record.user)), record.read_at.load(Relaxed));
                    handle.0.in_use.store(record.in_use.load(Relaxed), Relaxed);
                    self.shard(by, value).lock().insert(value.clone(), Slot { handle, last_used: *last_used });
                }
            }
        }
    }

    pub fn tolerate(&self, age: Duration) {
        self.tolerance.store(micros(age), Relaxed);
    }

    /// What is known of `value`, if it is recent enough.
    pub fn current(&self, by: By, value: &str, now: Duration) -> Option<Found> {
        if let Some(slot) = self.shard(by, value).lock().get(value) {
            return slot.handle.is_current(now).then(|| Found::User(slot.handle.clone()));
        }
        let read_at = self.nobody.get(&(by, fingerprint(value.as_bytes())))?;
        (read_at + self.tolerance.load(Relaxed) > micros(now)).then_some(Found::Nobody)
    }

    /// The user last seen under `value`, however long ago. It does not count as a use.
    pub fn peek(&self, by: By, value: &str) -> Option<Arc<User>> {
        self.shard(by, value).lock().get(value).map(|slot| slot.handle.user().clone())
    }

    /// Stores the result of a query that began at `began`, unless a later query has finished first.
    pub fn learn(&self, by: By, value: &str, user: Option<Arc<User>>, began: Duration) -> Found {
        let read_at = micros(began);
        // Logins always ask the database, and strangers choose their spellings: nothing is kept of them.
        if by == By::Login {
            return user.map_or(Found::Nobody, |user| Found::User(self.record(user, CHANGED)));
        }
        let mut users = self.shard(by, value).lock();
        if let Some(Slot { handle, .. }) = users.get_mut(value) {
            if handle.0.read_at.load(Relaxed) > read_at || user.as_ref() == Some(handle.user()) {
                handle.0.read_at.fetch_max(read_at, Relaxed);
                return Found::User(handle.clone());
            }
            let is_active = user.as_ref().is_some_and(|user| user.is_active);
            handle.0.read_at.store(if is_active { CHANGED } else { LOCKED_OUT }, Relaxed);
        }
        let absence = (by, fingerprint(value.as_bytes()));
        let Some(user) = user else {
            users.remove(value);
            self.nobody.insert(absence, read_at);
            return Found::Nobody;
        };
        if self.nobody.get(&absence).is_some_and(|missed_at| missed_at > read_at) {
            return Found::Nobody;
        }
        let handle = self.record(user, read_at);
        let slot = users.entry(value.into()).or_insert_with(|| Slot { handle: handle.clone(), last_used: read_at });
        slot.handle = handle.clone();
        Found::User(handle)
    }

    /// The values to read again, in the order of their users' ids, so that a batch has neighbouring rows.
    /// Idle users that are too old even for an outage are forgotten.
    pub fn in_use(&self, by: By, now: Duration, max_stale: Duration) -> Vec<Box<str>> {
        let mut values: Vec<(Option<i64>, Box<str>)> = Vec::new();
        let mut visit = |value: &str, Slot { handle: UserHandle(record), last_used }: &mut Slot| {
            if record.in_use.swap(false, Relaxed) {
                *last_used = micros(now);
            }
            if micros(now) < *last_used + micros(IDLE_AFTER) {
                values.push((record.user.id.parse().ok(), value.into()));
                return true;
            }
            record.read_at.load(Relaxed) + micros(max_stale) > micros(now)
        };
        for shard in &self.users[by as usize] {
            shard.lock().retain(|value, slot| visit(value, slot));
        }
        values.sort_unstable();
        values.into_iter().map(|(_, value)| value).collect()
    }

    pub fn count(&self) -> usize {
        self.users.iter().flatten().map(|shard| shard.lock().len()).sum()
    }

    pub fn was_reread(&self, token: &[u8]) -> bool {
        self.rereads.get(&fingerprint(token)).is_some()
    }

    pub fn note_reread(&self, token: &[u8]) {
        self.rereads.insert(fingerprint(token), ());
    }

    fn shard(&self, by: By, value: &str) -> &Shard {
        &self.users[by as usize][self.hasher.hash_one(value) as usize % SHARDS]
    }

    fn record(&self, user: Arc<User>, read_at: i64) -> UserHandle {
        let tolerance = self.tolerance.clone();
        UserHandle(Arc::new(Record { user, read_at: read_at.into(), tolerance, in_use: false.into() }))
    }
}

#[inline]
fn micros(time: Duration) -> i64 {
    time.as_secs() as i64 * 1_000_000 + i64::from(time.subsec_micros())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::users::user::{Fields, IdKind};

    const MAX_STALE: Duration = Duration::from_secs(600);

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn user(is_active: bool) -> Option<Arc<User>> {
        Some(Arc::new(User {
            id: "1".into(),
            primary_key: None,
            username: None,
            is_active,
            is_superuser: false,
            key_created: None,
            id_kind: IdKind::Number,
            username_kind: None,
            fields: Fields::none(),
            other_logins: Box::default(),
            password: None,
            secret: None,
        }))
    }

    fn with_one_user() -> (Records, UserHandle) {
        let records = Records::new(at(5));
        let Found::User(handle) = records.learn(By::Id, "1", user(true), at(10)) else { panic!("nobody") };
        (records, handle)
    }

    #[test]
    fn a_record_ages_from_the_start_of_its_last_query() {
        let (records, handle) = with_one_user();
        assert!(handle.is_current(at(14)) && !handle.is_current(at(15)));
        records.learn(By::Id, "1", user(true), at(14));
        assert!(handle.is_current(at(18)) && !handle.is_current(at(19)));
    }

    #[test]
    fn a_changed_or_deleted_user_is_not_current_even_in_an_outage() {
        for change in [user(false), None] {
            let (records, handle) = with_one_user();
            records.learn(By::Id, "1", change, at(11));
            records.tolerate(MAX_STALE);
            assert!(!handle.is_current(at(11)));
        }
    }

    #[test]
    fn a_slow_query_does_not_undo_a_later_one() {
        for change in [user(false), None] {
            let (records, _) = with_one_user();
            records.learn(By::Id, "1", change, at(12));
            let known = records.learn(By::Id, "1", user(true), at(11));
            assert!(!matches!(known, Found::User(handle) if handle.user().is_active));
        }
    }

    #[test]
    fn an_idle_user_is_left_unread_and_then_forgotten() {
        let (records, handle) = with_one_user();
        handle.is_current(at(200));
        assert_eq!(records.in_use(By::Id, at(200), MAX_STALE).len(), 1);
        assert_eq!(records.in_use(By::Id, at(499), MAX_STALE).len(), 1);
        assert_eq!((records.in_use(By::Id, at(500), MAX_STALE).len(), records.count()), (0, 1));
        assert_eq!((records.in_use(By::Id, at(610), MAX_STALE).len(), records.count()), (0, 0));
        records.tolerate(MAX_STALE);
        assert!(!handle.is_current(at(610)));
    }
}
