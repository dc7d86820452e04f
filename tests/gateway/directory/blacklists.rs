//! The libraries' own blacklist tables.

use super::database::{Database, Engine};
use super::{site, verdict, yaml};
use crate::harness::{Gateway, eventually, json, token};

on_every_database!(
    drf_jwts_blacklist_refuses_a_token_or_its_whole_login,
    simplejwts_blacklist_spares_access_tokens,
    a_restored_blacklist_may_reuse_its_ids
);

#[track_caller]
fn wait_for_verdict(gateway: &Gateway, token: &str, expected: &str) {
    eventually(expected, || verdict(gateway, token) == expected);
}

fn drf_jwts_blacklist_refuses_a_token_or_its_whole_login(engine: Engine) {
    const FIRST: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let first = token(json!({"username": "alice", "jti": FIRST}));
    let renewed = token(json!({"username": "alice", "jti": "7c9e6679-7425-40de-944b-e07fc1f90ae7", "orig_jti": FIRST}));
    let (without_id, other) = (token(json!({"username": "alice"})), token(json!({"username": "bob"})));
    let database = Database::new(engine);
    // More than one page of rows comes before the one that matters.
    let rows: Vec<_> = (10..6000).map(|id| format!("({id}, NULL, '{id:032}')")).collect();
    database.run(&format!(
        "CREATE TABLE blacklist_blacklistedtoken (id integer PRIMARY KEY, token text, token_id UUID_TYPE);
         INSERT INTO blacklist_blacklistedtoken VALUES {}, (6000, '{without_id}', NULL)",
        rows.join(", ")
    ));
    let gateway = site(&database, &yaml("preset: drf-jwt", "blacklist: true", "")).serve();
    let reply = gateway.get("/").bearer(&without_id).send();
    assert_eq!((reply.status, reply.json()), (403, json!({"detail": "Token is blacklisted."})));
    assert_eq!(
        [&format!("{without_id}="), &first, &renewed].map(|token| verdict(&gateway, token)),
        ["403", "200", "200"]
    );

    // A transaction that commits late leaves a row below those already read.
    database.run(&format!("INSERT INTO blacklist_blacklistedtoken VALUES (5, NULL, '{}')", FIRST.replace('-', "")));
    wait_for_verdict(&gateway, &first, "403");
    assert_eq!([&renewed, &other].map(|token| verdict(&gateway, token)), ["403", "200"]);

    database.run("DELETE FROM blacklist_blacklistedtoken");
    wait_for_verdict(&gateway, &first, "200");
}

fn simplejwts_blacklist_spares_access_tokens(engine: Engine) {
    let database = Database::new(engine);
    database.run(
        "CREATE TABLE token_blacklist_outstandingtoken (id bigint PRIMARY KEY, jti varchar(255));
         CREATE TABLE token_blacklist_blacklistedtoken (id bigint PRIMARY KEY, token_id bigint);
         INSERT INTO token_blacklist_outstandingtoken VALUES (7, 'out'), (8, 'in')",
    );
    let typed = |kind, jti| token(json!({"token_type": kind, "jti": jti, "user_id": "1"}));
    let sliding = site(&database, &yaml("preset: simplejwt-sliding", "blacklist: true", "")).serve();
    let cached = typed("sliding", "out");
    assert_eq!(verdict(&sliding, &cached), "200");

    database.run("INSERT INTO token_blacklist_blacklistedtoken VALUES (1, 7)");
    wait_for_verdict(&sliding, &cached, "401 token_not_valid");
    assert_eq!(verdict(&sliding, &typed("sliding", "in")), "200");
    let pairs = site(&database, &yaml("preset: simplejwt", "blacklist: true", "")).serve();
    assert_eq!(verdict(&pairs, &typed("access", "out")), "200");
}

fn a_restored_blacklist_may_reuse_its_ids(engine: Engine) {
    let database = Database::new(engine);
    database.run(
        "CREATE TABLE token_blacklist_outstandingtoken (id bigint PRIMARY KEY, jti varchar(255));
         CREATE TABLE token_blacklist_blacklistedtoken (id bigint PRIMARY KEY, token_id bigint);
         INSERT INTO token_blacklist_outstandingtoken VALUES (1, 'a1'), (2, 'a2'), (3, 'a3'), (4, 'a4');
         INSERT INTO token_blacklist_blacklistedtoken VALUES (1, 1), (3000, 2), (6000, 3), (9000, 4)",
    );
    let gateway = site(&database, &yaml("preset: simplejwt-sliding", "blacklist: true", "")).serve();
    let verdict_on = |jti| verdict(&gateway, &token(json!({"token_type": "sliding", "jti": jti, "user_id": "1"})));
    let (listed, passes) = ("401 token_not_valid", "200");
    assert_eq!(["a1", "b1"].map(verdict_on), [listed, passes]);
    database.run("UPDATE token_blacklist_outstandingtoken SET jti = replace(jti, 'a', 'b')");
    eventually("all count", || {
        ["b1", "b2", "b3", "b4", "a1"].map(verdict_on) == [listed, listed, listed, listed, passes]
    });
    database.run("UPDATE token_blacklist_outstandingtoken SET jti = 'c1' WHERE id = 1");
    eventually("the oldest page counts", || verdict_on("c1") == listed);
}
