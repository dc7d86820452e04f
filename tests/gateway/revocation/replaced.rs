//! The node's own file may be removed, replaced, repaired or shared while the gateway runs.

use std::fs;

use super::redis_server::RedisServer;
use super::*;

const FILE: &str = "tollgate-data/revocations.db";

fn store_with(ids: &[&str]) -> Vec<u8> {
    let gateway = Gateway::start("");
    ids.iter().for_each(|id| _ = gateway.revoke(json!({"jti": id})));
    fs::read(gateway.site.path(FILE)).unwrap()
}

fn listed(gateway: &Gateway) -> String {
    let mut ids: Vec<_> =
        gateway.revocations().iter().map(|record| record["jti"].as_str().unwrap().to_owned()).collect();
    ids.sort();
    ids.concat()
}

#[test]
fn a_file_that_is_made_replaced_or_removed_loses_nothing() {
    let gateway = Gateway::start("");
    fs::create_dir(gateway.site.path("tollgate-data")).unwrap();
    gateway.site.write(FILE, store_with(&["a"]));
    gateway.comes_to(REVOKED, &token_with_id("a"));
    gateway.site.write(FILE, store_with(&["b"]));
    gateway.comes_to(REVOKED, &token_with_id("b"));
    fs::remove_dir_all(gateway.site.path("tollgate-data")).unwrap();
    gateway.revoke(json!({"jti": "c"}));
    assert_eq!(listed(&gateway.site.serve()), "abc");
}

#[test]
fn a_file_that_is_damaged_and_then_restored_in_place_is_read_again() {
    let gateway = Gateway::start("");
    gateway.revoke(json!({"jti": "a"}));
    fs::write(gateway.site.path(FILE), b"not a database".repeat(100)).unwrap();
    eventually("the damage is reported", || gateway.troubles().contains("damaged"));
    assert_eq!(gateway.admin("POST", "/revocations").json(&json!({"jti": "x"})).send().verdict(), "503 unavailable");

    fs::write(gateway.site.path(FILE), store_with(&["b", "c"])).unwrap();
    gateway.revoke(json!({"jti": "d"}));
    assert_eq!(["a", "b", "c", "d"].map(|id| gateway.verdict_on(&token_with_id(id))), [REVOKED; 4]);
    eventually("it has recovered", || gateway.troubles() == "[]");
    assert_eq!(listed(&gateway), "abcd");
}

#[test]
#[ignore = "needs redis-server"]
fn in_a_fleet_an_overwritten_file_and_redis_complete_each_other() {
    let redis = RedisServer::start();
    let (node, other) = (redis.node(""), redis.node(""));
    other.revoke(json!({"jti": "a"}));
    eventually("it is on disk", || listed(&node) == "a");
    fs::write(node.site.path(FILE), store_with(&["b"])).unwrap();
    eventually("both have both", || {
        node.admin("GET", "/revocations").send().status == 200 && listed(&node) == "ab" && listed(&other) == "ab"
    });
}

#[test]
fn damage_to_any_part_of_a_record_stops_start_up() {
    let site = Site::new("");
    site.serve().revoke(json!({"token": token(json!({"sub": "heather", "jti": "thistle"}))}));
    let sound = fs::read(site.path(FILE)).unwrap();
    for change in [
        "target = replace(target, 'thistle', 'thistlf')",
        "target = replace(target, 'heather', 'feather')",
        "target = replace(target, 'thistle', 'thistlf'), digest = NULL",
        "expires = 1",
        "stamp = stamp - 1",
    ] {
        fs::write(site.path(FILE), &sound).unwrap();
        rusqlite::Connection::open(site.path(FILE))
            .unwrap()
            .execute(&format!("UPDATE records SET {change}"), [])
            .unwrap();
        let ran = site.run(&["serve"]);
        assert!(ran.status == 1 && ran.stderr.contains("does not match its checksum"), "{change}: {ran:?}");
    }
}

#[test]
fn two_processes_on_one_data_dir_spend_a_refresh_token_once() {
    let site = Site::new("issuers: {app: {secret: '${JWT_SECRET}', endpoints: {refresh: /refresh}}}");
    let nodes = [site.serve(), site.serve()];
    for number in 0..20 {
        let body = json!({"refresh": token(json!({"sub": "1", "token_type": "refresh", "jti": number}))});
        let replies = crate::token_endpoints::site::race(nodes.iter().map(|node| node.post("/refresh").json(&body)));
        let mut verdicts: Vec<_> = replies.iter().map(Reply::verdict).collect();
        verdicts.sort();
        assert_eq!(verdicts, ["200", REVOKED]);
    }
}

#[test]
fn a_backup_that_is_restored_in_place_loses_nothing() {
    let site = Site::new("");
    site.serve().revoke(json!({"jti": "a"}));
    let backup = fs::read(site.path(FILE)).unwrap();
    site.serve().revoke(json!({"jti": "b"}));
    let gateway = site.serve();
    gateway.revoke(json!({"jti": "c"}));
    fs::write(site.path(FILE), backup).unwrap();
    gateway.wait_for_log("its records were added to the new file");
    assert_eq!(listed(&gateway), "abc");
    drop(gateway);
    let restarted = site.serve();
    assert_eq!(["a", "b", "c"].map(|id| restarted.verdict_on(&token_with_id(id))), [REVOKED; 3]);
}
