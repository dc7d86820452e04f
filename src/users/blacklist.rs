//! A library's blacklist, held whole in memory.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use uuid::Uuid;

use super::sql::{BlacklistQuery, Database, DatabaseError, RowSummary};
use crate::digest::{Fingerprint, fingerprint};
use crate::identity::{Claims, id_text};
use crate::preset::{BlacklistTables, TYPE_CLAIM};

pub struct Blacklist {
    tables: &'static BlacklistTables,
    /// Of token ids and of whole tokens.
    listed: RwLock<HashSet<Fingerprint>>,
    /// Rises after each change to `listed`.
    version: AtomicU64,
    rows_read: Mutex<RowSummary>,
}

/// Tells whether one token is blacklisted, without a look-up while the list is unchanged.
pub struct BlacklistCheck {
    blacklist: Arc<Blacklist>,
    names: [Option<Fingerprint>; 2],
    /// The last version that did not list the token.
    cleared_in: AtomicU64,
}

impl BlacklistCheck {
    pub fn is_listed(&self) -> bool {
        let version = self.blacklist.version.load(Ordering::Acquire);
        self.cleared_in.load(Ordering::Relaxed) != version && self.look_again(version)
    }

    #[cold]
    fn look_again(&self, version: u64) -> bool {
        let listed = self.blacklist.listed.read();
        let is_listed = self.names.iter().flatten().any(|name| listed.contains(name));
        if !is_listed {
            self.cleared_in.store(version, Ordering::Relaxed);
        }
        is_listed
    }
}

impl Blacklist {
    pub fn new(tables: &'static BlacklistTables) -> Self {
        Self { tables, listed: RwLock::default(), version: AtomicU64::new(1), rows_read: Mutex::default() }
    }

    pub fn blacklist_check_for(self: &Arc<Self>, token: &[u8], claims: &Claims) -> Option<BlacklistCheck> {
        let token_type = claims.get(TYPE_CLAIM).and_then(|value| value.as_str());
        if token_type.is_some() && token_type == self.tables.exempt_type {
            return None;
        }
        let id = self.tables.id_claims.iter().find_map(|name| id_text(claims.get(*name)?));
        let names = [id.map(|id| name_of(id.as_bytes())), self.tables.token_column.map(|_| name_of(token))];
        Some(BlacklistCheck { blacklist: self.clone(), names, cleared_in: AtomicU64::new(0) })
    }

    /// Costs one query when nothing has changed. Rows are kept whatever their expiry, as the libraries keep them.
    pub async fn update(&self, database: &Database, query: &BlacklistQuery) -> Result<(), DatabaseError> {
        let known = *self.rows_read.lock();
        let table = query.summary(database).await?;
        if table == known {
            return Ok(());
        }
        let mut added = Vec::new();
        let mut read = query.read(database, known, table.last, |text| added.push(name_of(text.as_bytes()))).await?;
        self.listed.write().extend(added);
        self.version.fetch_add(1, Ordering::Release);
        if read != table {
            // Rows were deleted, or were committed out of the order of their ids.
            let mut all = HashSet::new();
            let keep = |text: &str| _ = all.insert(name_of(text.as_bytes()));
            read = query.read(database, RowSummary::default(), table.last, keep).await?;
            std::mem::swap(&mut *self.listed.write(), &mut all);
            self.version.fetch_add(1, Ordering::Release);
        }
        *self.rows_read.lock() = read;
        Ok(())
    }
}

/// A UUID is the same with and without hyphens, and a token with and without padding.
fn name_of(text: &[u8]) -> Fingerprint {
    let unpadded = text.iter().rposition(|&byte| byte != b'=').map_or(text, |last| &text[..=last]);
    Uuid::try_parse_ascii(text).map_or_else(|_| fingerprint(unpadded), |uuid| fingerprint(uuid.as_bytes()))
}
