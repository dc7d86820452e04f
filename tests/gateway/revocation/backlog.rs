//! A new revocation does not wait while a whole log is read or sent again.

use super::redis_server::RedisServer;
use super::*;

const OLD: usize = 3000;
const RECORDS: &str = "tollgate:revocations:records";
const LOG: &str = "tollgate:revocations:log";

/// Appends revocations of the ids 1 to [`OLD`], as a node does that restores Redis.
fn fill(redis: &RedisServer) {
    let script = r#"for n = 1, ARGV[1] do
        local head = string.format('%.0f', redis.call('HINCRBY', KEYS[1], 'head', 1))
        redis.call('HSET', KEYS[1], n, '3 99999999999 {"kind":"jti","issuer":"app","name":"' .. n .. '"}')
        redis.call('ZADD', KEYS[2], head, n)
    end"#;
    let mut connection = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    redis::Script::new(script).key(RECORDS).key(LOG).arg(OLD).invoke::<()>(&mut connection).unwrap();
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_is_far_behind_takes_new_revocations_first() {
    let redis = RedisServer::start();
    let (behind, revoker) = (redis.node_as("behind"), redis.node(""));
    redis.cut_off("behind");
    fill(&redis);
    revoker.revoke(json!({"jti": "new"}));
    drop(revoker);
    // This moves the old ones to the end, so that the new one is at neither end of the log.
    let head: i64 = redis.ask(&format!("HINCRBY {RECORDS} head 1000"));
    let moved: Vec<_> = (1..=1000).map(|id| format!("{} {id}", head - 1000 + id)).collect();
    redis.run(&format!("ZADD {LOG} {}", moved.join(" ")));
    redis.readmit("behind");
    behind.comes_to(REVOKED, &token_with_id("new"));
    let first_sync =
        wait_for("it is logged", || behind.log().lines().find(|line| line.contains("took")).map(String::from));
    assert!(first_sync.contains("\"changes\":1001"), "500 from each end of the log, and the new one: {first_sync}");
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_restores_redis_sends_what_is_new_first() {
    let redis = RedisServer::start();
    let node = redis.node_as("node");
    fill(&redis);
    eventually("it has stored everything", || node.revocations().len() == OLD);
    redis.cut_off("node");
    let id = node.revoke(json!({"jti": "new"}));
    redis.run("FLUSHALL");
    redis.readmit("node");
    let rank: usize = wait_for("Redis has it", || redis.ask(&format!("ZRANK {LOG} {id}")));
    assert!(rank <= 1000, "it came after {rank} others");
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_is_catching_up_is_not_ready() {
    let redis = RedisServer::start();
    redis.node("").revoke(json!({"jti": "a"}));
    redis.run("CLIENT PAUSE 20000 WRITE");
    let node = redis.site("").serve();
    let loading = node.admin("GET", "/readyz").send();
    assert!(loading.status == 503 && loading.text().contains("revocation sync: still loading"), "{}", loading.text());
    redis.run("CLIENT UNPAUSE");
    eventually("it is ready", || node.admin("GET", "/readyz").send().status == 200);
    assert_eq!(node.verdict_on(&token_with_id("a")), REVOKED);
}
