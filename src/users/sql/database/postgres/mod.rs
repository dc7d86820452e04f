//! A connection to PostgreSQL, or to PgBouncer in any mode.
//!
//! Each query is one message of the simple protocol, which begins with the settings that it needs. They last for that
//! message's implicit transaction, so nothing is kept on a server connection that a pooler gives to another client.

mod handshake;
mod settings;

use std::error::Error as _;

use tokio::task::JoinSet;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::{DbError, Severity, SqlState};
use tokio_postgres::{Client, SimpleQueryMessage};

use self::handshake::Handshake;
pub use self::settings::Settings;
use super::endpoint::Endpoint;
use super::{DatabaseError, Dialect, Row, TIMEOUT, first_success};

pub struct Connection {
    client: Client,
    preamble: String,
    /// Closes the socket when it is dropped.
    _driver: JoinSet<()>,
}

impl Connection {
    pub async fn open(settings: &Settings) -> Result<Self, DatabaseError> {
        let conditions =
            if settings.wanted.is_empty() { vec![None] } else { settings.wanted.iter().map(Some).collect() };
        let servers =
            conditions.iter().flat_map(|wanted| settings.endpoints.iter().map(move |server| (wanted, server)));
        let attempts = servers.map(|(wanted, (endpoint, names))| {
            let attempt = move |with_tls| async move {
                let connection = Self::log_in(settings, endpoint, names, with_tls).await?;
                let Some(wanted) = wanted else { return Ok(connection) };
                match connection.select(&format!("SELECT 1 WHERE {wanted}")).await {
                    Ok(rows) if rows.is_empty() => Err("it is not what `target_session_attrs` asks for".to_owned()),
                    answer => answer.map(|_| connection).map_err(|error| error.to_string()),
                }
            };
            (endpoint, settings.tls.attempts(endpoint).iter().map(|&tls| (tls, attempt(tls))).collect())
        });
        first_success(attempts.collect()).await
    }

    pub async fn select(&self, sql: &str) -> Result<Vec<Row>, DatabaseError> {
        let messages = self.client.simple_query(&format!("{}{sql}", self.preamble)).await;
        let messages = messages.map_err(|error| match error.as_db_error() {
            Some(cause) if [SqlState::QUERY_CANCELED, SqlState::LOCK_NOT_AVAILABLE].contains(cause.code()) => {
                DatabaseError::Late
            }
            Some(cause) if !is_fatal(cause) => DatabaseError::Refused(cause.message().to_owned()),
            _ => DatabaseError::Unreachable(describe(&error)),
        })?;
        let row = |message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|at| Some(row.try_get(at).ok()??.into())).collect())
            }
            _ => None,
        };
        Ok(messages.into_iter().filter_map(row).collect())
    }

    async fn log_in(
        settings: &Settings,
        endpoint: &Endpoint,
        names: &[String; 2],
        with_tls: bool,
    ) -> Result<Self, String> {
        let mut startup = settings.startup.clone();
        startup.ssl_mode(if with_tls { SslMode::Require } else { SslMode::Disable });
        if let Some(password) = settings.password(names) {
            startup.password(password);
        }
        let stream = endpoint.dial().await.map_err(|error| error.to_string())?;
        let connected = startup.connect_raw(stream, Handshake { tls: &settings.tls, endpoint }).await;
        let (client, connection) = connected.map_err(|error| describe(&error))?;
        let mut driver = JoinSet::new();
        driver.spawn(async { drop(connection.await) });
        Ok(Self { client, preamble: preamble(settings), _driver: driver })
    }
}

fn preamble(settings: &Settings) -> String {
    // Before PostgreSQL 13, `statement_timeout` counts only from the next message on. `lock_timeout` counts at once.
    let limit = TIMEOUT.as_millis();
    let mut sql = format!("SET LOCAL statement_timeout = {limit}; SET LOCAL lock_timeout = {limit}; ");
    sql += "SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO, MDY'; ";
    if let Some(role) = &settings.role {
        sql += &format!("SET LOCAL role = {}; ", Dialect::Postgres.literal(role));
    }
    if let Some(path) = &settings.search_path {
        // Unlike SET, this takes the list as one text. The condition keeps its row out of the result.
        let path = Dialect::Postgres.literal(path);
        sql += &format!("SELECT 1 WHERE set_config('search_path', {path}, true) IS NULL; ");
    }
    sql
}

/// PgBouncer reports its own trouble as a protocol violation, and hangs up.
fn is_fatal(error: &DbError) -> bool {
    matches!(error.parsed_severity(), Some(Severity::Fatal | Severity::Panic)) || error.code().code().starts_with("08")
}

fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(cause), _) => cause.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
