//! An upstream: a set of servers, and how to choose among them.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::health::{self, Probe};
use super::server::{OUT_OF_FILES, Server, Tls};
use crate::config::{self, Located, Origin, Problems, Size, Span};

pub struct Upstream {
    pub name: String,
    pub(super) servers: Vec<Arc<Server>>,
    pub(super) timeout: Duration,
    pub(super) connect_timeout: Duration,
    pub(super) buffer_body: Size,
    pub(super) probe: Option<Probe>,
}

impl Upstream {
    /// A server that `previous` reached in the same way keeps its connections and its health.
    pub fn compile(
        name: &str,
        written: &Located<config::Upstream>,
        directory: &Path,
        previous: Option<&Self>,
        problems: &mut Problems,
    ) -> Self {
        if written.servers.is_empty() {
            problems.error(written.place, format!("upstream `{name}` has no servers"));
        }
        let uses_tls = written.servers.iter().any(|origin| matches!(origin, Origin::Https(_)));
        let ca_place = written.ca.as_ref().map_or(written.place, |ca| ca.place);
        if written.ca.is_some() && !uses_tls {
            problems.error(ca_place, "`ca` has no effect, since no server here is https://");
        }
        let tls = uses_tls.then(|| problems.take(ca_place, Tls::new(written.ca.as_deref()))).flatten();
        let server = |origin: &Origin| {
            let origin = match origin {
                Origin::Unix(path) => Origin::Unix(directory.join(path)),
                other => other.clone(),
            };
            let kept =
                previous.and_then(|previous| previous.servers.iter().find(|server| server.is(&origin, tls.as_ref())));
            kept.cloned().unwrap_or_else(|| Arc::new(Server::new(name, origin, tls.clone())))
        };
        let servers = written.servers.iter().map(server).collect();

        let mut wait = |written: &Option<Located<Span>>, default| match written {
            Some(span) if span.0.is_zero() => {
                problems.error(span.place, "this time must be more than zero");
                Duration::ZERO
            }
            _ => written.as_ref().map_or(Duration::from_secs(default), |span| span.0),
        };
        let (timeout, connect_timeout) = (wait(&written.timeout, 60), wait(&written.connect_timeout, 5));
        let interval = wait(&written.health_interval, 5);
        if let (Some(interval), None) = (&written.health_interval, &written.health) {
            problems.error(interval.place, "`health_interval` has no effect without `health`");
        }
        let only_http2 = written.servers.iter().all(|origin| matches!(origin, Origin::H2c(_)));
        Self {
            name: name.to_owned(),
            servers,
            timeout,
            connect_timeout,
            buffer_body: written.buffer_body.unwrap_or(Size(if only_http2 { 0 } else { 1 << 20 })),
            probe: written.health.as_ref().and_then(|path| problems.take(path.place, Probe::new(path, interval))),
        }
    }

    /// Starts health checks and name look-ups on the control runtime. They stop with the returned tasks.
    pub fn watch(&self, tasks: &mut tokio::task::JoinSet<()>) {
        for server in &self.servers {
            health::publish(server);
            tasks.spawn(health::follow_name(server.clone()));
            match &self.probe {
                Some(probe) => drop(tasks.spawn(probe.clone().run(server.clone()))),
                None => server.set_healthy(Ok(())),
            }
        }
    }

    /// Resolves when a connection to any upstream is waiting for a file descriptor.
    pub async fn out_of_files() {
        OUT_OF_FILES.notified().await;
    }

    /// The next server in turn that has not been `tried`. One in trouble is still better than none.
    pub(super) fn choose(&self, tried: &[u64]) -> Option<&Arc<Server>> {
        thread_local!(static TURN: Cell<u32> = const { Cell::new(0) });
        let untried = self.servers.iter().filter(|server| !tried.contains(&server.id));
        if self.servers.len() == 1 {
            return untried.into_iter().next();
        }
        // Steps of the golden ratio spread evenly over any number of servers, however upstreams interleave.
        let turn = u64::from(TURN.replace(TURN.get().wrapping_add(0x9e37_79b9)));
        let in_turn = |count: usize| ((turn * count as u64) >> 32) as usize;
        let mut available = untried.clone().filter(|server| server.is_available());
        let chosen = available.nth(in_turn(available.clone().count())).inspect(|server| server.take_turn());
        chosen.or_else(|| untried.clone().nth(in_turn(untried.count())))
    }
}
