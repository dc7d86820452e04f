//! An upstream: a set of servers, and how to choose among them.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::pki_types::ServerName;

use super::health::HealthCheck;
use super::server::{OUT_OF_FILES, Server, Tls};
use super::spool::Spool;
use super::watch::{self, Servers};
use crate::config::{self, Config, Located, Origin, Problems, Resolve, Size, TimeSpan};
use crate::observe::supervisor::supervise;
use crate::refusal::Refusal;

const DJANGO_SPOOL: Size = Size(1 << 30);

pub struct Upstream {
    pub name: String,
    /// As configured.
    pub(super) servers: Servers,
    /// With `resolve: all`, these take the requests in place of `servers`.
    replicas: Option<Arc<ArcSwap<Servers>>>,
    pub timeout: Duration,
    pub(super) connect_timeout: Duration,
    pub(super) buffer_body: Size,
    pub(super) spool: Option<Spool>,
    pub(super) max_reply_fields: usize,
    pub(super) may_speak_http2: bool,
    health_check: Option<HealthCheck>,
}

impl Upstream {
    /// A server that `previous` reached in the same way keeps its connections and its health.
    pub fn compile(
        name: &str,
        written: &Located<config::Upstream>,
        config: &Config,
        directory: &Path,
        previous: Option<&Self>,
        problems: &mut Problems,
    ) -> Self {
        if written.servers.is_empty() {
            problems.error(written.place, format!("upstream `{name}` has no servers"));
        }
        let tls = compile_tls(written, problems);
        let server = |origin: &Origin| {
            let origin = match origin {
                Origin::Unix(path) => Origin::Unix(directory.join(path)),
                other => other.clone(),
            };
            let kept =
                previous.and_then(|previous| previous.servers.iter().find(|server| server.is(&origin, tls.as_ref())));
            kept.cloned().unwrap_or_else(|| Arc::new(Server::new(name, origin, tls.clone())))
        };
        let servers: Servers = written.servers.iter().map(server).collect();
        let replicas = written.resolve.as_ref().filter(|resolve| resolve.value == Resolve::All).map(|resolve| {
            if !servers.iter().any(|server| server.has_name()) {
                problems.warn(resolve.place, "`resolve: all` has no effect, since no server here has a host name");
            }
            let known = previous.and_then(Self::replicas).unwrap_or_default();
            Arc::new(ArcSwap::from_pointee(watch::replicas_of(&servers, &known)))
        });

        let mut time = |written, seconds| positive_time(written, problems).unwrap_or(Duration::from_secs(seconds));
        let (timeout, connect_timeout) = (time(&written.timeout, 60), time(&written.connect_timeout, 5));
        let interval = time(&written.health_interval, 5);
        if let (Some(interval), None) = (&written.health_interval, &written.health) {
            problems.error(interval.place, "`health_interval` has no effect without `health`");
        }
        let max_reply_fields = config.limits.reply_fields();
        let health_check = written.health.as_ref().and_then(|path| {
            problems.take(path.place, HealthCheck::new(path, interval, &written.headers, max_reply_fields))
        });
        let only_http2 = written.servers.iter().all(|origin| matches!(origin, Origin::H2c(_)));
        Self {
            name: name.to_owned(),
            servers,
            replicas,
            timeout,
            connect_timeout,
            buffer_body: written.buffer_body.unwrap_or(Size(if only_http2 { 0 } else { 1 << 20 })),
            spool: spool_limit(name, written, config, problems)
                .map(|max_size| Spool { directory: config.data_directory(directory), max_size }),
            max_reply_fields,
            may_speak_http2: written.servers.iter().any(|origin| matches!(origin, Origin::H2c(_) | Origin::Https(_))),
            health_check,
        }
    }

    /// Starts health checks and name look-ups on the control runtime. They stop with `tasks`.
    pub fn watch(&self, tasks: &mut tokio::task::JoinSet<()>) {
        let (servers, replicas, check) = (self.servers.clone(), self.replicas.clone(), self.health_check.clone());
        tasks.spawn(supervise("upstream checks", move || watch::run(servers.clone(), replicas.clone(), check.clone())));
    }

    /// Resolves when a connection to any upstream is waiting for a file descriptor.
    pub async fn out_of_files() {
        OUT_OF_FILES.notified().await;
    }

    pub(super) fn replicas(&self) -> Option<Arc<Servers>> {
        self.replicas.as_ref().map(|replicas| replicas.load_full())
    }

    /// The hosts and ports by which the app may know itself.
    pub(super) fn authorities(&self) -> Vec<String> {
        self.servers.iter().flat_map(|server| server.authorities()).collect()
    }

    pub(super) fn failed(&self, cause: &str) -> Refusal {
        Refusal::UpstreamFailed(format!("upstream {}: {cause}", self.name))
    }
}

/// The next server in turn that has not been `tried`. One in trouble is still better than none.
pub(super) fn choose<'s>(servers: &'s [Arc<Server>], tried: &[u64]) -> Option<&'s Arc<Server>> {
    thread_local!(static TURN: Cell<u32> = const { Cell::new(0) });
    let untried = servers.iter().filter(|server| !tried.contains(&server.id));
    if servers.len() == 1 {
        return untried.into_iter().next();
    }
    // Steps of the golden ratio spread evenly over any number of servers, however upstreams interleave.
    let turn = u64::from(TURN.replace(TURN.get().wrapping_add(0x9e37_79b9)));
    let in_turn = |count: usize| ((turn * count as u64) >> 32) as usize;
    let mut available = untried.clone().filter(|server| server.is_available());
    let chosen = available.nth(in_turn(available.clone().count())).inspect(|server| server.take_turn());
    chosen.or_else(|| untried.clone().nth(in_turn(untried.count())))
}

/// A configured timeout or interval, which must not be zero.
pub fn positive_time(written: &Option<Located<TimeSpan>>, problems: &mut Problems) -> Option<Duration> {
    let span = written.as_ref()?;
    problems.take(span.place, Some(span.0).filter(|time| !time.is_zero()).ok_or("this time must be more than zero"))
}

fn compile_tls(written: &Located<config::Upstream>, problems: &mut Problems) -> Option<Tls> {
    let (ca, name) = (written.ca.as_ref(), written.server_name.as_ref());
    if !written.servers.iter().any(|origin| matches!(origin, Origin::Https(_))) {
        for (key, place) in [("ca", ca.map(|ca| ca.place)), ("server_name", name.map(|name| name.place))] {
            if let Some(place) = place {
                problems.error(place, format!("`{key}` has no effect, since no server here is https://"));
            }
        }
        return None;
    }
    if let Some(name) = name.filter(|name| ServerName::try_from(name.as_str()).is_err()) {
        problems.error(name.place, "expected a host name such as web.internal, without a scheme or a port");
    }
    let tls = Tls::new(written.ca.as_deref(), name.map(|name| name.value.clone()));
    problems.take(ca.map_or(written.place, |ca| ca.place), tls)
}

fn spool_limit(name: &str, written: &config::Upstream, config: &Config, problems: &mut Problems) -> Option<Size> {
    let Some(limit) = &written.spool_body else { return config.is_django_app(name).then_some(DJANGO_SPOOL) };
    let total = config.limits.spooled_bodies;
    if limit.0.is_some_and(|size| size.0 > total.0) {
        problems.error(limit.place, format!("this is more than `limits.spooled_bodies`, which is {total}"));
    }
    limit.0
}
