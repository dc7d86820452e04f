//! Makes and opens a log's SQLite file.
//!
//! It has a rollback journal, not a write-ahead log. Every commit is then in the one file, where damage shows;
//! SQLite reads a damaged log as a shorter one.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::random;

const FORMAT: i32 = 1;
const APPLICATION: i32 = i32::from_be_bytes(*b"Toll");

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("it is damaged ({0}); restore it from a backup, or move it away to start without its records")]
    Damaged(String),
    #[error("a newer release wrote it (format {0}; this one reads {FORMAT}); run that release")]
    Newer(i32),
    #[error("{0}")]
    Failed(String),
}

/// None if there is no file.
pub fn open(path: &Path, read_only: bool) -> Result<Option<Connection>, StoreError> {
    // A link to nowhere is a store that is missing, not one that was never made.
    match fs::symlink_metadata(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        found => found?,
    };
    let flags = if read_only { OpenFlags::SQLITE_OPEN_READ_ONLY } else { OpenFlags::SQLITE_OPEN_READ_WRITE };
    let connection = connect(path, flags)?;
    let number = |name| connection.pragma_query_value(None, name, |row| row.get(0));
    match (number("application_id")?, number("user_version")?) {
        (APPLICATION, FORMAT) => Ok(Some(connection)),
        (APPLICATION, newer) if newer > FORMAT => Err(StoreError::Newer(newer)),
        _ => Err(StoreError::Damaged("it is empty, or not a store of Tollgate's".to_owned())),
    }
}

/// Builds the file under another name, so that a crash never leaves a store that is half made.
pub fn create(path: &Path) -> Result<Connection, StoreError> {
    let directory = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let draft = path.with_extension(format!("new-{}", random::hex::<16>()));
    let built = build(&draft).and_then(|()| {
        // Unlike a rename, a link cannot replace a store that another process has just made.
        match fs::hard_link(&draft, path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Ok(fs::rename(&draft, path)?),
            _ => Ok(()),
        }
    });
    let _ = fs::remove_file(&draft);
    built?;
    // The directory may be new too. Its parent need not be ours to read.
    let _ = File::open(directory.join("..")).and_then(|parent| parent.sync_all());
    File::open(directory.join("."))?.sync_all()?;
    open(path, false)?.ok_or_else(|| StoreError::Failed("it was removed".to_owned()))
}

/// Reads every page. It finds damage to SQLite's own structure, but not to values.
pub fn check_structure(connection: &Connection) -> Result<(), StoreError> {
    match connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(StoreError::Damaged(verdict.lines().last().unwrap_or_default().to_owned())),
    }
}

pub fn has_digests(connection: &Connection) -> Result<bool, StoreError> {
    Ok(connection.prepare_cached("SELECT 1 FROM pragma_table_info('records') WHERE name = 'digest'")?.exists([])?)
}

/// Call it in a transaction.
pub fn add_digests(connection: &Connection) -> Result<(), StoreError> {
    if !has_digests(connection)? {
        connection.execute_batch(include_str!("digest.sql"))?;
    }
    Ok(())
}

fn build(draft: &Path) -> Result<(), StoreError> {
    let connection = connect(draft, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)?;
    let (tables, digests) = (include_str!("schema.sql"), include_str!("digest.sql"));
    let marks = format!("PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {FORMAT};");
    connection.execute_batch(&format!("BEGIN; {marks} {tables} {digests} COMMIT"))?;
    Ok(connection.close().map_err(|(_, error)| error)?)
}

fn connect(path: &Path, flags: OpenFlags) -> Result<Connection, StoreError> {
    let connection = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.pragma_update(None, "synchronous", "EXTRA")?;
    Ok(connection)
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            // Without a code, a value has the wrong type or a column is missing.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) | None => Self::Damaged(error.to_string()),
            Some(_) => Self::Failed(error.to_string()),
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
