//! A library's blacklist, held whole in memory.
//!
//! Rows are grouped into pages by their ids. One query sums up every page, and only those that differ are read, so a
//! new row never waits for the whole table to be read again. A restored table can have other tokens under the same ids,
//! which no sum shows, so each round also compares two pages row by row.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use uuid::Uuid;

use super::sql::{BlacklistQuery, Database, DatabaseError, FileId, RowSummary};
use crate::digest::{Fingerprint, fingerprint};
use crate::identity::{Claims, id_text};
use crate::preset::{BlacklistTables, TYPE_CLAIM};

/// How many pages that only seem to have lost rows are read before the users are.
const PROMPT_PAGES: usize = 2;

pub struct Blacklist {
    tables: &'static BlacklistTables,
    /// How many rows list each token id and each whole token.
    listed: RwLock<HashMap<Fingerprint, u32>>,
    /// Rises after each change to `listed`.
    version: AtomicU64,
    read: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    by_number: BTreeMap<i64, Page>,
    file: Option<FileId>,
    /// The older page that was compared last.
    compared: i64,
}

#[derive(Default)]
struct Page {
    summary: RowSummary,
    names: Box<[Fingerprint]>,
    /// To be read again, even if its summary is unchanged.
    is_suspect: bool,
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
        let is_listed = self.names.iter().flatten().any(|name| listed.contains_key(name));
        if !is_listed {
            self.cleared_in.store(version, Ordering::Relaxed);
        }
        is_listed
    }
}

impl Blacklist {
    pub fn new(tables: &'static BlacklistTables) -> Self {
        Self { tables, listed: RwLock::default(), version: AtomicU64::new(1), read: Mutex::default() }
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

    /// Reads the pages that have gained rows, and returns the other changed ones, for [`Self::read_page`]; newest first.
    /// It costs at most three queries when nothing has changed. Rows are kept whatever their expiry, as the libraries keep them.
    pub async fn update(&self, database: &Database, query: &BlacklistQuery) -> Result<Vec<i64>, DatabaseError> {
        let file = database.file();
        let table = query.summaries(database).await?;
        let (mut grown, mut shrunk, mut gone, mut unchanged) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let samples = {
            let mut read = self.read.lock();
            if std::mem::replace(&mut read.file, file) != file {
                // Another file may have other tokens under the same ids.
                read.by_number.values_mut().for_each(|page| page.summary = RowSummary::default());
            }
            gone.extend(read.by_number.keys().filter(|number| !table.contains_key(number)));
            for (number, now) in table.into_iter().rev() {
                match read.by_number.get(&number).map(|page| page.summary) {
                    Some(known) if known == now => unchanged.push(number),
                    Some(known) if now.count < known.count && now.last <= known.last => shrunk.push(number),
                    _ => grown.push(number),
                }
            }
            read.samples(&unchanged)
        };
        // The newest of these may hide a row that was committed out of the order of its id.
        let mut later = shrunk.split_off(PROMPT_PAGES.min(shrunk.len()));
        for number in grown.into_iter().chain(shrunk).chain(samples) {
            self.read_page(database, query, number).await?;
        }
        gone.into_iter().for_each(|number| self.replace(number, None));
        let read = self.read.lock();
        later.extend(unchanged.iter().filter(|number| read.by_number.get(number).is_some_and(|page| page.is_suspect)));
        Ok(later)
    }

    pub async fn read_page(
        &self,
        database: &Database,
        query: &BlacklistQuery,
        number: i64,
    ) -> Result<(), DatabaseError> {
        let mut names = Vec::new();
        let summary = query.read(database, number, |text| names.push(name_of(text.as_bytes()))).await?;
        let page = Page { summary, names: names.into(), is_suspect: false };
        if self.read.lock().compare(number, &page) {
            self.replace(number, Some(page));
        }
        Ok(())
    }

    fn replace(&self, number: i64, page: Option<Page>) {
        let (mut read, mut listed) = (self.read.lock(), self.listed.write());
        for name in page.iter().flat_map(|page| &page.names) {
            *listed.entry(*name).or_default() += 1;
        }
        for name in read.by_number.remove(&number).unwrap_or_default().names {
            match listed.get_mut(&name) {
                Some(rows @ 2..) => *rows -= 1,
                _ => _ = listed.remove(&name),
            }
        }
        read.by_number.extend(page.map(|page| (number, page)));
        self.version.fetch_add(1, Ordering::Release);
    }
}

impl Pages {
    /// The first of `unchanged`, which is the newest, and each of the others in turn.
    fn samples(&mut self, unchanged: &[i64]) -> Vec<i64> {
        let Some((&newest, older)) = unchanged.split_first() else { return Vec::new() };
        let next = older.iter().find(|number| **number < self.compared).or(older.first()).copied();
        self.compared = next.unwrap_or_default();
        [newest].into_iter().chain(next).collect()
    }

    /// Whether `fresh` differs from the page in memory. Other tokens under the same ids make every page suspect.
    fn compare(&mut self, number: i64, fresh: &Page) -> bool {
        let Some(known) = self.by_number.get_mut(&number).filter(|it| it.summary == fresh.summary) else { return true };
        let (differs, was_suspect) = (known.names != fresh.names, std::mem::take(&mut known.is_suspect));
        if differs && !was_suspect {
            self.by_number.values_mut().for_each(|page| page.is_suspect = true);
        }
        differs
    }
}

/// A UUID is the same with and without hyphens, and a token with and without padding.
fn name_of(text: &[u8]) -> Fingerprint {
    let unpadded = text.iter().rposition(|&byte| byte != b'=').map_or(text, |last| &text[..=last]);
    Uuid::try_parse_ascii(text).map_or_else(|_| fingerprint(unpadded), |uuid| fingerprint(uuid.as_bytes()))
}
