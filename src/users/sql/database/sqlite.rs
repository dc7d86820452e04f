//! A read-only connection to the app's SQLite file, which may be replaced or made while the gateway runs.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rusqlite::{ErrorCode, OpenFlags};
use rustix::fs::{Access, access};
use tokio::task::spawn_blocking;

use super::url::{self, UrlOption};
use super::{DatabaseError, Row, TIMEOUT};

/// How many steps of SQLite's machine pass between two looks at the clock.
const STEPS: i32 = 10_000;

/// The paths that the URL may mean. The first that exists is read.
pub struct Settings(Vec<PathBuf>);

/// A device and an inode.
pub type FileId = (u64, u64);

/// A file, and the time of its last change.
pub type FileVersion = (FileId, i64, i64);

pub struct Connection {
    /// None while a query has it.
    inner: Option<rusqlite::Connection>,
    /// The file as it was before it was opened.
    pub version: Option<FileVersion>,
}

impl Settings {
    /// `rest` follows `sqlite:`.
    pub fn new(rest: &str, base: &Path) -> Result<Self, String> {
        let (written, query) = url::split_query(rest)?;
        if let Some(option) = url::options(query)?.iter().find(|option| !is_harmless(option)) {
            return Err(option.unsupported());
        }
        let written = url::decode(written)?;
        let path = written.strip_prefix("//").unwrap_or(&written);
        if matches!(path.trim_start_matches('/'), "" | ":memory:") {
            return Err("`database` must name the app's file, as in sqlite:db.sqlite3".to_owned());
        }
        // Three slashes start a relative path in dj-database-url, and an absolute one in other tools.
        let paths = written.strip_prefix("///").into_iter().chain([path]);
        Ok(Self(paths.map(|path| base.join(path)).collect()))
    }

    pub fn file(&self) -> Option<FileId> {
        fs::metadata(self.path()).ok().map(|file| (file.dev(), file.ino()))
    }

    pub fn version(&self) -> Option<FileVersion> {
        fs::metadata(self.path()).ok().map(|file| ((file.dev(), file.ino()), file.ctime(), file.ctime_nsec()))
    }

    /// An open connection keeps the app from removing its write-ahead log, which would be applied to a file that
    /// replaces this one. But without that log, only a process that can write to the folder can open the file.
    pub fn must_stay_open(&self) -> bool {
        let path = fs::canonicalize(self.path()).unwrap_or_default();
        path.parent().is_some_and(|folder| access(folder, Access::WRITE_OK).is_err())
    }

    fn path(&self) -> &Path {
        self.0.iter().find(|path| path.exists()).unwrap_or(&self.0[0])
    }
}

impl Connection {
    pub async fn open(settings: &Settings) -> Result<Self, DatabaseError> {
        let (version, path) = (settings.version(), settings.path().to_owned());
        let opened = spawn_blocking(move || {
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
            let inner = rusqlite::Connection::open_with_flags(path, flags)?;
            inner.busy_timeout(TIMEOUT).map(|()| inner)
        });
        let unreachable = |cause| DatabaseError::Unreachable(format!("{}: {cause}", settings.path().display()));
        let inner = opened.await.map_err(|error| unreachable(error.to_string()))?;
        // rusqlite's own text has the path too.
        let cause = |error: rusqlite::Error| error.to_string().split(": ").next().unwrap_or_default().to_owned();
        Ok(Self { inner: Some(inner.map_err(|error| unreachable(cause(error)))?), version })
    }

    pub async fn select(&mut self, sql: &str) -> Result<Vec<Row>, DatabaseError> {
        let (mut inner, sql) = (self.inner.take().ok_or(DatabaseError::Late)?, sql.to_owned());
        let done = spawn_blocking(move || (query(&mut inner, &sql), inner)).await;
        let (rows, inner) = done.map_err(|error| DatabaseError::Unreachable(error.to_string()))?;
        self.inner = Some(inner);
        rows.map_err(|error| match (error.sqlite_error_code(), error) {
            (Some(ErrorCode::DatabaseBusy | ErrorCode::OperationInterrupted), _) => DatabaseError::Late,
            // Its own text would repeat the statement, with the keys that are looked for.
            (_, rusqlite::Error::SqlInputError { msg, .. }) => DatabaseError::Refused(msg),
            (Some(ErrorCode::Unknown) | None, error) => DatabaseError::Refused(error.to_string()),
            (_, error) => DatabaseError::Unreachable(error.to_string()),
        })
    }
}

fn query(connection: &mut rusqlite::Connection, sql: &str) -> rusqlite::Result<Vec<Row>> {
    let began = Instant::now();
    connection.progress_handler(STEPS, Some(move || began.elapsed() > TIMEOUT))?;
    // SQLite would keep its cached pages after the file is overwritten by one with the same change counter.
    connection.execute_batch("PRAGMA shrink_memory")?;
    let mut statement = connection.prepare(sql)?;
    let columns = statement.column_count();
    let text = |row: &rusqlite::Row, at| {
        Ok(row.get_ref(at)?.as_bytes_or_null()?.map(|bytes| String::from_utf8_lossy(bytes).into_owned()))
    };
    statement.query_map([], |row| (0..columns).map(|at| text(row, at)).collect())?.collect()
}

/// Whether it is only about how the app writes.
fn is_harmless(option: &UrlOption) -> bool {
    let is_tuning =
        |statement: &str| statement.is_empty() || (statement.starts_with("pragma") && !statement.contains("key"));
    match option.name.as_str() {
        "init_command" => option.value.to_ascii_lowercase().split(';').map(str::trim).all(is_tuning),
        "mode" => option.value != "memory",
        name => ["cache", "check_same_thread", "transaction_mode", "uri"].contains(&name),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_read_in_every_common_form() {
        let base = tempfile::tempdir().unwrap();
        let file = base.path().join("my app.db");
        let absolute = ["", "//", "///"].map(|slashes| format!("{slashes}{}", file.display()));
        let relative = ["my app.db", "//my app.db", "///my%20app.db?timeout=20&transaction_mode=IMMEDIATE"];
        let all = absolute.iter().map(String::as_str).chain(relative);
        let all: Vec<_> = all.map(|written| Settings::new(written, base.path()).unwrap()).collect();
        fs::write(&file, "").unwrap();
        all.iter().for_each(|settings| assert_eq!(settings.path(), file));
        assert!(Settings::new("//:memory:", base.path()).is_err());
    }
}
