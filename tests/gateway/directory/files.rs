//! The app's SQLite file may come, go and change while the gateway runs.

use std::fs;

use super::{token_of, verdict, yaml};
use crate::harness::{Site, eventually, json, token};

/// The bytes of a database that these statements make.
fn database(sql: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let tables = "CREATE TABLE auth_user (id integer PRIMARY KEY, username text, is_active bool);
                  CREATE TABLE blacklist_blacklistedtoken (id integer PRIMARY KEY, token text, token_id text);";
    rusqlite::Connection::open(file.path()).unwrap().execute_batch(&format!("{tables} {sql}")).unwrap();
    fs::read(file.path()).unwrap()
}

#[test]
fn a_file_may_be_made_replaced_overwritten_and_repaired() {
    let with_alice = |is_active| database(&format!("INSERT INTO auth_user VALUES (1, 'alice', {is_active})"));
    let gateway = Site::new(&yaml("", "max_stale: 0s", "")).env("DATABASE_URL", "sqlite:///app.db").serve();
    let comes_to = |expected| eventually(expected, || verdict(&gateway, &token_of(1)) == expected);
    let overwrite = |content: &[u8]| fs::write(gateway.site.path("app.db"), content).unwrap();
    comes_to("503 unavailable");
    gateway.site.write("app.db", with_alice(true));
    comes_to("200");
    gateway.site.write("app.db", with_alice(false));
    comes_to("401 user_inactive");
    overwrite(&with_alice(true));
    comes_to("200");
    overwrite(&b"not a database".repeat(100));
    comes_to("503 unavailable");
    overwrite(&with_alice(false));
    comes_to("401 user_inactive");
    fs::remove_file(gateway.site.path("app.db")).unwrap();
    comes_to("503 unavailable");
}

#[test]
fn a_new_file_brings_its_own_blacklist() {
    let listing = |jti| {
        database(&format!(
            "INSERT INTO auth_user VALUES (1, 'alice', 1); INSERT INTO blacklist_blacklistedtoken VALUES (1, NULL, '{jti}')"
        ))
    };
    let site = Site::new(&yaml("preset: drf-jwt", "blacklist: true", "")).env("DATABASE_URL", "sqlite:app.db");
    let gateway = site.file("app.db", listing("a")).serve();
    let verdicts = || ["a", "b"].map(|jti| verdict(&gateway, &token(json!({"username": "alice", "jti": jti}))));
    assert_eq!(verdicts(), ["403", "200"]);
    gateway.site.write("app.db", listing("b"));
    eventually("the other token is listed", || verdicts() == ["200", "403"]);
}

#[test]
fn a_change_to_a_long_blacklist_reads_only_the_pages_that_it_touches() {
    let rows = "INSERT INTO auth_user VALUES (1, 'alice', 1);
                WITH RECURSIVE n (id) AS (SELECT 10 UNION SELECT id + 500 FROM n WHERE id < 2000000)
                INSERT INTO blacklist_blacklistedtoken SELECT id, NULL, 'old-' || id FROM n";
    let site = Site::new(&yaml("preset: drf-jwt", "blacklist: true", "")).env("DATABASE_URL", "sqlite:app.db");
    let gateway = site.file("app.db", database(rows)).serve();
    let verdict_on = |jti| verdict(&gateway, &token(json!({"username": "alice", "jti": jti})));
    eventually("the list is loaded", || verdict_on("old-510") == "403");
    let queries = || gateway.metric("tollgate_directory_queries_total", &[]);
    let before = queries();
    let change = "DELETE FROM blacklist_blacklistedtoken WHERE id = 510;
                  INSERT INTO blacklist_blacklistedtoken VALUES (9001, NULL, 'late'), (3000000, NULL, 'new')";
    crate::token_endpoints::site::sql(&gateway.site, change);
    eventually("all three count", || ["old-510", "late", "new"].map(verdict_on) == ["200", "403", "403"]);
    assert!(queries() - before < 300.0, "of about 1,000 pages, {} were read", queries() - before);
}

#[test]
fn a_node_is_not_ready_until_its_users_can_be_read_or_have_failed() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://app@{}/app", silent.local_addr().unwrap());
    let gateway = Site::new(&yaml("", "", "")).env("DATABASE_URL", url).serve();
    let loading = gateway.admin("GET", "/readyz").send();
    assert_eq!((loading.status, &loading.json()["degraded"]), (503, &json!(["users of issuer app: still loading"])));
    drop(silent);
    gateway.wait_for_log("cannot be reached");
    assert_eq!(gateway.admin("GET", "/readyz").send().status, 200);
}

#[test]
fn an_overwritten_file_may_have_its_tables_elsewhere() {
    let with_tables = |first: &str, second: &str, active: &str| {
        let columns = "(id integer PRIMARY KEY, username text, is_active bool)";
        database(&format!(
            "CREATE TABLE {first} {columns}; INSERT INTO {first} VALUES (1, 'alice', '{first}' = '{active}');
             CREATE TABLE {second} {columns}; INSERT INTO {second} VALUES (1, 'alice', '{second}' = '{active}')"
        ))
    };
    let site = Site::new(&yaml("", "table: people", "")).env("DATABASE_URL", "sqlite:app.db");
    let gateway = site.file("app.db", with_tables("people", "former", "people")).serve();
    assert_eq!(verdict(&gateway, &token_of(1)), "200");
    fs::write(gateway.site.path("app.db"), with_tables("former", "people", "former")).unwrap();
    eventually("the new table is read", || verdict(&gateway, &token_of(1)) == "401 user_inactive");
}

#[test]
fn a_file_with_a_write_ahead_log_may_be_replaced() {
    let with_alice = |is_active| {
        database(&format!("PRAGMA journal_mode = WAL; INSERT INTO auth_user VALUES (1, 'alice', {is_active})"))
    };
    let site = Site::new(&yaml("", "", "")).env("DATABASE_URL", "sqlite:app.db");
    let gateway = site.file("app.db", with_alice(true)).serve();
    assert_eq!(verdict(&gateway, &token_of(1)), "200");
    // A query that is under way as the app closes the file keeps the log once more.
    eventually("the app has removed its log", || {
        crate::token_endpoints::site::sql(&gateway.site, "UPDATE auth_user SET username = username || 'x'");
        !gateway.site.path("app.db-wal").exists()
    });
    gateway.site.write("app.db", with_alice(false));
    eventually("the new file is read", || verdict(&gateway, &token_of(1)) == "401 user_inactive");
}
