//! Has each session renewed once at a time, on one node of a fleet, and remembers its newest cookie.
//!
//! A provider that rotates refresh tokens ends a login whose token is used twice. So a request with an older cookie
//! must find the newest one, however late it comes. `successors.lua` is the half in Redis.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use redis::Script;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use crate::redis::Redis;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("successors.lua")));

/// How long a request waits for a renewal. The renewal itself goes on.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// Longer than a renewal's calls to the provider can take.
const MAX_TURN: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(50);
/// The least time between a failed renewal and the next.
const RETRY: Duration = Duration::from_secs(2);
/// For this long after a failure, a request that can do without the renewal does not wait for it.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);
const KEEP: Duration = Duration::from_secs(12 * 3600);
const MAX_BYTES: u64 = 32 << 20;
const MAX_FAILURES: u64 = 100_000;

/// Everything is by the session's id.
pub struct Successors {
    redis: Option<Arc<Redis>>,
    /// Renewals run here, so that neither a client that leaves nor a worker that drains cancels one.
    runtime: Handle,
    /// The generation, and the cookie's value.
    newest: Cache<String, (u64, Arc<str>)>,
    failures: Cache<String, (Instant, RenewalFailure)>,
    running: Mutex<HashMap<String, Running>>,
}

type Outcome = Result<(), RenewalFailure>;
/// When a renewal began, and where its outcome arrives.
type Running = (Instant, watch::Receiver<Option<Outcome>>);

#[derive(Clone)]
pub enum RenewalFailure {
    /// The provider said that the login is over.
    Ended,
    /// The provider or Redis is in trouble.
    Outage(String),
}

pub enum Claim {
    /// The caller must renew the session, and then call [`Successors::finish`].
    Yours,
    /// The session has been renewed already.
    Newer(Arc<str>),
}

impl Successors {
    pub(super) fn new(redis: Option<Arc<Redis>>) -> Self {
        let newest = Cache::builder().max_capacity(MAX_BYTES).time_to_live(KEEP).eviction_policy(EvictionPolicy::lru());
        Self {
            redis,
            runtime: Handle::current(),
            newest: newest.weigher(|_, (_, value): &(u64, Arc<str>)| value.len() as u32 + 256).build(),
            failures: Cache::builder().max_capacity(MAX_FAILURES).time_to_live(FAILURE_MEMORY).build(),
            running: Mutex::default(),
        }
    }

    /// The newest cookie that this node knows, if it is newer than `generation`.
    pub fn newer(&self, id: &str, generation: u64) -> Option<Arc<str>> {
        self.newest.get(id).filter(|(newest, _)| *newest > generation).map(|(_, value)| value)
    }

    pub fn remember(&self, id: &str, generation: u64, value: Arc<str>) {
        self.newest.insert(id.to_owned(), (generation, value));
    }

    /// Runs `renewal` unless one is under way, and waits a while for the outcome.
    pub async fn run(
        self: &Arc<Self>,
        id: &str,
        can_do_without: bool,
        renewal: impl Future<Output = Outcome> + Send + 'static,
    ) -> Outcome {
        let failure = self.failures.get(id);
        if let Some((_, failure)) = failure.as_ref().filter(|(at, _)| at.elapsed() < RETRY) {
            return Err(failure.clone());
        }
        let (began, mut outcome) =
            self.running.lock().entry(id.to_owned()).or_insert_with(|| self.spawn(id, renewal)).clone();
        // A provider that is back answers soon, and one that hangs must not hold up every request.
        let wait = if can_do_without && failure.is_some() { MAX_WAIT / 10 } else { MAX_WAIT };
        let finished = timeout_at(began + wait, outcome.wait_for(Option::is_some)).await;
        let finished = finished.ok().and_then(|finished| finished.ok()?.clone());
        finished.unwrap_or_else(|| Err(RenewalFailure::Outage("the provider has not answered yet".to_owned())))
    }

    fn spawn(
        self: &Arc<Self>,
        id: &str,
        renewal: impl Future<Output = Outcome> + Send + 'static,
    ) -> (Instant, watch::Receiver<Option<Outcome>>) {
        let (sender, receiver) = watch::channel(None);
        let (successors, id, task) = (self.clone(), id.to_owned(), self.runtime.spawn(renewal));
        self.runtime.spawn(async move {
            let outcome = task.await.unwrap_or_else(|error| Err(RenewalFailure::Outage(error.to_string())));
            match &outcome {
                Ok(()) => successors.failures.invalidate(&id),
                Err(failure) => successors.failures.insert(id.clone(), (Instant::now(), failure.clone())),
            }
            successors.running.lock().remove(&id);
            sender.send_replace(Some(outcome));
        });
        (Instant::now(), receiver)
    }

    /// Asks for the turn to renew `generation`, waiting while another node has it. `owner` names this renewal.
    pub async fn claim(&self, id: &str, generation: u64, owner: &str) -> Result<Claim, RenewalFailure> {
        let outage = |cause: &str| Err(RenewalFailure::Outage(cause.to_owned()));
        let deadline = Instant::now() + MAX_TURN;
        while Instant::now() < deadline {
            if let Some(newer) = self.newer(id, generation) {
                return Ok(Claim::Newer(newer));
            }
            let Some(redis) = &self.redis else { return Ok(Claim::Yours) };
            let (state, value) =
                call(redis, id, ["claim", owner, ""], generation, MAX_TURN).await.map_err(RenewalFailure::Outage)?;
            match state.as_str() {
                "yours" => return Ok(Claim::Yours),
                "newer" => return Ok(Claim::Newer(value.into())),
                "ended" => return Err(RenewalFailure::Ended),
                "failed" => return outage("another node could not renew it"),
                _ => sleep(POLL).await,
            }
        }
        outage("another node is still renewing it")
    }

    /// Gives up the turn, and publishes the `successor` if there is one.
    pub async fn finish(&self, id: &str, owner: &str, successor: Option<(u64, Arc<str>)>, outcome: &Outcome) {
        let (generation, value) = successor.unwrap_or_default();
        if !value.is_empty() {
            self.remember(id, generation, value.clone());
        }
        let Some(redis) = self.redis.clone() else { return };
        let (state, busy) = match outcome {
            Ok(()) => ("renewed", Duration::ZERO),
            Err(RenewalFailure::Outage(_)) => ("failed", RETRY),
            Err(RenewalFailure::Ended) => ("ended", KEEP),
        };
        if call(&redis, id, [state, owner, &value], generation, busy).await.is_ok() {
            return;
        }
        // Until Redis hears of it, another node could use the spent refresh token.
        let (id, owner, deadline) = (id.to_owned(), owner.to_owned(), Instant::now() + MAX_TURN);
        self.runtime.spawn(async move {
            while call(&redis, &id, [state, &owner, &value], generation, busy).await.is_err()
                && Instant::now() < deadline
            {
                sleep(POLL * 4).await;
            }
        });
    }
}

async fn call(
    redis: &Redis,
    id: &str,
    [action, owner, value]: [&str; 3],
    generation: u64,
    busy: Duration,
) -> Result<(String, String), String> {
    let mut call = SCRIPT.key(format!("{}session:{id}", redis.prefix()));
    call.arg(action).arg(generation).arg(owner).arg(busy.as_millis() as u64).arg(KEEP.as_millis() as u64).arg(value);
    redis.run(&call).await
}
