//! Finds the one server that takes the fleet's writes: a fixed one, Sentinel's primary, or the primary of a cluster's
//! slot. All keys are in that slot, since a script can only use keys of one.

use std::ops::RangeInclusive;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::{ConnectionAddr, Value, cmd, from_redis_value_ref};

use super::link::{Link, Server};
use crate::config::redis::{Redis, RedisUrl};

const OTHER_PRIMARIES: usize = 2;

/// A host and a port.
type Address = (String, u16);

pub struct Topology {
    pub prefix: String,
    /// How to reach and log in to the primary. Unless it is `Fixed`, its address is replaced.
    primary: Server,
    kind: Kind,
    /// Who to ask where the primary is. The connection stays open for the next question.
    informants: Mutex<Vec<(Server, Option<Link>)>>,
    /// How many of them are from the configuration.
    configured: usize,
}

enum Kind {
    Fixed,
    Sentinel(String),
    Cluster,
}

/// One informant's view.
struct Answer {
    /// Rises with each failover, so the highest is the latest.
    epoch: u64,
    primary: Address,
    /// Further nodes that can be asked.
    others: Vec<Address>,
}

impl Topology {
    pub fn new(settings: &Redis) -> Result<Self, String> {
        let server = |url: &RedisUrl| Server::new(&url.parsed, &settings.username, &settings.password, &settings.ca);
        let (kind, primary, informants) = match (&settings.url, &settings.sentinel, &settings.cluster) {
            (Some(url), None, None) => (Kind::Fixed, server(url)?, Vec::new()),
            (None, Some(sentinel), None) => {
                let first = first_node(&sentinel.nodes, "sentinel.nodes")?;
                let informant = |url: &RedisUrl| {
                    // A sentinel has no databases.
                    let login = url.parsed.redis_settings().clone().set_db(0);
                    let info = url.parsed.clone().set_redis_settings(login);
                    Server::new(&info, &sentinel.username, &sentinel.password, &settings.ca)
                };
                // A login in the URL is the sentinels' own.
                let login = redis::RedisConnectionInfo::default().set_db(first.parsed.redis_settings().db());
                let info = first.parsed.clone().set_redis_settings(login);
                let primary = Server::new(&info, &settings.username, &settings.password, &settings.ca)?;
                let informants = sentinel.nodes.iter().map(informant).collect::<Result<_, _>>()?;
                (Kind::Sentinel(sentinel.master.clone()), primary, informants)
            }
            (None, None, Some(nodes)) => {
                let first = first_node(nodes, "cluster")?;
                if first.parsed.redis_settings().db() != 0 {
                    return Err("a cluster has only database 0".to_owned());
                }
                (Kind::Cluster, server(first)?, nodes.iter().map(server).collect::<Result<_, _>>()?)
            }
            _ => return Err("give exactly one of `url`, `sentinel` and `cluster`".to_owned()),
        };
        let prefix = match (&kind, settings.prefix.as_deref()) {
            (Kind::Cluster, prefix) => with_hash_tag(prefix.unwrap_or("tollgate:"))?,
            (_, prefix) => prefix.unwrap_or("tollgate:").to_owned(),
        };
        let configured = informants.len();
        let informants = Mutex::new(informants.into_iter().map(|server| (server, None)).collect());
        Ok(Self { prefix, primary, kind, informants, configured })
    }

    /// Asks every informant, since one that is cut off from the others gives an old answer.
    pub async fn locate(&self, patience: Duration) -> Result<Server, String> {
        if matches!(self.kind, Kind::Fixed) {
            return Ok(self.primary.clone());
        }
        let mut informants = self.informants.lock().clone();
        let asking = informants.iter_mut().map(|(server, kept)| async move {
            let mut link = match kept.take() {
                Some(link) => link,
                None => server.connect(patience, patience).await?,
            };
            let answer = self.ask(&mut link).await?;
            *kept = Some(link);
            Ok::<_, String>(answer)
        });
        let answers = join_all(asking).await;
        let Some(latest) = answers.iter().flatten().max_by_key(|answer| answer.epoch) else {
            let causes = informants.iter().zip(answers).map(|((server, _), answer)| (server.address(), answer.err()));
            let causes: Vec<_> = causes.filter_map(|(address, cause)| Some(format!("{address}: {}", cause?))).collect();
            return Err(format!("the primary cannot be found ({})", causes.join("; ")));
        };
        let mut learned = informants.split_off(self.configured);
        for server in latest.others.iter().map(|address| self.primary.at(address)) {
            let is_it = |(known, _): &(Server, _)| known.address() == server.address();
            if !informants.iter().any(is_it) {
                informants.push(learned.iter().position(is_it).map_or((server.clone(), None), |at| learned.remove(at)));
            }
        }
        *self.informants.lock() = informants;
        Ok(self.primary.at(&latest.primary))
    }

    async fn ask(&self, link: &mut Link) -> Result<Answer, String> {
        match &self.kind {
            Kind::Sentinel(name) => {
                // Only this command has the promoted replica while a failover is still under way.
                let facts: Vec<(String, String)> = link.query(cmd("SENTINEL").arg("MASTER").arg(name)).await?;
                let primary = link.query(cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name)).await?;
                let epoch = facts.iter().find(|(fact, _)| fact == "config-epoch").and_then(|(_, it)| it.parse().ok());
                Ok(Answer { epoch: epoch.unwrap_or(0), primary, others: Vec::new() })
            }
            _ => {
                let info: String = link.query(cmd("CLUSTER").arg("INFO")).await?;
                let epoch = info.lines().find_map(|line| line.strip_prefix("cluster_current_epoch:")?.parse().ok());
                let slot: u16 = link.query(cmd("CLUSTER").arg("KEYSLOT").arg(&self.prefix)).await?;
                let ranges: Vec<Vec<Value>> = link.query(cmd("CLUSTER").arg("SLOTS")).await?;
                let shards: Vec<_> = ranges.iter().filter_map(|range| shard(range, link.address())).collect();
                let own = shards.iter().find(|(slots, _)| slots.contains(&slot.into())).map_or(&[][..], |(_, it)| it);
                let primary = own.first().cloned().ok_or(format!("no node of the cluster has the slot {slot}"))?;
                // A replica that has yet to copy anything is not listed, so a few other primaries are kept too.
                let mut others = own.to_vec();
                for node in shards.iter().filter_map(|(_, nodes)| nodes.first()) {
                    if others.len() < own.len() + OTHER_PRIMARIES && !others.contains(node) {
                        others.push(node.clone());
                    }
                }
                Ok(Answer { epoch: epoch.unwrap_or(0), primary, others })
            }
        }
    }
}

/// All nodes share its scheme and database.
fn first_node<'a>(nodes: &'a [RedisUrl], key: &str) -> Result<&'a RedisUrl, String> {
    let first = nodes.first().ok_or(format!("`{key}` needs at least one URL"))?;
    let manner = |url: &RedisUrl| (std::mem::discriminant(url.parsed.addr()), url.parsed.redis_settings().db());
    if matches!(first.parsed.addr(), ConnectionAddr::Unix(_)) || nodes.iter().any(|url| manner(url) != manner(first)) {
        return Err(format!("the URLs in `{key}` must be all redis:// or all rediss://, with the same database"));
    }
    Ok(first)
}

/// A row of `CLUSTER SLOTS`: its slots, and their primary and replicas.
fn shard(range: &[Value], asked: &ConnectionAddr) -> Option<(RangeInclusive<i64>, Vec<Address>)> {
    let [Value::Int(first), Value::Int(last), nodes @ ..] = range else { return None };
    let (ConnectionAddr::Tcp(asked, _) | ConnectionAddr::TcpTls { host: asked, .. }) = asked else { return None };
    let address = |node: &Value| {
        let [host, port, ..] = node.as_sequence()? else { return None };
        // No host stands for the one that was asked.
        let host = from_redis_value_ref::<Option<String>>(host).ok()?.filter(|host| !host.is_empty());
        Some((host.unwrap_or_else(|| asked.clone()), from_redis_value_ref(port).ok()?))
    };
    Some((*first..=*last, nodes.iter().map(address).collect::<Option<_>>()?))
}

/// Redis hashes only what is between a key's first braces. A prefix without any gets them: `shop:` is `{shop}:`.
fn with_hash_tag(prefix: &str) -> Result<String, String> {
    let name = prefix.trim_end_matches(':');
    match prefix.split_once('{').map(|(_, rest)| rest.find('}')) {
        Some(Some(1..)) => Ok(prefix.to_owned()),
        None if !name.is_empty() && !name.contains('}') => Ok(format!("{{{name}}}{}", &prefix[name.len()..])),
        _ => Err("in a cluster, `prefix` must be a name or hold one in braces, as in `{tollgate}:`".to_owned()),
    }
}
