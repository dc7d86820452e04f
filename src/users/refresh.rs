//! The background rounds that keep the blacklist and the users in use up to date, and that notice an outage's end.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout_at};

use super::By;
use super::sql::{DatabaseError, REFRESH_BATCH, Schema};
use super::store::Store;
use crate::clock;

/// The time between attempts while the database is failing.
const RETRY: Duration = Duration::from_secs(1);

pub async fn run(store: Arc<Store>) {
    // A round that begins this early has renewed a record before it is `refresh` old.
    let period = store.settings.refresh * 4 / 5;
    let (mut trusted, mut file) = (None, None);
    loop {
        let began = Instant::now();
        if std::mem::replace(&mut file, store.database.file()) != file {
            trusted = None;
        }
        trusted = round(&store, trusted, began + period).await.inspect_err(|failure| store.mark_down(failure)).ok();
        store.users_held.set(store.records.count() as i64);
        if trusted.is_none() || timeout_at(began + period, store.recheck.notified()).await.is_ok() {
            // A migration may be the cause, so the tables are examined again.
            trusted = None;
            sleep_until(began + RETRY.min(period)).await;
        }
    }
}

async fn round(store: &Store, trusted: Option<Arc<Schema>>, next_round: Instant) -> Result<Arc<Schema>, DatabaseError> {
    let schema = match trusted {
        Some(schema) => schema,
        None => Arc::new(examine(store).await?),
    };
    // First, so that no user is renewed beside a blacklist that cannot be read.
    let blacklist = store.blacklist.as_ref().zip(schema.blacklist.as_ref());
    let mut shrunk_pages = Vec::new();
    if let Some((blacklist, query)) = blacklist {
        shrunk_pages = blacklist.update(&store.database, query).await?;
    }
    for by in By::ALL {
        let in_use = store.records.in_use(by, clock::uptime(), store.settings.max_stale);
        for batch in in_use.chunks(REFRESH_BATCH) {
            store.read(&schema, by, &batch.iter().map(|value| &**value).collect::<Vec<_>>()).await?;
        }
    }
    store.mark_up(schema.clone());
    if let Some((blacklist, query)) = blacklist {
        // What does not fit in the time that is left comes up again in the next round.
        for page in shrunk_pages.into_iter().take_while(|_| Instant::now() < next_round) {
            blacklist.read_page(&store.database, query, page).await?;
        }
    }
    Ok(schema)
}

async fn examine(store: &Store) -> Result<Schema, DatabaseError> {
    let schema = Schema::discover(&store.database, &store.settings).await?;
    if let Some(table) = store.settings.unread_blacklist.map(|tables| tables.table)
        && schema.has_table(&store.database, table).await?
    {
        store.warn_of_blacklist(table);
    }
    for stored in schema.some_passwords(&store.database).await? {
        store.guard.learn(&stored);
    }
    Ok(schema)
}
