//! The connection to Redis that requests share.
//!
//! Requests never connect and never retry. The first one that Redis fails takes the connection down, the rest are
//! told so at once, and a task in the control runtime brings it back.

mod link;
mod topology;

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::{ConnectionAddr, FromRedisValue, ScriptInvocation};
use tokio::sync::{Notify, SetOnce};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

pub use self::link::Link;
use self::topology::Topology;
use crate::observe::health::Signal;
use crate::observe::metrics::{self, Counter, Gauge};
use crate::observe::supervisor::supervise;
use crate::{clock, config};

pub const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const INFO_INTERVAL: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Redis {
    state: Arc<State>,
    task: OnceLock<JoinSet<()>>,
}

struct State {
    topology: Topology,
    timeout: Duration,
    link: ArcSwapOption<Link>,
    /// Asks for a probe now.
    recheck: Notify,
    /// The second of uptime in which a failure was last logged.
    complained: AtomicU64,
    attempted: SetOnce<()>,
    signal: Signal,
    up: Gauge,
    errors: Counter,
}

impl Redis {
    pub fn new(settings: &config::redis::Redis) -> Result<Arc<Self>, String> {
        let timeout = settings.timeout.map_or(DEFAULT_TIMEOUT, |span| span.0);
        if timeout.is_zero() {
            return Err("`timeout` must be longer than 0s".to_owned());
        }
        let state = State {
            topology: Topology::new(settings)?,
            timeout,
            link: ArcSwapOption::empty(),
            recheck: Notify::new(),
            complained: AtomicU64::new(u64::MAX),
            attempted: SetOnce::new(),
            signal: Signal::new("redis"),
            up: metrics::gauge("redis_up", "Whether Redis answers and takes writes", &[]),
            errors: metrics::counter("redis_errors", "Commands and connections that Redis failed", &[]),
        };
        Ok(Arc::new(Self { state: Arc::new(state), task: OnceLock::new() }))
    }

    /// Connects, and stays connected. Call it in the control runtime; a second call does nothing.
    pub fn start(&self) {
        self.task.get_or_init(|| {
            let mut task = JoinSet::new();
            let state = self.state.clone();
            state.signal.load();
            task.spawn(supervise("redis", move || state.clone().reconnect()));
            task
        });
    }

    /// Waits until the first attempt to connect has ended, either way.
    pub async fn first_attempt(&self) {
        self.state.attempted.wait().await;
    }

    pub fn prefix(&self) -> &str {
        &self.state.topology.prefix
    }

    /// Runs a script in one round trip, from any runtime. While Redis is away it fails at once.
    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, String> {
        let state = &*self.state;
        let link = state.link.load_full().ok_or("Redis is away")?;
        let (cause, answered) = match timeout(state.timeout, Link::clone(&link).invoke(script)).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) => (link::failure(&error), error.code().is_some()),
            Err(_) => (link::silence(state.timeout), false),
        };
        // An error reply may be about this command alone; the probe finds out. A slow failure may be about a link
        // that has been replaced since.
        if !answered && state.link.load().as_ref().is_some_and(|current| Arc::ptr_eq(current, &link)) {
            state.take_down(&cause);
        }
        state.errors.inc();
        state.complain(&cause);
        Err(cause)
    }

    /// A further connection, for commands that block.
    pub async fn connect(&self, patience: Duration) -> Result<Link, String> {
        self.state.connect(patience.max(self.state.timeout)).await
    }

    /// Fails once another server has taken the place of the one at the end of `link`.
    pub fn check_is_primary(&self, link: &Link) -> Result<(), String> {
        match self.state.link.load().as_ref().filter(|shared| shared.address() != link.address()) {
            Some(shared) => Err(moved(shared.address())),
            None => Ok(()),
        }
    }
}

impl State {
    async fn reconnect(self: Arc<Self>) {
        loop {
            let Err(cause) = self.stay_connected().await;
            self.take_down(&cause);
            self.errors.inc();
            let _ = self.attempted.set(());
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn stay_connected(&self) -> Result<Infallible, String> {
        let mut link = self.connect(self.timeout).await?;
        let shared = Arc::new(link.clone());
        // A write, because a replica or a full server answers PING but can count nothing.
        let mut probe = redis::cmd("SET");
        probe.arg(format!("{}probe", self.topology.prefix)).arg(1).arg("EX").arg(10);
        let (mut may_evict, mut next_look) = (false, Duration::ZERO);
        loop {
            link.query::<()>(&probe).await?;
            self.link.store(Some(shared.clone()));
            self.up.set(1);
            self.signal.recover();
            let _ = self.attempted.set(());
            if !may_evict && clock::uptime() >= next_look {
                (may_evict, next_look) = (warn_of_eviction(&mut link).await.is_some(), clock::uptime() + INFO_INTERVAL);
            }
            let _ = timeout(PROBE_INTERVAL, self.recheck.notified()).await;
            // A former primary may go on taking writes. While nobody can say where the primary is, this one stays.
            if let Ok(primary) = self.topology.locate(CONNECT_TIMEOUT).await
                && primary.address() != link.address()
            {
                return Err(moved(primary.address()));
            }
        }
    }

    async fn connect(&self, patience: Duration) -> Result<Link, String> {
        let within = CONNECT_TIMEOUT.max(self.timeout);
        self.topology.locate(CONNECT_TIMEOUT).await?.connect(within, patience).await
    }

    /// Logs a failed command and has the link probed, but not for every request of a flood.
    fn complain(&self, cause: &str) {
        let second = clock::uptime().as_secs();
        if self.complained.swap(second, Ordering::Relaxed) != second {
            tracing::warn!("{cause}; throttles fall back as `when_redis_fails` says, and revocations are sent later");
            self.recheck.notify_one();
        }
    }

    fn take_down(&self, cause: &str) {
        self.link.store(None);
        self.up.set(0);
        self.signal.degrade(cause);
    }
}

/// None if Redis evicts nothing, or will not say.
async fn warn_of_eviction(link: &mut Link) -> Option<()> {
    let info: String = link.query(redis::cmd("INFO").arg("memory")).await.ok()?;
    let fact = |name| info.lines().find_map(|line| line.strip_prefix(name));
    let (limit, policy) = (fact("maxmemory:")?, fact("maxmemory_policy:")?);
    (limit != "0" && policy != "noeviction").then(|| {
        tracing::warn!(
            "Redis may evict keys (maxmemory-policy {policy}), which resets throttles and can let a used refresh token \
             work again; set `maxmemory-policy noeviction`"
        );
    })
}

fn moved(primary: &ConnectionAddr) -> String {
    format!("the primary is now {primary}")
}
