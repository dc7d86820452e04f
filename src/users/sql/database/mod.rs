//! Connections to the app's database.
//!
//! sqlx's pool is not used: it retries a refused connection until its deadline and then hides the cause.

use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::mysql::MySqlConnectOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, MySqlConnection, PgConnection, Row as _, SqliteConnection};

use crate::config::Secret;
use crate::observe::metrics::{self, Counter};

/// A database that takes longer over one query counts as down.
pub const TIMEOUT: Duration = Duration::from_secs(3);

pub type Row = Vec<Option<String>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Postgres,
    MySql,
    Sqlite,
}

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("the user database cannot be reached: {0}")]
    Unreachable(String),
    #[error("the user database refused a query: {0}")]
    Refused(String),
    /// A table or column is not as the configuration says.
    #[error("{0}")]
    Mismatch(String),
}

pub struct Database {
    address: Address,
    /// Each task of the directory uses one at a time, which bounds their number.
    idle: Mutex<Vec<Connection>>,
    queries: Counter,
}

enum Address {
    Postgres(Box<PgConnectOptions>),
    MySql(Box<MySqlConnectOptions>),
    Sqlite(PathBuf),
}

enum Connection {
    Postgres(PgConnection),
    MySql(MySqlConnection),
    Sqlite(SqliteConnection),
}

impl Database {
    /// Does not connect. The error never repeats the URL, which holds a password.
    pub fn new(issuer: &str, url: &Secret, base: &Path) -> Result<Self, String> {
        let queries = metrics::counter("directory_queries", "Queries sent to a user database", &[("issuer", issuer)]);
        Ok(Self { address: Address::parse(url, base)?, idle: Mutex::default(), queries })
    }

    pub fn dialect(&self) -> Dialect {
        match self.address {
            Address::Postgres(_) => Dialect::Postgres,
            Address::MySql(_) => Dialect::MySql,
            Address::Sqlite(_) => Dialect::Sqlite,
        }
    }

    /// Runs a statement whose parameters and results are all text.
    pub async fn select(&self, sql: &str, parameters: &[String]) -> Result<Vec<Row>, DatabaseError> {
        let late = || DatabaseError::Unreachable(format!("no answer within {}s", TIMEOUT.as_secs()));
        tokio::time::timeout(TIMEOUT, self.select_on_any(sql, parameters)).await.unwrap_or_else(|_| {
            self.idle.lock().clear();
            Err(late())
        })
    }

    async fn select_on_any(&self, sql: &str, parameters: &[String]) -> Result<Vec<Row>, DatabaseError> {
        let idle = self.idle.lock().pop();
        // The server may have closed a connection while it was idle, so only a new one's failure counts.
        if let Some(connection) = idle
            && let Ok(rows) = self.select_on(connection, sql, parameters).await
        {
            return Ok(rows);
        }
        self.select_on(self.address.connect().await?, sql, parameters).await.map_err(|error| match error {
            sqlx::Error::Database(error) => DatabaseError::Refused(error.message().to_owned()),
            sqlx::Error::ColumnDecode { .. } => DatabaseError::Refused(error.to_string()),
            _ => DatabaseError::Unreachable(error.to_string()),
        })
    }

    async fn select_on(&self, mut connection: Connection, sql: &str, parameters: &[String]) -> sqlx::Result<Vec<Row>> {
        macro_rules! fetch {
            ($connection:expr) => {{
                // Statements differ in their number of parameters, so the server is not asked to keep them.
                let query = sqlx::query(AssertSqlSafe(sql)).persistent(false);
                let query = parameters.iter().fold(query, |query, value| query.bind(value.as_str()));
                let rows = query.fetch_all($connection).await?;
                rows.iter().map(|row| (0..row.len()).map(|index| row.try_get_unchecked(index)).collect()).collect()
            }};
        }
        self.queries.inc();
        let rows: sqlx::Result<Vec<Row>> = match &mut connection {
            Connection::Postgres(connection) => fetch!(connection),
            Connection::MySql(connection) => fetch!(connection),
            Connection::Sqlite(connection) => fetch!(connection),
        };
        self.idle.lock().push(connection);
        rows
    }
}

impl Address {
    fn parse(url: &Secret, base: &Path) -> Result<Self, String> {
        const EXPECTED: &str = "`database` must start with postgres://, mysql:// or sqlite:";
        let url = str::from_utf8(url.expose()).map_err(|_| EXPECTED)?.trim();
        let invalid = |_| "`database` is not a valid URL; percent-encode any of `/?#@` in its password".to_owned();
        match url.split_once(':').ok_or(EXPECTED)? {
            ("postgres" | "postgresql" | "postgis", rest) if rest.starts_with("//") => {
                let mut options: PgConnectOptions = url.parse().map_err(invalid)?;
                if options.get_application_name().is_none() {
                    options = options.application_name("tollgate");
                }
                // PgBouncer turns away a client that sets extra_float_digits.
                Ok(Self::Postgres(options.extra_float_digits(None).disable_statement_logging().into()))
            }
            ("mysql" | "mariadb", rest) if rest.starts_with("//") => {
                let options: MySqlConnectOptions = url.parse().map_err(invalid)?;
                Ok(Self::MySql(options.disable_statement_logging().into()))
            }
            ("sqlite", path) => sqlite_file(path, base).map(Self::Sqlite),
            _ => Err(EXPECTED.to_owned()),
        }
    }

    async fn connect(&self) -> Result<Connection, DatabaseError> {
        let connected = match self {
            Self::Postgres(options) => options.connect().await.map(Connection::Postgres),
            Self::MySql(options) => options.connect().await.map(Connection::MySql),
            Self::Sqlite(path) => {
                let options = SqliteConnectOptions::new().filename(path).read_only(true).busy_timeout(TIMEOUT);
                options.disable_statement_logging().connect().await.map(Connection::Sqlite)
            }
        };
        connected.map_err(|error| {
            let cause = error.as_database_error().map_or_else(|| error.to_string(), |error| error.message().to_owned());
            DatabaseError::Unreachable(match self {
                Self::Sqlite(path) => format!("{}: {cause}", path.display()),
                _ => cause,
            })
        })
    }
}

fn sqlite_file(written: &str, base: &Path) -> Result<PathBuf, String> {
    let path = written.strip_prefix("//").unwrap_or(written);
    if matches!(path.trim_start_matches('/'), "" | ":memory:") {
        return Err("`database` must name the app's file, as in sqlite:db.sqlite3".to_owned());
    }
    // Three slashes start an absolute path in most tools, and a relative one in dj-database-url.
    let relative = written.strip_prefix("///").map(|path| base.join(path));
    Ok(relative.filter(|file| file.exists() && !Path::new(path).exists()).unwrap_or_else(|| base.join(path)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sqlite_paths_are_read_in_every_common_form() {
        let base = tempfile::tempdir().unwrap();
        let file = base.path().join("app.sqlite3");
        std::fs::write(&file, "").unwrap();
        let absolute = ["", "//", "///"].map(|slashes| format!("{slashes}{}", file.display()));
        for written in absolute.iter().map(String::as_str).chain(["app.sqlite3", "//app.sqlite3", "///app.sqlite3"]) {
            assert_eq!(sqlite_file(written, base.path()).as_ref(), Ok(&file), "{written}");
        }
        assert!(sqlite_file("//:memory:", base.path()).is_err());
    }
}
