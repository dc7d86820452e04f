//! Redis Sentinel and Redis Cluster, with the primary killed under traffic.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::redis_server::{RedisServer, connected};
use super::*;

const RULES: &str = "throttles: {api: 1000000/min, once: 1/hour}
routes: [{path: /, throttle: api}, {path: /once, throttle: once}]";

/// Runs `fail_over` while two nodes take requests and revocations.
fn assert_survives(redis: &str, for_newcomer: &str, fail_over: impl FnOnce()) {
    let start = |redis| connected(Gateway::start(&format!("redis: {redis}\n{RULES}")));
    let nodes = [start(redis), start(redis)];
    let (stop, revoked) = (AtomicBool::new(false), AtomicUsize::new(0));
    let revoke_more = || {
        let goal = revoked.load(Relaxed) + 10;
        eventually("revocations are flowing", || revoked.load(Relaxed) > goal);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let began = std::time::Instant::now();
            for number in (0..).take_while(|_| !stop.load(Relaxed) && began.elapsed() < PATIENCE * 2) {
                nodes[number % 2].revoke(json!({"jti": number.to_string()}));
                revoked.fetch_add(1, Relaxed);
                nodes.iter().for_each(|node| assert_eq!(node.verdict_on(&token_for("7")), "200"));
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        });
        revoke_more();
        fail_over();
        eventually("both nodes have found the new primary", || {
            nodes.iter().all(|node| node.metric("tollgate_redis_errors_total", &[]) > 0.0 && node.troubles() == "[]")
        });
        revoke_more();
        stop.store(true, Relaxed);
    });
    let newcomer = start(for_newcomer);
    for node in nodes.iter().chain([&newcomer]) {
        eventually("it has them all", || node.revocations().len() == revoked.load(Relaxed));
        assert_eq!(node.verdict_on(&token_with_id("0")), REVOKED);
    }
    assert_eq!(nodes.each_ref().map(|node| node.get("/once").bearer(&token_for("7")).send().status), [200, 429]);
}

fn is_in_step(replica: &RedisServer) -> bool {
    replica.ask::<String>("INFO replication").contains("master_link_status:up")
}

/// A primary, its replica, a sentinel with a password, and the gateway's settings for them.
fn monitored() -> (RedisServer, RedisServer, (Process, Site), u16, String) {
    let primary = RedisServer::with(&["--repl-diskless-sync-delay", "0"]);
    let replica = RedisServer::with(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
    eventually("the replica follows", || is_in_step(&replica));
    let port = free_port();
    let settings = format!(
        "bind 127.0.0.1\nport {port}\nrequirepass watch\nsentinel monitor main 127.0.0.1 {} 1\n\
         sentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000\n",
        primary.port
    );
    let files = Site::new("").file("sentinel.conf", settings);
    let sentinel = Process::spawn(Command::new("redis-sentinel").arg(files.path("sentinel.conf")));
    eventually("the sentinel knows the replica", || sentinel.stdout().contains("+slave"));
    let nodes = format!("['redis://127.0.0.1:{}/2', 'redis://127.0.0.1:{port}/2']", free_port());
    let yaml = format!("{{sentinel: {{nodes: {nodes}, master: main, password: watch}}, timeout: 5s}}");
    (primary, replica, (sentinel, files), port, yaml)
}

#[test]
#[ignore = "needs redis-sentinel"]
fn sentinels_primary_may_die() {
    let (mut primary, replica, _sentinel, _, yaml) = monitored();
    assert_survives(&yaml, &yaml, || primary.stop());
    assert!(replica.ask::<String>("INFO keyspace").contains("db2:"));
}

#[test]
#[ignore = "needs redis-sentinel"]
fn a_primary_that_sentinel_has_replaced_is_left_though_it_takes_writes() {
    let (primary, _replica, _sentinel, port, yaml) = monitored();
    assert_survives(&yaml, &yaml, || {
        // The sentinel can then not turn it into a replica.
        primary.run("ACL SETUSER default -slaveof -replicaof");
        let sentinel = redis::Client::open(format!("redis://:watch@127.0.0.1:{port}")).unwrap();
        let mut sentinel = sentinel.get_connection().unwrap();
        eventually("it fails over", || redis::cmd("SENTINEL").arg("FAILOVER").arg("main").exec(&mut sentinel).is_ok());
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_clusters_primary_may_die_even_if_it_is_the_only_node_named() {
    let node = || {
        let bus = free_port().to_string();
        let quick =
            ["--cluster-node-timeout", "1500", "--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "1"];
        (RedisServer::with(&[&["--cluster-enabled", "yes", "--cluster-port", &bus][..], &quick].concat()), bus)
    };
    let [(mut primary, bus), (replica, _), (second, _), (third, _)] = [node(), node(), node(), node()];
    assert!(primary.ask::<u16>("CLUSTER KEYSLOT {tollgate}:") < 16382);
    for (server, slots) in [(&primary, "0 16381"), (&second, "16382 16382"), (&third, "16383 16383")] {
        server.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
    }
    for server in [&replica, &second, &third] {
        server.run(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", primary.port));
    }
    let all_say = |command, text: &str| {
        [&primary, &replica, &second, &third].iter().all(|it| it.ask::<String>(command).contains(text))
    };
    eventually("the cluster has formed", || all_say("CLUSTER INFO", "cluster_state:ok"));
    replica.run(&format!("CLUSTER REPLICATE {}", primary.ask::<String>("CLUSTER MYID")));
    eventually("the replica follows", || is_in_step(&replica) && all_say("CLUSTER NODES", "slave"));

    let by_another = Gateway::start(&format!("redis: {{cluster: '{}', prefix: 'shop:'}}", third.url()));
    drop(connected(by_another));
    assert_eq!(primary.ask::<u8>("EXISTS {shop}:revocations:records"), 1);
    let [first, later] = [&primary, &second].map(|server| format!("{{cluster: ['{}'], timeout: 5s}}", server.url()));
    assert_survives(&first, &later, || primary.stop());
}
