//! An upstream's background work: following host names, and keeping a health check on each server.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::health::{self, HealthCheck};
use super::server::Server;

const LOOK_UP_INTERVAL: Duration = Duration::from_secs(5);

pub type Servers = Vec<Arc<Server>>;

/// `replicas` is present with `resolve: all`, and is kept at one server for each address.
pub async fn run(configured: Servers, replicas: Option<Arc<ArcSwap<Servers>>>, health_check: Option<HealthCheck>) {
    let mut checks = HashMap::<u64, JoinSet<()>>::new();
    let mut watch = |servers: &Servers| {
        checks.retain(|id, _| servers.iter().any(|server| server.id == *id));
        for server in servers {
            checks.entry(server.id).or_insert_with(|| start_check(server, health_check.as_ref()));
        }
    };
    match &replicas {
        Some(replicas) => watch(&replicas.load()),
        None => watch(&configured),
    }
    loop {
        // A name that does not resolve is reported by the request that needs it.
        join_all(configured.iter().filter(|server| server.has_name()).map(|server| server.resolve())).await;
        if let Some(replicas) = &replicas {
            let servers = replicas_of(&configured, &replicas.load());
            watch(&servers);
            replicas.store(Arc::new(servers));
        }
        sleep(LOOK_UP_INTERVAL).await;
    }
}

/// One server for each known address. Those in `known` keep their connections and their health.
pub fn replicas_of(configured: &[Arc<Server>], known: &[Arc<Server>]) -> Servers {
    let each = |server: &Arc<Server>| {
        let addresses = if server.has_name() { server.addresses() } else { Vec::new() };
        let replica = |address| {
            let kept = known.iter().find(|known| known.is_replica(server, address));
            kept.cloned().unwrap_or_else(|| Arc::new(server.replica(address)))
        };
        // Until a name has an address, a stand-in takes its requests and looks it up itself.
        if addresses.is_empty() { vec![replica(None)] } else { addresses.into_iter().map(Some).map(replica).collect() }
    };
    configured.iter().flat_map(each).collect()
}

fn start_check(server: &Arc<Server>, health_check: Option<&HealthCheck>) -> JoinSet<()> {
    let mut task = JoinSet::new();
    health::publish(server);
    match health_check {
        Some(check) => drop(task.spawn(check.clone().run(server.clone()))),
        None => server.set_healthy(Ok(())),
    }
    task
}
