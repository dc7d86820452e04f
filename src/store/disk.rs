//! The records on disk: one SQLite file.
//!
//! It has a rollback journal, not a write-ahead log. Every commit is then in the one file, where damage shows;
//! SQLite reads a damaged log as a shorter one.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::marker::PhantomData;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sqlx::sqlite::{SqliteConnectOptions, SqliteRow, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, QueryBuilder, Row, SqliteConnection};

use super::View;
use super::record::{Entry, Id, Record, Stamp, log_name};
use crate::random;

const FORMAT: i32 = 1;
const APPLICATION: i32 = i32::from_be_bytes(*b"Toll");

/// Keeps a statement under SQLite's limit on parameters.
const ROWS_PER_INSERT: usize = 500;

pub struct Disk<E> {
    entry: PhantomData<E>,
    path: PathBuf,
    read_only: bool,
    /// None until the file exists.
    connection: Option<SqliteConnection>,
    /// The last `seq` that the index has been given.
    loaded: i64,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("it is damaged ({0}); restore it from a backup, or move it away to start without its revocations")]
    Damaged(String),
    #[error("a newer release wrote it (format {0}; this one reads {FORMAT}); run that release")]
    Newer(i32),
    #[error("{0}")]
    Failed(String),
}

/// Which records in force to list.
#[derive(Debug, Default)]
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
}

impl<E: Entry> Disk<E> {
    pub fn new(data_dir: &Path, read_only: bool) -> Self {
        Self {
            entry: PhantomData,
            path: data_dir.join(log_name::<E>()).with_extension("db"),
            read_only,
            connection: None,
            loaded: 0,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Gives the index what is new since the last call, and tells whether the index lacked any of it.
    pub async fn load(&mut self, index: &impl View<Entry = E>) -> Result<bool, StoreError> {
        let loaded = self.loaded;
        let Some(connection) = self.existing().await? else { return Ok(false) };
        let last = last_seq(connection).await?;
        if loaded == 0 {
            let count: i64 = sqlx::query_scalar("SELECT count(*) FROM records").fetch_one(&mut *connection).await?;
            index.reserve(count as usize);
        }
        let mut changed = false;
        let query = sqlx::query("SELECT id, stamp, expires, target, checksum FROM records WHERE seq > ?");
        let mut rows = query.bind(loaded).fetch(&mut *connection);
        while let Some(row) = rows.try_next().await? {
            let record = record(&row)?;
            if row.try_get::<i64, _>(4)? != checksum(record.id, record.stamp) {
                return Err(StoreError::Damaged("a record does not match its checksum".to_owned()));
            }
            changed |= index.apply(&record);
        }
        drop(rows);
        self.loaded = last;
        Ok(changed)
    }

    /// Merges the records in, and returns the stamp that each had before.
    pub async fn save(&mut self, records: &[Record<E>]) -> Result<Vec<Option<Stamp>>, StoreError> {
        let mut transaction = self.created().await?.begin_with("BEGIN IMMEDIATE").await?;
        let mut before = Vec::new();
        for record in records {
            let held = sqlx::query_scalar("SELECT stamp FROM records WHERE id = ?").bind(&record.id.0[..]);
            before.push(held.fetch_optional(&mut *transaction).await?.map(Stamp));
            merge(&mut transaction, std::slice::from_ref(record)).await?;
        }
        transaction.commit().await?;
        Ok(before)
    }

    /// Saves records from Redis together with the progress that they stand for, and returns the progress as saved.
    pub async fn save_pulled(
        &mut self,
        records: &[Record<E>],
        prefix: &str,
        progress: &Progress,
    ) -> Result<Progress, StoreError> {
        let mut transaction = self.created().await?.begin_with("BEGIN IMMEDIATE").await?;
        let mut progress = progress.clone();
        let all_pushed = last_seq(&mut transaction).await? <= progress.pushed;
        merge(&mut transaction, records).await?;
        if all_pushed {
            // Redis need not be told what it has just said.
            progress.pushed = last_seq(&mut transaction).await?;
        }
        let replace = sqlx::query("REPLACE INTO fleets VALUES (?, ?)").bind(prefix);
        replace.bind(serde_json::to_string(&progress)?).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(progress)
    }

    pub async fn progress(&mut self, prefix: &str) -> Result<Progress, StoreError> {
        let Some(connection) = self.existing().await? else { return Ok(Progress::default()) };
        let query = sqlx::query_scalar("SELECT progress FROM fleets WHERE prefix = ?").bind(prefix);
        let saved: Option<String> = query.fetch_optional(connection).await?;
        Ok(saved.map(|text| serde_json::from_str(&text)).transpose()?.unwrap_or_default())
    }

    pub async fn find(&mut self, id: Id) -> Result<Option<Record<E>>, StoreError> {
        let Some(connection) = self.existing().await? else { return Ok(None) };
        let query = sqlx::query("SELECT id, stamp, expires, target FROM records WHERE id = ?").bind(&id.0[..]);
        query.fetch_optional(connection).await?.as_ref().map(record).transpose()
    }

    /// Records with their positions, oldest change first.
    pub async fn page(&mut self, filter: &Filter, with_lifted: bool) -> Result<Vec<(i64, Record<E>)>, StoreError> {
        let Some(connection) = self.existing().await? else { return Ok(Vec::new()) };
        let query = sqlx::query(
            "SELECT id, stamp, expires, target, seq FROM records
             WHERE seq > ?1 AND (?2 OR stamp & 1)
               AND (?3 IS NULL OR target ->> 'issuer' = ?3)
               AND (?4 = '[]' OR target ->> 'user' IN (SELECT value FROM json_each(?4)))
             ORDER BY seq LIMIT ?5",
        );
        let query =
            query.bind(filter.after).bind(with_lifted).bind(&filter.issuer).bind(serde_json::to_string(&filter.users)?);
        let rows = query.bind(filter.limit as i64).fetch_all(connection).await?;
        rows.iter().map(|row| Ok((row.try_get(4)?, record(row)?))).collect()
    }

    /// Drops some of the records that expired before `now`; few enough that other writes do not wait long.
    pub async fn sweep(&mut self, now: i64, index: &impl View<Entry = E>) -> Result<(), StoreError> {
        let Some(connection) = self.existing().await? else { return Ok(()) };
        // A DELETE that finds nothing would still fail on a read-only disk.
        let due = sqlx::query("SELECT 1 FROM records WHERE expires < ? LIMIT 1").bind(now);
        if due.fetch_optional(&mut *connection).await?.is_none() {
            return Ok(());
        }
        let delete = sqlx::query(
            "DELETE FROM records WHERE seq IN (SELECT seq FROM records WHERE expires < ? LIMIT 5000) RETURNING id, stamp",
        );
        for row in delete.bind(now).fetch_all(connection).await? {
            let (id, stamp) = id_and_stamp(&row)?;
            index.forget(id, stamp);
        }
        index.publish();
        Ok(())
    }

    async fn existing(&mut self) -> Result<Option<&mut SqliteConnection>, StoreError> {
        if self.connection.is_none() && is_present(&self.path)? {
            let mut connection = options(&self.path).read_only(self.read_only).connect().await?;
            verify(&mut connection).await?;
            self.connection = Some(connection);
        }
        Ok(self.connection.as_mut())
    }

    async fn created(&mut self) -> Result<&mut SqliteConnection, StoreError> {
        if self.existing().await?.is_none() {
            create(&self.path).await?;
        }
        self.existing().await?.ok_or_else(|| StoreError::Failed("it was removed".to_owned()))
    }
}

fn options(path: &Path) -> SqliteConnectOptions {
    let options = SqliteConnectOptions::new().filename(path).synchronous(SqliteSynchronous::Extra);
    options.row_buffer_size(4096).disable_statement_logging()
}

/// A link to nowhere is a store that is missing, not one that was never made.
fn is_present(path: &Path) -> io::Result<bool> {
    match fs::symlink_metadata(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(false),
        found => found.map(|_| true),
    }
}

/// Builds the file under another name, so that a crash never leaves a store that is half made.
async fn create(path: &Path) -> Result<(), StoreError> {
    let directory = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let draft = path.with_extension(format!("new-{}", random::hex::<16>()));
    let built = async {
        let options = options(&draft).create_if_missing(true);
        let options =
            options.pragma("application_id", APPLICATION.to_string()).pragma("user_version", FORMAT.to_string());
        let mut connection = options.connect().await?;
        sqlx::query(include_str!("schema.sql")).execute(&mut connection).await?;
        connection.close().await?;
        // Unlike a rename, a link cannot replace a store that another process has just made.
        match fs::hard_link(&draft, path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Ok(fs::rename(&draft, path)?),
            _ => Ok::<_, StoreError>(()),
        }
    }
    .await;
    let _ = fs::remove_file(&draft);
    built?;
    // The directory may be new too. Its parent need not be ours to read.
    let _ = File::open(directory.join("..")).and_then(|parent| parent.sync_all());
    Ok(File::open(directory.join("."))?.sync_all()?)
}

async fn verify(connection: &mut SqliteConnection) -> Result<(), StoreError> {
    let application: i32 = sqlx::query_scalar("PRAGMA application_id").fetch_one(&mut *connection).await?;
    let format: i32 = sqlx::query_scalar("PRAGMA user_version").fetch_one(&mut *connection).await?;
    match (application, format) {
        (APPLICATION, FORMAT) => {}
        (APPLICATION, newer) if newer > FORMAT => return Err(StoreError::Newer(newer)),
        _ => return Err(StoreError::Damaged("it is empty, or not a revocation store".to_owned())),
    }
    let verdict: String = sqlx::query_scalar("PRAGMA quick_check(1)").fetch_one(connection).await?;
    if verdict == "ok" {
        Ok(())
    } else {
        Err(StoreError::Damaged(verdict.lines().last().unwrap_or_default().to_owned()))
    }
}

async fn merge<E: Entry>(connection: &mut SqliteConnection, records: &[Record<E>]) -> Result<(), StoreError> {
    for records in records.chunks(ROWS_PER_INSERT) {
        let mut insert = QueryBuilder::new("INSERT INTO records (id, stamp, checksum, expires, target) ");
        insert.push_values(records, |mut row, Record { id, target, stamp, expires }| {
            row.push_bind(&id.0[..]).push_bind(stamp.0).push_bind(checksum(*id, *stamp));
            row.push_bind(expires).push_bind(target.to_json());
        });
        insert.push(
            " ON CONFLICT (id) DO UPDATE SET
                seq = excluded.seq,
                checksum = iif(excluded.stamp > stamp, excluded.checksum, checksum),
                stamp = max(stamp, excluded.stamp),
                expires = max(expires, excluded.expires)
              WHERE excluded.stamp > stamp OR excluded.expires > expires",
        );
        insert.build().persistent(records.len() == 1).execute(&mut *connection).await?;
    }
    Ok(())
}

async fn last_seq(connection: &mut SqliteConnection) -> Result<i64, StoreError> {
    Ok(sqlx::query_scalar("SELECT coalesce(max(seq), 0) FROM records").fetch_one(connection).await?)
}

fn record<E: Entry>(row: &SqliteRow) -> Result<Record<E>, StoreError> {
    let (id, stamp) = id_and_stamp(row)?;
    Ok(Record { id, stamp, expires: row.try_get(2)?, target: serde_json::from_str(row.try_get(3)?)? })
}

fn id_and_stamp(row: &SqliteRow) -> Result<(Id, Stamp), StoreError> {
    let id =
        row.try_get::<&[u8], _>(0)?.try_into().map_err(|_| StoreError::Damaged("an id is cut short".to_owned()))?;
    Ok((Id(id), Stamp(row.try_get(1)?)))
}

fn checksum(id: Id, stamp: Stamp) -> i64 {
    let id = u128::from_be_bytes(id.0);
    ((id >> 64) as i64).wrapping_mul(31).wrapping_add(id as i64).wrapping_mul(31).wrapping_add(stamp.0)
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        const CORRUPT: u32 = 11;
        const NOT_A_DATABASE: u32 = 26;
        match error {
            sqlx::Error::Database(error) => match error.code().and_then(|code| code.parse::<u32>().ok()) {
                Some(code) if matches!(code & 0xff, CORRUPT | NOT_A_DATABASE) => Self::Damaged(error.message().into()),
                _ => Self::Failed(error.message().into()),
            },
            sqlx::Error::ColumnDecode { source, .. } => Self::Damaged(source.to_string()),
            other => Self::Failed(other.to_string()),
        }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<serde_json::Error> for StoreError {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}
