//! Look-ups that a request waits for. Those that wait together share one query.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::By;
use super::records::Found;
use super::sql::{BATCH, DatabaseError};
use super::store::Store;
use crate::clock;
use crate::observe::supervisor::supervise;
use crate::refusal::Refusal;

const MAX_WAITING: usize = 10_000;
/// Queries that anybody can cause run at this pace, after a burst.
const PACE: Duration = Duration::from_millis(100);
const BURST: u32 = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// A record that is recent enough will do.
    Current,
    /// Only a query that begins after the question will do.
    Fresh,
}

type Reply = oneshot::Sender<Result<Found, Refusal>>;

struct Lookup {
    value: Box<str>,
    freshness: Freshness,
    reply: Reply,
}

pub struct Queue {
    store: Arc<Store>,
    lookups: mpsc::Sender<Lookup>,
}

impl Queue {
    pub fn start(store: Arc<Store>, by: By, tasks: &mut JoinSet<()>) -> Self {
        let (lookups, receiver) = mpsc::channel(MAX_WAITING);
        let (own, receiver) = (store.clone(), Arc::new(Mutex::new(receiver)));
        let name = format!("user look-ups of issuer {}", store.issuer);
        tasks.spawn(supervise(name, move || serve(own.clone(), by, receiver.clone())));
        Self { store, lookups }
    }

    pub async fn ask(&self, value: &str, freshness: Freshness) -> Result<Found, Refusal> {
        if let Some(outage) = self.store.outage() {
            return Err(outage);
        }
        let (reply, answer) = oneshot::channel();
        let sent = self.lookups.try_send(Lookup { value: value.into(), freshness, reply });
        sent.map_err(|_| Refusal::Unavailable("too many requests are waiting for the user database".into()))?;
        answer.await.unwrap_or(Err(Refusal::Unavailable("the user directory has stopped".into())))
    }
}

async fn serve(store: Arc<Store>, by: By, receiver: Arc<Mutex<mpsc::Receiver<Lookup>>>) {
    let mut receiver = receiver.lock().await;
    let mut lookups = Vec::new();
    let mut paid_until = Instant::now();
    while receiver.recv_many(&mut lookups, BATCH).await > 0 {
        let mut open: IndexMap<Box<str>, Vec<Reply>> = IndexMap::new();
        let mut any_fresh = false;
        for Lookup { value, freshness, reply } in lookups.drain(..) {
            // The query that ran while this question waited may have answered it.
            match store.records.current(by, &value, clock::uptime()).filter(|_| freshness == Freshness::Current) {
                Some(known) => _ = reply.send(Ok(known)),
                None => open.entry(value).or_default().push(reply),
            }
            any_fresh |= freshness == Freshness::Fresh;
        }
        // First look-ups of real users are not paced: their number is bounded.
        if !open.is_empty() && (!answer(&store, by, open).await || any_fresh) {
            paid_until = paid_until.max(Instant::now()) + PACE;
            tokio::time::sleep(paid_until.duration_since(Instant::now()).saturating_sub(PACE * BURST)).await;
        }
    }
}

/// Tells whether every value was a user's.
async fn answer(store: &Store, by: By, open: IndexMap<Box<str>, Vec<Reply>>) -> bool {
    let values: Vec<&str> = open.keys().map(|value| &**value).collect();
    let answers = read(store, by, &values).await;
    for (index, replies) in open.into_values().enumerate() {
        for reply in replies {
            _ = reply.send(answers.as_ref().map(|answers| answers[index].clone()).map_err(Refusal::clone));
        }
    }
    answers.is_ok_and(|answers| answers.iter().all(|known| matches!(known, Found::User(_))))
}

async fn read(store: &Store, by: By, values: &[&str]) -> Result<Vec<Found>, Refusal> {
    let schema = store.schema().await?;
    if let Some(outage) = store.outage() {
        return Err(outage);
    }
    store.read(&schema, by, values).await.map_err(|failure| {
        // A caller's odd value may be what the database refused, and no caller may declare an outage.
        if matches!(failure, DatabaseError::Unreachable(_) | DatabaseError::Late) {
            store.mark_down(&failure);
        }
        store.recheck.notify_one();
        Refusal::Unavailable(failure.to_string().into())
    })
}
