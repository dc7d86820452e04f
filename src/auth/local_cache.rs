//! A worker's own table of the cached callers that it has seen.
//!
//! It holds only weak references, so an entry ends when the shared cache drops it.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use super::principal::Principal;

/// The table grows with the cache.
const SETS: RangeInclusive<usize> = 1 << 11..=1 << 17;

/// The callers whose hashes meet here, the newest first. It fills one cache line.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Set([(u64, Weak<Principal>); 4]);

thread_local! {
    static TABLE: RefCell<Box<[Set]>> = RefCell::new(vec![Set::default(); *SETS.start()].into());
}

pub fn get(hash: u64) -> Option<Arc<Principal>> {
    TABLE.with_borrow(|sets| sets[index(hash, sets)].0.iter().find(|(known, _)| *known == hash)?.1.upgrade())
}

/// `cached` is the number of callers in the shared cache.
pub fn insert(hash: u64, caller: &Arc<Principal>, cached: usize) {
    TABLE.with_borrow_mut(|sets| {
        let wanted = (cached - cached / 3).next_power_of_two().min(*SETS.end());
        if sets.len() < wanted {
            // It fills again from the shared cache.
            *sets = vec![Set::default(); wanted].into();
        }
        let Set(entries) = &mut sets[index(hash, sets)];
        // A weak reference keeps the caller's own bytes allocated.
        for entry in entries.iter_mut().filter(|(known, weak)| *known == hash || weak.strong_count() == 0) {
            *entry = Default::default();
        }
        let spare = entries.iter().position(|(_, weak)| weak.strong_count() == 0).unwrap_or(entries.len() - 1);
        entries[..=spare].rotate_right(1);
        entries[0] = (hash, Arc::downgrade(caller));
    });
}

fn index(hash: u64, sets: &[Set]) -> usize {
    hash as usize & (sets.len() - 1)
}
