//! What the directory costs a server in connections, and PgBouncer in front of it.

use std::io::Write;

use super::database::{Database, Engine};
use super::{change, serve, site, token_of, verdict, yaml};
use crate::harness::{Process, eventually, free_port, wait_for_port};

const GROUPS: &str = "headers: {Groups: {claim: groups}}";

/// Two server connections for all clients, so that they must be shared.
fn pgbouncer(database: &Database, mode: &str) -> (Process, String) {
    let (port, file) = (free_port(), database.data().with_file_name(format!("{mode}.ini")));
    let size = if mode == "session" { 20 } else { 2 };
    let settings = format!(
        "[databases]\npostgres = host=127.0.0.1 port={} user=reader\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = {mode}\ndefault_pool_size = {size}\n",
        database.port
    );
    std::fs::write(&file, settings).unwrap();
    let process = Process::spawn(database.command("pgbouncer").arg(file));
    wait_for_port(port);
    (process, format!("postgres://reader@127.0.0.1:{port}/postgres"))
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn every_mode_of_pgbouncer_works_and_keeps_no_setting() {
    let database = Database::new(Engine::Postgres);
    database.run(
        "INSERT INTO auth_user (id, username) SELECT n, n FROM generate_series(100, 400) n;
         CREATE SCHEMA shop; GRANT USAGE ON SCHEMA shop TO reader;
         CREATE TABLE shop.auth_user AS SELECT * FROM auth_user WHERE id > 1",
    );
    for mode in ["session", "transaction", "statement"] {
        let (_pooler, url) = pgbouncer(&database, mode);
        let node = |url: String| site(&database, &yaml("", "", GROUPS)).env("DATABASE_URL", url).serve();
        let (plain, shop) = (node(url.clone()), node(format!("{url}?options=-c%20search_path%3Dshop")));
        std::thread::scope(|scope| {
            for (first, gateway) in [&plain, &shop].repeat(3).into_iter().enumerate() {
                scope.spawn(move || {
                    for id in (100 + first as u32..400).step_by(6) {
                        assert_eq!(verdict(gateway, &token_of(id)), "200", "{mode}");
                    }
                });
            }
        });
        assert_eq!([&plain, &shop].map(|node| verdict(node, &token_of(1))), ["200", "401 user_inactive"]);
        let mut psql = std::process::Command::new("psql");
        let seen =
            psql.args(["-XAt", &url, "-c", "SHOW statement_timeout", "-c", "SHOW search_path"]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&seen.stdout), "0\n\"$user\", public\n", "{mode}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_ends_a_query_that_waits_for_a_lock() {
    let sessions = "SELECT pid FROM pg_stat_activity WHERE application_name = 'tollgate'";
    a_lock_takes_no_further_connections(Engine::Postgres, "BEGIN; LOCK auth_user;", sessions);
}

#[test]
#[ignore = "needs MariaDB"]
fn mariadb_ends_a_query_that_waits_for_a_lock() {
    let sessions = "SELECT id FROM information_schema.processlist WHERE user = 'reader'";
    a_lock_takes_no_further_connections(Engine::MariaDb, "LOCK TABLES app.auth_user WRITE;", sessions);
}

fn a_lock_takes_no_further_connections(engine: Engine, lock: &str, sessions: &str) {
    let database = Database::new(engine);
    let gateway = serve(&database, "");
    assert_eq!(verdict(&gateway, &token_of(1)), "200");
    let mut migration = database.client().spawn().unwrap();
    writeln!(migration.stdin.as_ref().unwrap(), "{lock}").unwrap();
    gateway.wait_for_log("no answer within 3s");

    let held = database.ask(sessions);
    let queries = || gateway.metric("tollgate_directory_queries_total", &[]);
    // More than one examination of the tables makes, so that another query has timed out.
    let goal = queries() + 6.0;
    eventually("it tries again", || queries() > goal);
    assert_eq!(database.ask(sessions), held);
    assert!((1..=2).contains(&held.lines().count()), "{held}");
    assert_eq!([1, 2].map(|id| verdict(&gateway, &token_of(id))), ["200", "503 unavailable"]);

    drop(migration.stdin.take());
    migration.wait().unwrap();
    eventually("it recovers", || verdict(&gateway, &token_of(2)) == "200");
    change(&database, "UPDATE auth_user SET is_active = false");
    assert_eq!(verdict(&gateway, &token_of(1)), "401 user_inactive");
}
