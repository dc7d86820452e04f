//! The token cache.
//!
//! moka owns the entries and bounds their bytes. Every read of it is recorded in a queue that all workers
//! share, so each worker first looks in a table of its own: see [`local_cache`].

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::quality::RandomState;
use moka::policy::EvictionPolicy;

use super::local_cache;
use super::principal::Principal;
use super::source::CredentialSource;
use crate::clock::{Now, unix_time};
use crate::config::Size;
use crate::observe::metrics;
use crate::observe::supervisor::supervise;

const LONGEST_STAY: Duration = Duration::from_secs(3600);

/// Entries are found by a keyed hash, and then compared with the whole token.
pub struct TokenCache {
    entries: moka::sync::Cache<u64, Arc<Principal>, foldhash::fast::RandomState>,
    hasher: RandomState,
}

pub enum Lookup {
    Hit(Arc<Principal>),
    /// With the entry that is out of date, if there is one.
    Miss(Option<Arc<Principal>>),
}

impl TokenCache {
    pub fn new(size: Size) -> Self {
        let entries = moka::sync::Cache::builder()
            .max_capacity(size.0)
            .weigher(|_, caller: &Arc<Principal>| caller.weight().try_into().unwrap_or(u32::MAX))
            // The default policy turns away a new token until it has been verified often.
            .eviction_policy(EvictionPolicy::lru())
            .expire_after(WithToken)
            .build_with_hasher(Default::default());
        Self { entries, hasher: RandomState::default() }
    }

    /// What a verdict at `source` is cached under. A password is trusted only from the address that showed it,
    /// so that the cache does not check other people's guesses for them.
    pub fn namespace(&self, source: &CredentialSource, client: IpAddr) -> u64 {
        if source.takes_passwords { self.hasher.hash_one((source.id, client)) } else { source.id }
    }

    pub fn get(&self, namespace: u64, token: &[u8], now: Now) -> Lookup {
        let hash = self.hash(namespace, token);
        let is_it = |caller: &Arc<Principal>| caller.namespace == namespace && *caller.token == *token;
        if let Some(caller) = local_cache::get(hash).filter(|caller| is_it(caller) && caller.is_current(now)) {
            return Lookup::Hit(caller);
        }
        let Some(caller) = self.entries.get(&hash).filter(is_it) else { return Lookup::Miss(None) };
        local_cache::insert(hash, &caller, self.entries.entry_count() as usize);
        if caller.is_current(now) { Lookup::Hit(caller) } else { Lookup::Miss(Some(caller)) }
    }

    /// moka evicts only as it is used, and hits seldom reach it.
    pub fn maintain(&self) -> impl Future<Output = ()> + use<> {
        let entries = self.entries.clone();
        supervise("token cache upkeep", move || {
            let entries = entries.clone();
            let tokens = metrics::gauge("token_cache_entries", "Tokens in the cache", &[]);
            let bytes = metrics::gauge("token_cache_bytes", "Estimated size of the token cache", &[]);
            async move {
                loop {
                    entries.run_pending_tasks();
                    tokens.set(entries.entry_count() as i64);
                    bytes.set(entries.weighted_size() as i64);
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        })
    }

    pub fn sample(&self) -> impl Iterator<Item = Arc<Principal>> {
        self.entries.iter().map(|(_, caller)| caller).take(1000)
    }

    pub fn insert(&self, caller: Arc<Principal>) {
        self.entries.insert(self.hash(caller.namespace, &caller.token), caller);
    }

    pub fn hash(&self, namespace: u64, token: &[u8]) -> u64 {
        self.hasher.hash_one((namespace, token))
    }
}

/// Frees an entry's memory when its token expires. Refusing the token does not depend on this.
struct WithToken;

impl moka::Expiry<u64, Arc<Principal>> for WithToken {
    fn expire_after_create(&self, _: &u64, caller: &Arc<Principal>, _: Instant) -> Option<Duration> {
        let left = (caller.validity.until - unix_time()).clamp(0.0, LONGEST_STAY.as_secs_f64());
        Duration::try_from_secs_f64(left).ok()
    }
}
