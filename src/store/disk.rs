//! Keeps one log's file and its view in step. Every method blocks.
//!
//! Another process may write to the file, and an operator may remove, replace or repair it. So each operation opens it
//! anew, and begins by giving the view what is new in it.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, TransactionBehavior, params};
use serde::{Deserialize, Serialize};

use super::View;
use super::backup::Backup;
use super::file::{self, StoreError};
use super::record::{Entry, Id, Record, Stamp, log_name};
use super::rows::{self, Placed};
use crate::clock;

/// How many records upkeep changes at once; few enough that other writes do not wait long.
const UPKEEP_BATCH: u32 = 5000;
/// An expired record stays this long on disk, so that a second process sees it expire too.
const LINGER_SECONDS: i64 = 5;

pub struct Disk<V: View> {
    path: PathBuf,
    read_only: bool,
    view: Arc<V>,
    /// The file that was last read. Its records can be saved from here after its name has gone to another.
    held: Option<File>,
    backup: Backup<V::Entry>,
    /// The last `seq` that the view has been given, and the last record.
    loaded: i64,
    newest: Option<Placed<V::Entry>>,
    /// Rises each time that the file turns out to be another, whose positions mean other records.
    generation: u64,
}

/// Which records in force to list.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub issuer: Option<String>,
    /// Any of these. Empty for all users.
    pub users: Vec<Box<str>>,
    /// The position at which the last page ended.
    pub after: i64,
    pub limit: usize,
}

/// How far this store and Redis have got with each other.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Progress {
    /// Whether this node has ever held all that Redis did.
    pub caught_up: bool,
    /// The name under which Redis notes this node's last sync.
    pub visitor: String,
    /// Changes whenever Redis loses its data.
    pub epoch: String,
    /// The end of Redis's log at the last sync.
    pub head: i64,
    /// The position in that log up to which this store has everything.
    pub pulled: i64,
    /// The `seq` up to which Redis has everything.
    pub pushed: i64,
    /// Of the file that `pulled` and `pushed` are true of.
    #[serde(skip)]
    pub generation: u64,
}

impl<V: View> Disk<V> {
    /// Loads the whole file.
    pub fn open(data_dir: &Path, read_only: bool, view: Arc<V>) -> Result<Self, StoreError> {
        let (path, backup) = (Self::path(data_dir), Backup::new());
        let mut disk = Self { path, read_only, view, held: None, backup, loaded: 0, newest: None, generation: 0 };
        disk.current()?;
        Ok(disk)
    }

    pub fn path(data_dir: &Path) -> PathBuf {
        data_dir.join(log_name::<V::Entry>()).with_extension("db")
    }

    /// Puts changes made on this node on disk and then in the view. Returns the stamp that each record had before.
    pub fn save(&mut self, records: &[Record<V::Entry>]) -> Result<Vec<Option<Stamp>>, StoreError> {
        let before = self.change(|file, _| records.iter().map(|record| rows::merge(file, record)).collect())?;
        records.iter().for_each(|record| self.view.report(record));
        Ok(before)
    }

    /// Saves records from Redis together with the progress that they stand for, and returns the progress as saved.
    pub fn save_pulled(
        &mut self,
        records: &[Record<V::Entry>],
        prefix: &str,
        mut progress: Progress,
    ) -> Result<Progress, StoreError> {
        self.change(|file, generation| {
            let all_pushed = rows::last_seq(file)? <= progress.pushed;
            records.iter().try_for_each(|record| rows::merge(file, record).map(drop))?;
            if generation != progress.generation {
                return Ok(progress);
            }
            if all_pushed {
                // Redis need not be told what it has just said.
                progress.pushed = rows::last_seq(file)?;
            }
            file.execute("REPLACE INTO fleets VALUES (?, ?)", [prefix, &serde_json::to_string(&progress)?])?;
            Ok(progress)
        })
    }

    pub fn progress(&mut self, prefix: &str) -> Result<Progress, StoreError> {
        let sql = "SELECT progress FROM fleets WHERE prefix = ?";
        let read = |file: Connection| file.query_row(sql, [prefix], |row| row.get::<_, String>(0)).optional();
        let saved = self.current()?.map(read).transpose()?.flatten();
        let saved = saved.map(|text| serde_json::from_str(&text)).transpose()?;
        Ok(Progress { generation: self.generation, ..saved.unwrap_or_default() })
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The position of the latest change.
    pub fn end(&self) -> i64 {
        self.loaded
    }

    pub fn find(&mut self, id: Id) -> Result<Option<Record<V::Entry>>, StoreError> {
        let Some(file) = self.current()? else { return Ok(None) };
        Ok(rows::select(&file, "WHERE id = ?", [id.0])?.pop().map(|(_, record)| record))
    }

    /// Records with their positions, oldest change first.
    pub fn page(&mut self, filter: &Filter, with_withdrawn: bool) -> Result<Vec<Placed<V::Entry>>, StoreError> {
        let Some(file) = self.current()? else { return Ok(Vec::new()) };
        let rest = "WHERE seq > ?1 AND (?2 OR stamp & 1 AND expires >= ?6)
                      AND (?3 IS NULL OR target ->> 'issuer' = ?3)
                      AND (?4 = '[]' OR target ->> 'user' IN (SELECT value FROM json_each(?4)))
                    ORDER BY seq LIMIT ?5";
        let (users, now) = (serde_json::to_string(&filter.users)?, clock::unix_time() as i64);
        rows::select(&file, rest, params![filter.after, with_withdrawn, filter.issuer, users, filter.limit as i64, now])
    }

    /// Drops some of the records that expired before `now`, and gives digests to some that lack them.
    pub fn maintain(&mut self, now: i64) -> Result<(), StoreError> {
        let Some(file) = self.current()? else { return Ok(()) };
        let rest = "WHERE expires < ? ORDER BY expires LIMIT ?";
        let mut expired = rows::select::<V::Entry>(&file, rest, [now, UPKEEP_BATCH.into()])?;
        expired.iter().for_each(|(_, record)| self.view.forget(record.id, record.stamp));
        if !expired.is_empty() {
            self.view.publish();
        }
        expired.retain(|(_, record)| record.expires < now - LINGER_SECONDS);
        let lacks_digests = !file::has_digests(&file)?
            || file.prepare("SELECT 1 FROM records WHERE digest IS NULL LIMIT 1")?.exists([])?;
        drop(file);
        // A write that changes nothing would still fail on a read-only disk.
        if expired.is_empty() && !lacks_digests {
            return Ok(());
        }
        self.change(|file, _| {
            let mut delete = file.prepare("DELETE FROM records WHERE seq = ?")?;
            expired.iter().try_for_each(|(seq, _)| delete.execute([seq]).map(drop))?;
            rows::add_digests::<V::Entry>(file, UPKEEP_BATCH)
        })
    }

    /// The file, once the view has all that it holds. None if there has never been one.
    pub fn current(&mut self) -> Result<Option<Connection>, StoreError> {
        let mut file = match file::open(&self.path, self.read_only)? {
            Some(file) => file,
            None if self.held.is_some() => file::create(&self.path)?,
            None => return Ok(None),
        };
        let found = fs::metadata(&self.path)?;
        let is_held = |held: &File| held.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (found.dev(), found.ino()));
        let is_same_file = self.held.as_ref().is_some_and(is_held);
        let is_new = !is_same_file || !self.continues(&file)?;
        if is_new {
            file::check_structure(&file)?;
            if self.held.is_some() {
                self.take_over(&mut file, is_same_file)?;
            }
            // Closing a descriptor drops the process's locks on its file, and there are none now.
            self.held = Some(File::open(&self.path)?);
            (self.loaded, self.newest) = (0, None);
            self.view.reserve(file.query_row("SELECT count(*) FROM records", [], |row| row.get::<_, u32>(0))? as usize);
        }
        self.load(&file, !is_new)?;
        if !self.read_only
            && (is_new || self.backup.is_due())
            && let Err(error) = self.renew_backup(&mut file)
        {
            tracing::warn!("cannot keep a spare copy of {}: {error}", self.path.display());
        }
        Ok(Some(file))
    }

    fn renew_backup(&mut self, file: &mut Connection) -> Result<(), StoreError> {
        // From its first read on, the transaction keeps writers out.
        let reading = file.transaction()?;
        if self.continues(&reading)?
            && let Some(held) = &self.held
        {
            self.backup.renew(held, self.path.parent().unwrap_or(&self.path))?;
        }
        Ok(())
    }

    /// False if the file was overwritten in place with a backup or another store.
    fn continues(&self, file: &Connection) -> Result<bool, StoreError> {
        let Some((seq, newest)) = &self.newest else { return Ok(rows::last_seq(file)? >= self.loaded) };
        Ok(match rows::select::<V::Entry>(file, "WHERE id = ?", [newest.id.0])?.pop() {
            Some((now_at, now)) => {
                now_at >= *seq
                    && now.stamp >= newest.stamp
                    && (now_at > *seq) == ((now.stamp, now.expires) != (newest.stamp, newest.expires))
            }
            None => newest.expires < clock::unix_time() as i64 && rows::last_seq(file)? >= self.loaded,
        })
    }

    /// Adopts a file that has taken the place of the held one, and adds to it what can still be read of that.
    fn take_over(&mut self, file: &mut Connection, is_same_file: bool) -> Result<(), StoreError> {
        let transaction = file.transaction_with_behavior(TransactionBehavior::Immediate)?;
        file::add_digests(&transaction)?;
        // Its progress may be another node's.
        transaction.execute("DELETE FROM fleets", [])?;
        let copied = match self.held.as_ref().filter(|_| !is_same_file) {
            Some(held) => self.copy_records(held, &transaction),
            None => Err(StoreError::Damaged("it was overwritten".to_owned())),
        };
        let copied = match (copied, &self.backup.copy) {
            (Err(StoreError::Damaged(_)), Some(copy)) => self.copy_records(copy, &transaction),
            (copied, _) => copied,
        };
        self.backup.changes.iter().try_for_each(|record| restore(&transaction, record))?;
        let path = self.path.display();
        match copied {
            Ok(()) => tracing::warn!("{path} was removed or replaced; its records were added to the new file"),
            Err(StoreError::Damaged(cause)) => tracing::warn!(
                "{path} was replaced, and its former records cannot all be read ({cause}); those that the new file \
                 lacks hold until a restart, unless Redis has them"
            ),
            Err(error) => return Err(error),
        }
        transaction.commit()?;
        self.generation += 1;
        Ok(())
    }

    fn copy_records(&self, mut held: &File, into: &Connection) -> Result<(), StoreError> {
        // SQLite opens files by name only.
        let mut copy = tempfile::NamedTempFile::new_in(self.path.parent().unwrap_or(&self.path))?;
        held.rewind()?;
        io::copy(&mut held, copy.as_file_mut())?;
        let Some(old) = file::open(copy.path(), true)? else { return Ok(()) };
        rows::each::<V::Entry>(&old, "ORDER BY seq", [], |(_, record)| restore(into, &record))
    }

    /// `backs_up` is false for a whole file, which is copied instead.
    fn load(&mut self, file: &Connection, backs_up: bool) -> Result<(), StoreError> {
        let mut changed = false;
        let loaded = rows::each(file, "WHERE seq > ? ORDER BY seq", [self.loaded], |(seq, record)| {
            changed |= self.view.apply(&record);
            self.backup.changes.extend(backs_up.then(|| record.clone()));
            (self.loaded, self.newest) = (seq, Some((seq, record)));
            Ok(())
        });
        if changed {
            self.view.publish();
        }
        loaded
    }

    /// Runs `write` in a transaction, and then gives the view what it wrote.
    fn change<T>(&mut self, write: impl FnOnce(&Connection, u64) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let mut file = match self.current()? {
            Some(file) => file,
            None => {
                drop(file::create(&self.path)?);
                self.current()?.ok_or_else(|| StoreError::Failed("it was removed".to_owned()))?
            }
        };
        let transaction = file.transaction_with_behavior(TransactionBehavior::Immediate)?;
        file::add_digests(&transaction)?;
        let written = write(&transaction, self.generation)?;
        transaction.commit()?;
        self.load(&file, true)?;
        Ok(written)
    }
}

/// Merges a record of a former file, unless it has expired.
fn restore<E: Entry>(into: &Connection, record: &Record<E>) -> Result<(), StoreError> {
    if record.expires < clock::unix_time() as i64 { Ok(()) } else { rows::merge(into, record).map(drop) }
}
