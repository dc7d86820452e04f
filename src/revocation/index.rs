//! Every record's stamp, in memory: all that a request consults.
//!
//! A subject remembers the generation at which it was last cleared, so between changes a check is two atomic loads.
//! After a change it looks its ids up once more, in shards, so that workers neither meet at one lock nor wait for a
//! large table to grow.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};

use hashbrown::HashMap;
use parking_lot::RwLock;
use tokio::sync::Notify;

use super::record::{Record, Target};
use super::spellings::{Spellings, any_spelling};
use super::subject::{Subject, UserRole};
use crate::observe::metrics::{self, Gauge};
use crate::refusal::Refusal;
use crate::store::{Id, Stamp, View};

/// One for each value of an id's first byte.
const SHARDS: usize = 256;

pub struct Index {
    generation: AtomicU64,
    /// False on a node that has yet to hear what its fleet has revoked.
    complete: AtomicBool,
    in_force: AtomicI64,
    gauge: Gauge,
    shards: Box<[RwLock<Shard>]>,
    pub spellings: Spellings,
}

#[derive(Default)]
struct Shard {
    stamps: HashMap<Id, Stamp>,
    /// Open streams, by a record that would end them and then by their address.
    watchers: BTreeMap<(Id, usize), Arc<Notify>>,
}

/// Tells one stream of changes to its own records, and of no others.
pub struct Watcher {
    index: Arc<Index>,
    ids: Vec<Id>,
    notify: Arc<Notify>,
}

impl Index {
    pub fn new() -> Self {
        Self {
            generation: AtomicU64::new(1),
            complete: AtomicBool::new(true),
            in_force: AtomicI64::new(0),
            gauge: metrics::gauge("revocations", "Revocations in force", &[]),
            shards: (0..SHARDS).map(|_| RwLock::default()).collect(),
            spellings: Spellings::default(),
        }
    }

    #[inline]
    pub fn check(&self, subject: &Subject) -> Result<(), Refusal> {
        let generation = self.generation.load(Ordering::Acquire);
        if subject.cleared.load(Ordering::Relaxed) != generation {
            self.look_up(subject)?;
            subject.cleared.store(generation, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Like [`Self::check`], but sees changes that are not published yet.
    pub fn look_up(&self, subject: &Subject) -> Result<(), Refusal> {
        // Read first: it holds only for look-ups that come after it.
        if !self.is_complete() {
            return Err(Refusal::Unavailable("this node has not yet read the fleet's revocations from Redis".into()));
        }
        for user in &subject.users {
            let is_disabled = self.holds(user.disable);
            let cut_off = self.stamp(user.cut_off).filter(|stamp| stamp.in_force());
            match (user.role, is_disabled, cut_off.is_some_and(|stamp| subject.logged_in < stamp.cut_off())) {
                (_, false, false) => {}
                (UserRole::Actor, ..) => return Err(Refusal::ActorRevoked),
                (UserRole::Owner, true, _) => return Err(Refusal::UserInactive),
                (UserRole::Owner, false, true) => return Err(Refusal::Revoked),
            }
        }
        if let Some(logouts) = &subject.provider_logouts {
            let mut stamps = logouts.ids.iter().filter_map(|id| self.stamp(*id));
            if stamps.any(|stamp| stamp.in_force() && logouts.session_began <= stamp.time()) {
                return Err(Refusal::Revoked);
            }
        }
        let token = &subject.token;
        let is_spent =
            token.rotation.as_ref().is_some_and(|rotation| self.stamp(rotation.record) >= Some(rotation.stamp));
        if is_spent || token.ids.iter().flatten().any(|id| self.holds(*id)) { Err(Refusal::Revoked) } else { Ok(()) }
    }

    pub fn stamp(&self, id: Id) -> Option<Stamp> {
        self.shard(id).read().stamps.get(&id).copied()
    }

    pub fn holds(&self, id: Id) -> bool {
        self.stamp(id).is_some_and(Stamp::in_force)
    }

    /// Keeps the later stamp, and tells whether that is the given one. Cached tokens notice at [`Self::publish`].
    fn merge(&self, id: Id, stamp: Stamp) -> bool {
        let mut shard = self.shard(id).write();
        let held = shard.stamps.get(&id).copied();
        let is_news = held < Some(stamp);
        if is_news {
            shard.set(id, stamp);
            let change = i64::from(stamp.in_force()) - i64::from(held.is_some_and(Stamp::in_force));
            self.in_force.fetch_add(change, Ordering::Relaxed);
        }
        is_news
    }

    pub fn is_complete(&self) -> bool {
        self.complete.load(Ordering::Acquire)
    }

    fn in_force(&self) -> i64 {
        self.in_force.load(Ordering::Relaxed)
    }

    /// Keeps the latest stamp in force among the records of `target`'s kind for other spellings of `usual`.
    fn sum_up_spellings(&self, Target { kind, issuer, .. }: &Target, usual: &str) {
        let stamps =
            self.spellings.of(issuer, usual).into_iter().filter_map(|name| self.stamp(Id::of(*kind, issuer, &name)));
        let latest = stamps.filter(|stamp| stamp.in_force()).max();
        let id = Id::of(*kind, issuer, &any_spelling(usual));
        self.shard(id).write().set(id, latest.unwrap_or(Stamp(0)));
    }

    fn shard(&self, id: Id) -> &RwLock<Shard> {
        &self.shards[usize::from(id.0[0])]
    }
}

impl View for Index {
    type Entry = Target;

    fn apply(&self, record: &Record) -> bool {
        let is_news = self.merge(record.id, record.stamp);
        if let Some(usual) = self.spellings.note(&record.target) {
            self.sum_up_spellings(&record.target, &usual);
        }
        is_news
    }

    fn report(&self, Record { id, target, stamp, .. }: &Record) {
        let action = if stamp.in_force() { "revoked" } else { "lifted" };
        let (kind, user) = (target.kind.name(), target.user.as_deref());
        tracing::info!(%id, kind, issuer = &*target.issuer, name = &*target.name, user, "{action}");
    }

    fn forget(&self, id: Id, stamp: Stamp) {
        let mut shard = self.shard(id).write();
        if shard.stamps.get(&id) == Some(&stamp) {
            shard.stamps.remove(&id);
            self.in_force.fetch_sub(i64::from(stamp.in_force()), Ordering::Relaxed);
        }
    }

    /// Makes every cached token look its records up again.
    fn publish(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
        self.gauge.set(self.in_force());
    }

    fn set_complete(&self, complete: bool) {
        if self.complete.swap(complete, Ordering::AcqRel) != complete {
            self.publish();
        }
    }

    /// Sizes the tables at once, since the allocator keeps the memory that growing step by step would free.
    fn reserve(&self, records: usize) {
        self.shards.iter().for_each(|shard| shard.write().stamps.reserve(records / SHARDS));
    }
}

impl Shard {
    fn set(&mut self, id: Id, stamp: Stamp) {
        self.stamps.insert(id, stamp);
        self.watchers.range((id, 0)..=(id, usize::MAX)).for_each(|(_, watcher)| watcher.notify_one());
    }
}

impl Watcher {
    pub(super) fn new(index: Arc<Index>, subject: &Subject) -> Self {
        let watcher = Self { index, ids: subject.ids().collect(), notify: Arc::default() };
        for &id in &watcher.ids {
            watcher.index.shard(id).write().watchers.insert(watcher.key(id), watcher.notify.clone());
        }
        watcher
    }

    /// Resolves once one of the subject's records has changed since the last call.
    pub async fn changed(&self) {
        self.notify.notified().await;
    }

    fn key(&self, id: Id) -> (Id, usize) {
        (id, Arc::as_ptr(&self.notify).addr())
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        for &id in &self.ids {
            self.index.shard(id).write().watchers.remove(&self.key(id));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::record::RevocationKind;
    use super::*;

    fn subject(user: &str, issued: Option<f64>) -> Subject {
        let mut subject = Subject::of_secret("app", user, user.as_bytes(), issued);
        subject.add_user(user, UserRole::Owner);
        subject
    }

    #[test]
    fn a_revocation_wakes_only_the_streams_that_it_covers() {
        let index = Arc::new(Index::new());
        let watchers = ["1", "1", "2"].map(|user| Watcher::new(index.clone(), &subject(user, None)));
        index.merge(Id::of(RevocationKind::Disable, "app", "1"), Stamp(3));
        index.publish();
        assert_eq!(watchers.each_ref().map(|watcher| watcher.changed().now_or_never().is_some()), [true, true, false]);
        drop(watchers);
        assert!(index.shards.iter().all(|shard| shard.read().watchers.is_empty()));
    }

    #[test]
    fn a_login_in_the_second_of_a_cut_off_counts_as_older() {
        let index = Index::new();
        index.merge(Id::of(RevocationKind::User, "app", "42"), Stamp(100_400_000 << 1 | 1));
        let passes = |issued| index.check(&subject("42", issued)).is_ok();
        assert_eq!([None, Some(100.0), Some(100.9), Some(101.0)].map(passes), [false, false, false, true]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), ..ProptestConfig::default() })]

        #[test]
        fn the_order_of_changes_makes_no_difference(
            (changes, shuffled) in prop::collection::vec((0..4u8, 0..20i64), 0..30)
                .prop_flat_map(|changes| (Just(changes.clone()), Just(changes).prop_shuffle()))
        ) {
            let outcome = |changes: &[(u8, i64)]| {
                let index = Index::new();
                for &(id, stamp) in changes {
                    index.merge(Id([id; 16]), Stamp(stamp));
                }
                ([0, 1, 2, 3].map(|id| index.holds(Id([id; 16]))), index.in_force())
            };
            let (held, count) = outcome(&changes);
            prop_assert_eq!((held, count), outcome(&shuffled));
            prop_assert_eq!(count as usize, held.iter().filter(|held| **held).count());
        }
    }
}
