//! Connections to the app's database.
//!
//! Each task of the directory runs one query at a time, which bounds the connections. The server itself is told to
//! end a query after [`TIMEOUT`], so that one which is given up here holds no connection there.

mod dialect;
mod endpoint;
mod mysql;
mod p521;
mod postgres;
mod sqlite;
mod tls;
mod url;
mod verifier;

use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

pub use self::dialect::Dialect;
use self::endpoint::Endpoint;
pub use self::sqlite::FileId;
use self::url::Url;

use crate::config::Secret;
use crate::observe::metrics::{self, Counter};

/// A database that takes longer over one query counts as down.
pub const TIMEOUT: Duration = Duration::from_secs(3);
/// The time for the server's own timeout to be heard of, after which the connection is dropped.
const GRACE: Duration = Duration::from_millis(500);

/// tokio-postgres has no other sign of this than its text.
const NO_TLS: &str = "server does not support TLS";

pub type Row = Vec<Option<String>>;

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("the user database cannot be reached: {0}")]
    Unreachable(String),
    #[error("the user database cannot be reached: no answer within {}s", TIMEOUT.as_secs())]
    Late,
    #[error("the user database refused a query: {0}")]
    Refused(String),
    /// A table or column is not as the configuration says.
    #[error("{0}")]
    Mismatch(String),
}

pub struct Database {
    address: Address,
    idle: Mutex<Vec<Connection>>,
    queries: Counter,
}

enum Address {
    Postgres(Box<postgres::Settings>),
    MySql(Box<mysql::Settings>),
    Sqlite(sqlite::Settings),
}

enum Connection {
    Postgres(postgres::Connection),
    MySql(mysql::Connection),
    Sqlite(sqlite::Connection),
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

    /// Changes when an SQLite file is replaced.
    pub fn file(&self) -> Option<FileId> {
        if let Address::Sqlite(settings) = &self.address { settings.file() } else { None }
    }

    /// Runs a statement whose parameters and results are all text.
    pub async fn select(&self, sql: &str, parameters: &[String]) -> Result<Vec<Row>, DatabaseError> {
        let sql = self.dialect().bind(sql, parameters);
        // The server may have closed a connection while it was idle, so only a new one's failure counts.
        if let Some(connection) = self.take_idle() {
            match self.select_on(connection, &sql).await {
                Err(DatabaseError::Unreachable(_)) => {}
                answer => return answer,
            }
        }
        self.select_on(self.address.connect().await?, &sql).await
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        if let Address::Sqlite(settings) = &self.address {
            // SQLite would keep the tables' places after the file is overwritten.
            idle.retain(|it| matches!(it, Connection::Sqlite(open) if open.version == settings.version()));
        }
        idle.pop()
    }

    async fn select_on(&self, mut connection: Connection, sql: &str) -> Result<Vec<Row>, DatabaseError> {
        self.queries.inc();
        let selecting = async {
            match &mut connection {
                Connection::Postgres(connection) => connection.select(sql).await,
                Connection::MySql(connection) => connection.select(sql).await,
                Connection::Sqlite(connection) => connection.select(sql).await,
            }
        };
        let Ok(answer) = timeout(TIMEOUT + GRACE, selecting).await else {
            self.idle.lock().clear();
            return Err(DatabaseError::Late);
        };
        // SQLite keeps what it knew of the tables, so a failure there gets a new connection.
        let is_kept = match (&answer, &self.address) {
            (Err(DatabaseError::Unreachable(_)), _) => false,
            (answer, Address::Sqlite(settings)) => answer.is_ok() && settings.must_stay_open(),
            _ => true,
        };
        if is_kept {
            self.idle.lock().push(connection);
        }
        answer
    }
}

impl Address {
    fn parse(url: &Secret, base: &Path) -> Result<Self, String> {
        const EXPECTED: &str = "`database` must start with postgres://, mysql:// or sqlite:";
        let url = str::from_utf8(url.expose()).map_err(|_| EXPECTED)?.trim();
        let (scheme, rest) = url.split_once(':').ok_or(EXPECTED)?;
        let scheme = scheme.to_ascii_lowercase();
        // django-environ's prefix for metrics, and SQLAlchemy's suffix for the driver.
        let scheme = scheme.trim_start_matches("prometheus_").split('+').next().unwrap_or_default();
        let parts = || Url::parse(rest.strip_prefix("//").ok_or(EXPECTED)?);
        Ok(match scheme {
            "postgres" | "postgresql" | "pgsql" | "psql" | "postgis" | "timescale" | "timescalegis" => {
                Self::Postgres(postgres::Settings::new(parts()?, base, |name| std::env::var(name).ok())?.into())
            }
            "mysql" | "mysql2" | "mysqlgis" | "mysql-connector" | "mariadb" => {
                Self::MySql(mysql::Settings::new(parts()?, base)?.into())
            }
            "sqlite" | "spatialite" => Self::Sqlite(sqlite::Settings::new(rest, base)?),
            _ => return Err(EXPECTED.to_owned()),
        })
    }

    async fn connect(&self) -> Result<Connection, DatabaseError> {
        match self {
            Self::Postgres(settings) => postgres::Connection::open(settings).await.map(Connection::Postgres),
            Self::MySql(settings) => mysql::Connection::open(settings).await.map(Connection::MySql),
            Self::Sqlite(settings) => sqlite::Connection::open(settings).await.map(Connection::Sqlite),
        }
    }
}

/// Tries each endpoint in turn, in each of its ways: with TLS or not. The error has every different cause.
async fn first_success<C>(
    endpoints: Vec<(&Endpoint, Vec<(bool, impl Future<Output = Result<C, String>>)>)>,
) -> Result<C, DatabaseError> {
    let mut causes = Vec::new();
    for (endpoint, attempts) in endpoints {
        let (may_be_plain, earlier) = (attempts.iter().any(|(with_tls, _)| !with_tls), causes.len());
        for (with_tls, attempt) in attempts {
            match timeout(TIMEOUT, attempt).await {
                Ok(Ok(connection)) => {
                    if let Some(cause) = causes.get(earlier).filter(|_| !with_tls) {
                        tracing::warn!("the user database is read without TLS, which failed: {cause}");
                    }
                    return Ok(connection);
                }
                Ok(Err(cause)) if may_be_plain && cause.ends_with(NO_TLS) => {}
                Ok(Err(cause)) => causes.push(format!("{endpoint}: {cause}")),
                Err(_) => {
                    causes.push(format!("{endpoint}: no answer within {}s", TIMEOUT.as_secs()));
                    break;
                }
            }
        }
    }
    causes.dedup();
    Err(DatabaseError::Unreachable(causes.join("; ")))
}
