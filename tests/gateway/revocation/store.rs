//! What a node's own disk promises.

use std::collections::HashSet;
use std::fs;
use std::sync::Mutex;

use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};

use super::*;

const FILE: &str = "tollgate-data/revocations.db";

#[test]
fn no_acknowledged_revocation_is_lost_in_20_rounds_of_kill_9() {
    let site = Site::new("");
    let acknowledged = Mutex::new(Vec::new());
    let count = || acknowledged.lock().unwrap().len();
    for round in 0..20 {
        let mut gateway = site.serve();
        let (post, goal) = (gateway.admin("POST", "/revocations"), count() + 10 + round);
        std::thread::scope(|scope| {
            for sender in 0..4 {
                let (post, acknowledged) = (&post, &acknowledged);
                scope.spawn(move || {
                    for jti in (0..10_000).map(|number| format!("{round}-{sender}-{number}")) {
                        let Ok(reply) = post.clone().json(&json!({"jti": jti})).try_send() else { return };
                        assert_eq!(reply.status, 201);
                        acknowledged.lock().unwrap().push(jti);
                    }
                    panic!("the stream ended before the kill");
                });
            }
            eventually("revocations are streaming", || count() >= goal);
            gateway.process.signal(Signal::KILL);
        });
        gateway.process.wait();
    }
    let gateway = site.serve();
    let listed: HashSet<_> = gateway.revocations().iter().map(|record| record["jti"].clone()).collect();
    for jti in acknowledged.into_inner().unwrap() {
        assert_eq!(gateway.verdict_on(&token_with_id(&jti)), REVOKED, "{jti}");
        assert!(listed.contains(&json!(jti)));
    }
}

#[test]
fn revocations_and_lifts_outlive_a_reload_and_a_restart() {
    let gateway = Gateway::start("");
    gateway.revoke(json!({"user": "7"}));
    let fresh = token(json!({"sub": "7", "iat": now() as u64}));
    gateway.lift_revocation(&gateway.revoke(json!({"jti": "a"})));
    let verdicts =
        |gateway: &Gateway| [&token_for("7"), &fresh, &token_with_id("a")].map(|token| gateway.verdict_on(token));
    gateway.reload("forward_token: false");
    assert_eq!(verdicts(&gateway), [REVOKED, "200", "200"]);
    let site = gateway.site.clone();
    drop(gateway);
    assert_eq!(verdicts(&site.serve()), [REVOKED, "200", "200"]);
}

#[test]
fn a_record_is_dropped_only_when_no_token_under_it_can_be_valid() {
    let gateway = Gateway::start("issuers: {app: {secret: '${JWT_SECRET}', leeway: 1day}}");
    let within_leeway = token(json!({"jti": "late", "exp": now() - 86_000.0}));
    gateway.revoke(json!({"token": within_leeway}));
    gateway.revoke(json!({"jti": "unknown end"}));
    gateway.revoke(json!({"jti": "unknown end", "exp": now() - 86_397.0}));
    gateway.revoke(json!({"jti": "over", "exp": now() - 86_397.0}));
    eventually("the expired record goes", || gateway.metric("tollgate_revocations", &[]) == 2.0);
    assert_eq!(gateway.revocations().iter().map(|record| &record["jti"]).collect::<Vec<_>>(), ["late", "unknown end"]);
    assert_eq!(gateway.verdict_on(&within_leeway), REVOKED);
}

#[test]
fn a_store_that_is_damaged_or_newer_stops_start_up_and_is_left_alone() {
    let site = Site::new("");
    let id = u128::from_str_radix(&site.serve().revoke(json!({"jti": "a"})), 16).unwrap().to_be_bytes();
    let sound = fs::read(site.path(FILE)).unwrap();
    let patched = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    let id_at = sound.windows(16).position(|bytes| bytes == id).unwrap();
    let user_version_at = 60;
    for (content, cause) in [
        (Vec::new(), "damaged"),
        (b"not a database".repeat(100), "damaged"),
        (sound[..sound.len() / 2].to_vec(), "damaged"),
        (patched(4096, &[0; 4096]), "damaged"),
        (patched(id_at, &[!id[0]]), "damaged"),
        (patched(user_version_at, &2u32.to_be_bytes()), "newer release"),
    ] {
        fs::write(site.path(FILE), &content).unwrap();
        let ran = site.run(&["serve"]);
        assert!(ran.status == 1 && ran.stderr.contains(cause) && ran.stderr.contains(FILE), "{ran:?}");
        assert_eq!(fs::read(site.path(FILE)).unwrap(), content);
    }
}

/// From now on the gateway can write no file past this size.
pub fn limit_files(gateway: &Gateway, bytes: Option<u64>) {
    let process = Pid::from_raw(gateway.process.id() as i32);
    prlimit(process, Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
}

#[test]
fn a_full_disk_fails_the_change_and_keeps_what_was_there() {
    let gateway = Gateway::start("");
    let post = |jti: &str| gateway.admin("POST", "/revocations").json(&json!({"jti": jti})).send();
    limit_files(&gateway, Some(100));
    assert_eq!(post("first").verdict(), "503 unavailable");
    limit_files(&gateway, None);
    let id = gateway.revoke(json!({"jti": "a"}));

    limit_files(&gateway, Some(100));
    let reply = post("b");
    assert!(reply.status == 503 && reply.text().contains("cannot write to the revocation store"), "{}", reply.text());
    assert_eq!(gateway.lift_revocation(&id), 503);
    assert_eq!(["a", "b"].map(|id| gateway.verdict_on(&token_with_id(id))), [REVOKED, "200"]);
    assert!(gateway.troubles().contains("revocation store"));

    limit_files(&gateway, None);
    assert_eq!((post("b").status, gateway.troubles().as_str()), (201, "[]"));
}

#[test]
fn a_data_dir_that_cannot_be_made_fails_the_post_and_not_the_gateway() {
    let gateway = Gateway::start("data_dir: gateway.yaml/data");
    let reply = gateway.admin("POST", "/revocations").json(&json!({"jti": "a"})).send();
    assert!(reply.status == 503 && reply.text().contains("gateway.yaml/data"), "{}", reply.text());
    assert_eq!(gateway.verdict_on(&token_with_id("a")), "200");
}

#[test]
fn two_processes_with_one_data_dir_follow_each_other() {
    let site = Site::new("");
    let (old, new) = (site.serve(), site.serve());
    let id = old.revoke(json!({"jti": "a"}));
    new.comes_to(REVOKED, &token_with_id("a"));
    new.lift_revocation(&id);
    old.comes_to("200", &token_with_id("a"));
}
