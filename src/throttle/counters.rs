//! Every caller's budget on this node, exact across workers and bounded in number.
//!
//! Callers are spread over many small locks, so workers meet only when they serve the same few. A budget
//! is never evicted while it counts anything: when room runs out, newcomers share wider ones instead.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::{SmallVec, smallvec};

use super::budget::Budget;
use super::caller::{CallerKey, KeyKind};
use super::{Charge, Throttle};
use crate::digest::Digest;

pub const SHARDS: usize = 4096;

/// The digest of a throttle and a caller.
type Id = Digest;

#[derive(Default)]
struct Shard {
    budgets: HashMap<Id, Box<Budget>>,
    /// No budget here is idle before this, so a sweep need not read them.
    busy_until: u64,
}

/// The budget that each of a request's charges went to.
pub type BudgetIds = SmallVec<[Id; 2]>;

/// Keeps each lock on a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Padded(Mutex<Shard>);

pub struct Counters {
    shards: Box<[Padded]>,
    capacity: AtomicUsize,
    len: AtomicUsize,
    /// Until when some caller's requests may be counted in a wider budget.
    widened_until: AtomicU64,
}

impl Counters {
    pub fn new() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Padded::default()).collect(),
            capacity: usize::MAX.into(),
            len: 0.into(),
            widened_until: 0.into(),
        }
    }

    /// Charges every window or none, and fills in the statuses.
    pub fn charge(&self, charges: &mut [Charge], now: Duration) -> BudgetIds {
        let now = now.as_nanos() as u64;
        if let [charge] = charges {
            let id = self.budget_id(charge, now);
            let mut shard = self.shard(id);
            let budget = self.budget(&mut shard, id);
            let admitted = has_room(budget, charge, now) && take_token(budget, charge, now);
            settle(budget, charge, now, admitted);
            return smallvec![id];
        }

        let ids: BudgetIds = charges.iter().map(|charge| self.budget_id(charge, now)).collect();
        // Locks are always taken in the same order, so two requests cannot wait for each other.
        let mut order: SmallVec<[usize; 4]> = ids.iter().copied().map(shard_of).collect();
        order.sort_unstable();
        order.dedup();
        let mut locks: SmallVec<[_; 4]> = order.iter().map(|&shard| self.shards[shard].0.lock()).collect();
        let mut for_all = |step: &dyn Fn(&mut Budget, &mut Charge) -> bool| {
            charges.iter_mut().zip(&ids).fold(true, |all, (charge, &id)| {
                let shard = &mut locks[order.partition_point(|&shard| shard < shard_of(id))];
                step(self.budget(shard, id), charge) && all
            })
        };
        // Checking a bucket takes its token, so buckets are checked last.
        let admitted = for_all(&|budget, charge| has_room(budget, charge, now))
            && for_all(&|budget, charge| take_token(budget, charge, now));
        for_all(&|budget, charge| {
            settle(budget, charge, now, admitted);
            true
        });
        ids
    }

    /// Undoes a `charge` that admitted a request at `charged`.
    pub fn refund(&self, charges: &mut [Charge], ids: &BudgetIds, charged: Duration) {
        let charged = charged.as_nanos() as u64;
        for (charge, &id) in charges.iter_mut().zip(ids) {
            if let Some(budget) = self.shard(id).budgets.get_mut(&id) {
                charge.windows.iter().for_each(|&rate| budget.window(rate).refund(rate, charged));
                charge.allowance.burst.into_iter().for_each(|quota| budget.return_token(quota));
            }
            charge.statuses.iter_mut().for_each(|status| status.remaining += 1);
        }
    }

    /// Remembers the shared windows that the statuses show to be used up, so that the fleet need not be asked.
    pub fn note_full(&self, charges: &[Charge], ids: &BudgetIds, now: Duration) {
        for (charge, &id) in charges.iter().zip(ids).filter(|(charge, _)| charge.throttle.shared) {
            for (&rate, status) in charge.windows.iter().zip(&charge.statuses) {
                // Not for a wider budget: it is shared with callers who may still have room.
                if status.remaining == 0
                    && id == id_of(charge.throttle, &charge.caller)
                    && let Some(budget) = self.shard(id).budgets.get_mut(&id)
                {
                    budget.note_full(rate, (now + status.reset).as_nanos() as u64);
                }
            }
        }
    }

    pub fn set_capacity(&self, callers: usize) {
        self.capacity.store(callers, Relaxed);
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub fn sweep(&self, shard: usize, now: Duration) {
        // A worker reads the clock before it takes the lock, so its time may be a little behind.
        let now = now.saturating_sub(Duration::from_secs(1)).as_nanos() as u64;
        let Shard { budgets, busy_until } = &mut *self.shards[shard].0.lock();
        if now < *busy_until {
            return;
        }
        let before = budgets.len();
        budgets.retain(|_, budget| budget.idle_from > now);
        *busy_until = budgets.values().map(|budget| budget.idle_from).min().unwrap_or(0);
        self.len.fetch_sub(before - budgets.len(), Relaxed);
        if budgets.len() < budgets.capacity() / 8 {
            budgets.shrink_to_fit();
        }
    }

    /// The budget that a charge goes to: the caller's own, unless there is no room for it.
    fn budget_id(&self, charge: &Charge, now: u64) -> Id {
        let own = id_of(charge.throttle, &charge.caller);
        if self.has_room_for(KeyKind::ClientChosen) && self.widened_until.load(Relaxed) <= now {
            return own;
        }
        let keys = std::iter::successors(Some(charge.caller.clone()), CallerKey::wider);
        let mut choices = keys.map(|key| (id_of(charge.throttle, &key), key.kind));
        let tracked = |id: Id| self.shard(id).budgets.contains_key(&id);
        let id = choices.find(|&(id, kind)| self.has_room_for(kind) || tracked(id)).map_or(own, |(id, _)| id);
        if id != own {
            let longest = charge.allowance.rates.last().map_or(0, |rate| rate.period.as_nanos() as u64);
            self.widened_until.fetch_max(now + longest, Relaxed);
        }
        // The caller may have been counted in a wider budget so far, and must not start afresh.
        if !tracked(id)
            && let Some(used) =
                choices.find_map(|(wider, _)| self.shard(wider).budgets.get(&wider).map(|budget| budget.fork()))
        {
            self.budget_or(&mut self.shard(id), id, || used);
        }
        id
    }

    /// Keys that are easy to make up stop getting room first, which leaves some for signed-in users.
    fn has_room_for(&self, kind: KeyKind) -> bool {
        let sixteenths = match kind {
            KeyKind::ClientChosen | KeyKind::Address => 10,
            KeyKind::Network => 11,
            KeyKind::WideNetwork => 12,
            KeyKind::Verified => 16,
            KeyKind::Everyone => return true,
        };
        self.len() < (self.capacity.load(Relaxed) / 16) * sixteenths
    }

    fn shard(&self, id: Id) -> MutexGuard<'_, Shard> {
        self.shards[shard_of(id)].0.lock()
    }

    fn budget<'a>(&self, shard: &'a mut Shard, id: Id) -> &'a mut Budget {
        self.budget_or(shard, id, Budget::default)
    }

    fn budget_or<'a>(&self, shard: &'a mut Shard, id: Id, new: impl FnOnce() -> Budget) -> &'a mut Budget {
        shard.budgets.entry(id).or_insert_with(|| {
            shard.busy_until = 0;
            self.len.fetch_add(1, Relaxed);
            Box::new(new())
        })
    }
}

fn id_of(throttle: &Throttle, caller: &CallerKey) -> Id {
    throttle.digest ^ caller.digest()
}

fn shard_of(id: Id) -> usize {
    id.among(SHARDS)
}

fn has_room(budget: &mut Budget, charge: &Charge, now: u64) -> bool {
    let full = charge.windows.iter().filter(|&&rate| !budget.window(rate).has_room(rate, now));
    full.count() == 0
}

fn take_token(budget: &mut Budget, charge: &mut Charge, now: u64) -> bool {
    let Some(quota) = charge.allowance.burst else { return true };
    let status = budget.take_token(quota, now);
    charge.statuses.push(status);
    !status.refused
}

fn settle(budget: &mut Budget, charge: &mut Charge, now: u64, admitted: bool) {
    // Another bucket has refused the request.
    if let (Some(quota), [status], false) = (charge.allowance.burst, &mut charge.statuses[..], admitted)
        && !status.refused
    {
        budget.return_token(quota);
        status.remaining += 1;
    }
    for &rate in charge.windows.iter() {
        if admitted {
            budget.admit(rate, now);
        }
        charge.statuses.push(budget.window(rate).status(rate, now, admitted));
    }
}
