//! Every record's stamp, in memory: all that a request consults.
//!
//! A subject remembers the generation at which it was last cleared, so between changes a check is two atomic loads.
//! After a change it looks its ids up once more, in shards, so that workers neither meet at one lock nor wait for a
//! large table to grow.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};

use hashbrown::HashMap;
use parking_lot::RwLock;
use tokio::sync::watch;

use super::record::{Id, Stamp};
use super::subject::Subject;
use crate::refusal::Refusal;

/// One for each value of an id's first byte.
const SHARDS: usize = 256;

pub struct Index {
    generation: AtomicU64,
    /// False on a node that has yet to hear what its fleet has revoked.
    complete: AtomicBool,
    in_force: AtomicI64,
    shards: Box<[RwLock<HashMap<Id, Stamp>>]>,
    changes: watch::Sender<u64>,
}

impl Index {
    pub fn new() -> Self {
        Self {
            generation: AtomicU64::new(1),
            complete: AtomicBool::new(true),
            in_force: AtomicI64::new(0),
            shards: (0..SHARDS).map(|_| RwLock::default()).collect(),
            changes: watch::Sender::new(1),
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

    fn look_up(&self, subject: &Subject) -> Result<(), Refusal> {
        // Read first: it vouches only for look-ups that come after it.
        if !self.complete.load(Ordering::Acquire) {
            return Err(Refusal::Unavailable("this node has not yet read the fleet's revocations from Redis".into()));
        }
        if let Some(user) = &subject.user {
            if self.holds(user.disable) {
                return Err(Refusal::UserInactive);
            }
            if self.stamp(user.cut_off).is_some_and(|stamp| stamp.in_force() && user.logged_in < stamp.cut_off()) {
                return Err(Refusal::Revoked);
            }
        }
        match &subject.token {
            Some(token) if token.ids.iter().flatten().any(|id| self.holds(*id)) => Err(Refusal::Revoked),
            _ => Ok(()),
        }
    }

    pub fn stamp(&self, id: Id) -> Option<Stamp> {
        self.shard(id).read().get(&id).copied()
    }

    pub fn holds(&self, id: Id) -> bool {
        self.stamp(id).is_some_and(Stamp::in_force)
    }

    /// Keeps the later stamp, and tells whether that is the given one. Cached tokens notice at [`Self::publish`].
    pub fn merge(&self, id: Id, stamp: Stamp) -> bool {
        let mut shard = self.shard(id).write();
        let held = shard.get(&id).copied();
        let is_news = held < Some(stamp);
        if is_news {
            shard.insert(id, stamp);
            let change = i64::from(stamp.in_force()) - i64::from(held.is_some_and(Stamp::in_force));
            self.in_force.fetch_add(change, Ordering::Relaxed);
        }
        is_news
    }

    /// Drops an expired record, unless it has changed since.
    pub fn forget(&self, id: Id, stamp: Stamp) {
        let mut shard = self.shard(id).write();
        if shard.get(&id) == Some(&stamp) {
            shard.remove(&id);
            self.in_force.fetch_sub(i64::from(stamp.in_force()), Ordering::Relaxed);
        }
    }

    /// Has every cached token and open stream checked again.
    pub fn publish(&self) {
        self.changes.send_replace(self.generation.fetch_add(1, Ordering::AcqRel) + 1);
    }

    pub fn changes(&self) -> watch::Receiver<u64> {
        self.changes.subscribe()
    }

    pub fn set_complete(&self, complete: bool) {
        if self.complete.swap(complete, Ordering::AcqRel) != complete {
            self.publish();
        }
    }

    pub fn in_force(&self) -> i64 {
        self.in_force.load(Ordering::Relaxed)
    }

    /// Tables that grow step by step leave their smaller selves with the allocator.
    pub fn reserve(&self, records: usize) {
        self.shards.iter().for_each(|shard| shard.write().reserve(records / SHARDS));
    }

    fn shard(&self, id: Id) -> &RwLock<HashMap<Id, Stamp>> {
        &self.shards[usize::from(id.0[0])]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::record::RevocationKind;
    use super::*;

    #[test]
    fn a_login_in_the_second_of_a_cut_off_counts_as_older() {
        let index = Index::new();
        index.merge(Id::of(RevocationKind::User, "app", "42"), Stamp(100_400_000 << 1 | 1));
        let passes = |issued| index.check(&Subject::of_user("app", "42", issued)).is_ok();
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
