//! A connection to MySQL or MariaDB, in the text protocol.
//!
//! It is written here because neither sqlx nor mysql_async takes a certificate verifier, and theirs refuse
//! certificates that the MariaDB client accepts.

mod login;
mod settings;
mod wire;

pub use self::settings::Settings;
use self::wire::{Fields, Wire, WireError};
use super::endpoint::Endpoint;
use super::{DatabaseError, Dialect, Row, TIMEOUT, first_success};

const QUERY: u8 = 3;
const MORE_RESULTS: u64 = 8;

/// The wait for a lock, and MariaDB's and MySQL's limit on a statement.
const TIMED_OUT: [u16; 3] = [1205, 1969, 3024];
/// The server is shutting down, or has ended this connection.
const CLOSED: [u16; 3] = [1053, 1927, 4031];

pub struct Connection(Wire);

impl Connection {
    pub async fn open(settings: &Settings) -> Result<Self, DatabaseError> {
        let attempts = settings.endpoints.iter().map(|endpoint| {
            let attempt = |with_tls| async move {
                Self::prepare(settings, endpoint, with_tls).await.map_err(|error| error.to_string())
            };
            (endpoint, settings.tls.attempts(endpoint).iter().map(|&tls| (tls, attempt(tls))).collect())
        });
        first_success(attempts.collect()).await
    }

    pub async fn select(&mut self, sql: &str) -> Result<Vec<Row>, DatabaseError> {
        self.query(sql).await.map_err(|error| match error {
            WireError::Server { code, .. } if TIMED_OUT.contains(&code) => DatabaseError::Late,
            WireError::Server { code, message } if !CLOSED.contains(&code) => DatabaseError::Refused(message),
            _ => DatabaseError::Unreachable(error.to_string()),
        })
    }

    async fn prepare(settings: &Settings, endpoint: &Endpoint, with_tls: bool) -> Result<Self, WireError> {
        let (wire, is_mariadb) = login::log_in(settings, endpoint, with_tls).await?;
        let mut connection = Self(wire);
        if let Some(command) = &settings.init_command {
            connection.query(command).await?;
        }
        let zone = Dialect::MySql.literal(settings.time_zone.as_deref().unwrap_or("+00:00"));
        let seconds = TIMEOUT.as_secs();
        let limit = match is_mariadb {
            true => format!("max_statement_time = {seconds}"),
            false => format!("max_execution_time = {}", TIMEOUT.as_millis()),
        };
        // Without autocommit, every query would see the data as it was at the first.
        let session = format!("autocommit = 1, time_zone = {zone}, lock_wait_timeout = {seconds}, {limit}");
        connection.query(&format!("SET NAMES utf8mb4, {session}")).await?;
        Ok(connection)
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Row>, WireError> {
        self.0.sequence = 0;
        self.0.send(&[&[QUERY], sql.as_bytes()].concat()).await?;
        let mut rows = Vec::new();
        while self.read_result(&mut rows).await? & MORE_RESULTS != 0 {}
        Ok(rows)
    }

    /// Returns the server's status flags.
    async fn read_result(&mut self, rows: &mut Vec<Row>) -> Result<u64, WireError> {
        let head = self.0.receive().await?;
        let mut fields = Fields(&head);
        // NULL here would ask for a local file.
        let columns = fields.length()?.ok_or(WireError::Malformed)?;
        if columns == 0 {
            let (_affected, _last_id) = (fields.length()?, fields.length()?);
            return fields.integer(2);
        }
        // The columns' descriptions, and the packet that ends them.
        for _ in 0..=columns {
            self.0.receive().await?;
        }
        loop {
            let payload = self.0.receive().await?;
            if let [0xFE, _, _, low, high] = payload[..] {
                return Ok(u16::from_le_bytes([low, high]).into());
            }
            let mut fields = Fields(&payload);
            rows.push((0..columns).map(|_| fields.text()).collect::<Result<_, _>>()?);
        }
    }
}
