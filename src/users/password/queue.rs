//! The queue for a password check. An address has one check under way at a time, so that a flood from one
//! address waits behind itself, and parallel guesses are each counted before the next is let in.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

const MAX_WAITING: usize = 1024;
const MAX_WAITING_PER_ADDRESS: usize = 128;

/// How long a check may wait for its turn, and again for its result.
pub const MAX_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct CheckQueue(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    total: usize,
    by_address: HashMap<IpAddr, (usize, Arc<AsyncMutex<()>>)>,
}

/// The next from the same address is let in when this is dropped.
pub struct QueuePermit {
    _lock: OwnedMutexGuard<()>,
    _slot: Slot,
}

struct Slot {
    waiting: Arc<Mutex<Waiting>>,
    address: IpAddr,
}

impl CheckQueue {
    /// None when the queue is full, or the wait times out.
    pub async fn acquire(&self, address: IpAddr) -> Option<QueuePermit> {
        let (slot, lock) = self.join(address)?;
        let lock = tokio::time::timeout(MAX_WAIT, lock.lock_owned()).await.ok()?;
        Some(QueuePermit { _lock: lock, _slot: slot })
    }

    fn join(&self, address: IpAddr) -> Option<(Slot, Arc<AsyncMutex<()>>)> {
        let Waiting { total, by_address } = &mut *self.0.lock();
        if *total == MAX_WAITING {
            return None;
        }
        let (count, lock) = by_address.entry(address).or_default();
        if *count == MAX_WAITING_PER_ADDRESS {
            return None;
        }
        *count += 1;
        *total += 1;
        Some((Slot { waiting: Arc::clone(&self.0), address }, Arc::clone(lock)))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let Waiting { total, by_address } = &mut *self.waiting.lock();
        *total -= 1;
        match by_address.get_mut(&self.address) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(by_address.remove(&self.address)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_fill_the_line_and_many_cannot_overfill_it() {
        let queue = CheckQueue::default();
        let join = |host| queue.join(IpAddr::from([10, 0, 0, host]));
        let flood: Vec<_> = (0..2 * MAX_WAITING).filter_map(|_| join(0)).collect();
        assert_eq!(flood.len(), MAX_WAITING_PER_ADDRESS);
        let others: Vec<_> = (1..=200).cycle().take(2 * MAX_WAITING).filter_map(join).collect();
        assert_eq!(flood.len() + others.len(), MAX_WAITING);

        drop((flood, others));
        let waiting = queue.0.lock();
        assert_eq!((waiting.total, waiting.by_address.len()), (0, 0));
    }
}
