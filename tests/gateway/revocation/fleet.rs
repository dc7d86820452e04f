//! Revocations between nodes, and through each way in which Redis can fail.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;

use super::redis_server::{RedisServer, connected};
use super::store::limit_files;
use super::*;

fn held(redis: &RedisServer) -> usize {
    redis.ask("ZCARD tollgate:revocations:log")
}

#[test]
#[ignore = "needs redis-server"]
fn a_revocation_and_a_lift_on_any_node_reach_all() {
    let redis = RedisServer::start();
    let nodes = [(); 3].map(|()| redis.node(""));
    let token = token_with_id("a");
    for (turn, (order, verdict)) in [
        (json!({"token": token}), REVOKED),
        (json!({"jti": "a"}), REVOKED),
        (json!({"user": 42}), REVOKED),
        (json!({"user": 42, "disable": true}), "401 user_inactive"),
    ]
    .into_iter()
    .enumerate()
    {
        let made = nodes[turn % 3].admin("POST", "/revocations").json(&order).send().json();
        assert_eq!(made["shared"], true);
        nodes.iter().for_each(|node| node.comes_to(verdict, &token));
        assert_eq!(nodes[(turn + 1) % 3].lift_revocation(made["id"].as_str().unwrap()), 204);
        nodes.iter().for_each(|node| node.comes_to("200", &token));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_ran_alone_brings_all_its_revocations_and_a_new_one_gets_them() {
    let (redis, alone) = (RedisServer::start(), Gateway::start(""));
    let post = alone.admin("POST", "/revocations");
    std::thread::scope(|scope| {
        for sender in 0..30 {
            let post = &post;
            scope.spawn(move || {
                for number in 0..40 {
                    assert_eq!(post.clone().json(&json!({"jti": format!("{sender}-{number}")})).send().status, 201);
                }
            });
        }
    });
    let site = alone.site.clone();
    drop(alone);
    site.configure(&format!("redis: {}", redis.url()));
    let joined = site.serve();
    eventually("Redis has them all", || held(&redis) == 1200);

    let new = redis.node("");
    assert_eq!(new.metric("tollgate_revocations", &[]), 1200.0, "it accepted a token before it had caught up");
    eventually("its store has them all", || new.revocations() == joined.revocations());
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_that_never_caught_up_accepts_no_token_and_one_that_has_carries_on() {
    let mut redis = RedisServer::start();
    let yaml = "routes: [{path: /}, {path: /open, auth: public}]";
    let veteran = redis.node(yaml);
    veteran.revoke(json!({"jti": "a"}));
    let site = veteran.site.clone();
    drop(veteran);
    redis.stop();

    let (veteran, new) = (site.serve(), redis.site(yaml).serve());
    let verdicts = |node: &Gateway| ["a", "b"].map(|id| node.verdict_on(&token_with_id(id)));
    assert_eq!(verdicts(&veteran), [REVOKED, "200"]);
    assert_eq!(verdicts(&new), ["503 unavailable"; 2]);
    assert_eq!(new.get("/open").send().status, 200);
    assert!(new.troubles().contains("accepts no token"));

    redis.restart();
    new.comes_to(REVOKED, &token_with_id("a"));
    assert_eq!(verdicts(&new), [REVOKED, "200"]);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_stopped_frozen_flushed_and_restarted_loses_no_revocation_and_fails_no_request() {
    let mut redis = RedisServer::start();
    let yaml = format!("redis: {}\nthrottles: {{api: 1000000/min}}\nroutes: [{{path: /, throttle: api}}]", redis.url());
    let nodes = [(); 2].map(|()| connected(Gateway::start(&yaml)));
    let done = AtomicBool::new(false);
    let load = |node: &Gateway| {
        let (mut connection, request) = (Connection::open(node.address), node.get("/").bearer(&token_for("7")));
        for _ in (0..10_000).take_while(|_| !done.load(Relaxed)) {
            assert_eq!(connection.send(&request).unwrap().status, 200);
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    };
    let mut made = Vec::new();
    let mut revoke = |node: usize, jti: &'static str| {
        let reply = nodes[node].admin("POST", "/revocations").json(&json!({"jti": jti})).send();
        made.push(jti);
        assert_eq!((reply.status, nodes[node].verdict_on(&token_with_id(jti)).as_str()), (201, REVOKED));
        reply.json()
    };
    let is_unshared = |reply: Value| reply["shared"] == false && reply["warning"].is_string();
    std::thread::scope(|scope| {
        nodes.iter().for_each(|node| drop(scope.spawn(|| load(node))));
        revoke(0, "before");

        redis.stop();
        assert!(is_unshared(revoke(0, "stopped 0")) && is_unshared(revoke(1, "stopped 1")));
        redis.restart();
        eventually("Redis is restored", || held(&redis) == 3);

        redis.signal(Signal::STOP);
        assert!(is_unshared(revoke(1, "frozen")));
        assert!(nodes[1].troubles().contains("redis: "));
        redis.signal(Signal::CONT);
        eventually("Redis hears of it", || held(&redis) == 4);

        redis.run("FLUSHALL");
        revoke(0, "flushed");
        eventually("Redis is restored", || held(&redis) == 5);

        redis.restart();
        eventually("Redis is restored", || held(&redis) == 5);
        nodes.iter().for_each(|node| eventually("the node recovers", || node.troubles() == "[]"));
        done.store(true, Relaxed);
    });
    for node in nodes.iter().chain([&redis.node("")]) {
        made.iter().for_each(|jti| node.comes_to(REVOKED, &token_with_id(jti)));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_went_back_to_an_older_copy_is_restored_though_its_log_has_grown_again() {
    let mut redis = RedisServer::start();
    let first = redis.node("");
    first.revoke(json!({"jti": "saved"}));
    redis.run("SAVE");
    first.revoke(json!({"jti": "lost"}));
    let second = redis.node("");
    let site = second.site.clone();
    eventually("the second has stored both", || second.revocations().len() == 2);
    drop((first, second));

    redis.restart();
    let new = redis.node("");
    for jti in ["x", "y", "z"] {
        new.revoke(json!({"jti": jti}));
    }
    assert_eq!(new.verdict_on(&token_with_id("lost")), "200");
    let second = site.serve();
    new.comes_to(REVOKED, &token_with_id("lost"));
    second.comes_to(REVOKED, &token_with_id("x"));
}

#[test]
#[ignore = "needs redis-server"]
fn the_loss_of_any_one_key_is_made_good() {
    let redis = RedisServer::start();
    let node = redis.node("");
    node.revoke(json!({"jti": "a"}));
    for key in ["records", "log", "bell", "expiry"] {
        redis.run(&format!("DEL tollgate:revocations:{key}"));
        redis.node("").comes_to(REVOKED, &token_with_id("a"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_lifted_record_does_not_come_back_from_a_node_that_missed_the_lift() {
    let redis = RedisServer::start();
    let (current, stale) = (redis.node_as("current"), redis.node_as("stale"));
    let id = current.revoke(json!({"jti": "a"}));
    eventually("both have stored it", || stale.revocations().len() == 1);
    redis.cut_off("stale");
    assert_eq!(current.lift_revocation(&id), 204);

    redis.cut_off("current");
    redis.run("FLUSHALL");
    stale.revoke(json!({"jti": "marker"}));
    redis.readmit("stale");
    eventually("the stale node has restored Redis", || held(&redis) == 2);
    redis.readmit("current");

    current.comes_to(REVOKED, &token_with_id("marker"));
    assert_eq!(current.verdict_on(&token_with_id("a")), "200");
    stale.comes_to("200", &token_with_id("a"));
    assert_eq!(redis.node("").verdict_on(&token_with_id("a")), "200");
}

#[test]
#[ignore = "needs redis-server"]
fn nodes_that_changed_the_same_records_apart_agree_on_the_later_change() {
    let redis = RedisServer::start();
    let (near, far) = (redis.node_as("near"), redis.node_as("far"));
    let [a, b] = ["a", "b"].map(|jti| near.revoke(json!({"jti": jti})));
    eventually("both have stored them", || far.revocations().len() == 2);
    redis.cut_off("far");
    assert_eq!(far.lift_revocation(&a), 202);
    near.revoke(json!({"jti": "a"}));
    near.revoke(json!({"jti": "b"}));
    assert_eq!(far.lift_revocation(&b), 202);

    redis.readmit("far");
    for node in [&far, &near] {
        node.comes_to(REVOKED, &token_with_id("a"));
        node.comes_to("200", &token_with_id("b"));
    }
    eventually("the stores agree", || near.revocations() == far.revocations());
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_with_a_full_disk_enforces_the_fleets_revocations_and_stores_them_later() {
    let redis = RedisServer::start();
    let (sound, full) = (redis.node(""), redis.node(""));
    limit_files(&full, Some(100));
    sound.revoke(json!({"jti": "a"}));
    full.comes_to(REVOKED, &token_with_id("a"));
    eventually("it says so", || full.troubles().contains("revocation store"));
    limit_files(&full, None);
    eventually("it is stored", || full.revocations().len() == 1);
}

#[test]
#[ignore = "needs redis-server"]
fn an_expired_record_leaves_redis_too() {
    let redis = RedisServer::start();
    let node = redis.node("");
    node.revoke(json!({"jti": "kept"}));
    node.revoke(json!({"jti": "over", "exp": now() - 86_397.0}));
    eventually("it goes", || held(&redis) == 1 && node.revocations().len() == 1);
    assert!(!node.log().contains("lost data"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_newer_format_in_redis_is_neither_read_nor_overwritten() {
    let redis = RedisServer::start();
    redis.run("HSET tollgate:revocations:records format 2");
    let node = redis.site("").serve();
    node.revoke(json!({"jti": "a"}));
    assert_eq!(node.verdict_on(&token_with_id("b")), "503 unavailable");
    eventually("it says why", || node.troubles().contains("in format 2"));
    assert_eq!(redis.ask::<Vec<String>>("HGETALL tollgate:revocations:records"), ["format", "2"]);
}
