//! How names are compared, and which of a user's columns are read.

use std::num::NonZeroU32;

use aws_lc_rs::pbkdf2;
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;

use super::database::{Database, Engine};
use super::{change, serve, site, token_of, verdict, yaml};
use crate::harness::{Gateway, eventually, json, token};

on_every_database!(a_login_name_is_compared_by_its_columns_collation, any_text_is_safe_to_look_up);

fn hash_of_secret() -> String {
    let mut hash = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, NonZeroU32::MIN, b"salt", b"secret", &mut hash);
    format!("pbkdf2_sha256$1$salt${}", BASE64_STANDARD.encode(hash))
}

fn log_in(gateway: &Gateway, name: &str) -> String {
    let login = format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:secret")));
    gateway.get("/").header("Authorization", &login).send().verdict()
}

fn a_login_name_is_compared_by_its_columns_collation(engine: Engine) {
    let database = Database::new(engine);
    let (lax, strict) = match engine {
        Engine::Postgres => {
            database.run("CREATE COLLATION lax (provider = icu, locale = 'und-u-ks-level1', deterministic = false)");
            ("lax", "\"C\"")
        }
        Engine::MariaDb => ("utf8mb4_unicode_ci", "utf8mb4_bin"),
        Engine::Sqlite => ("NOCASE", "BINARY"),
    };
    database.run(&format!(
        "CREATE TABLE people (id integer, username varchar(50) COLLATE {lax}, badge varchar(50) COLLATE {strict},
             password varchar(128) DEFAULT '{}', is_active bool DEFAULT true);
         INSERT INTO people (id, username, badge) VALUES (1, 'Zoë', 'Red'), (2, 'twin', 'a'), (3, 'TWIN', 'b')",
        hash_of_secret()
    ));
    let gateway = serve(&database, "table: people, basic: true, login_by: [username, badge]");
    // SQLite folds only ASCII letters.
    let beyond_ascii = if engine == Engine::Sqlite { 401 } else { 200 };
    for (name, status) in [
        ("Zoë", 200),
        ("zOë", 200),
        ("ZOË", beyond_ascii),
        ("zoe", beyond_ascii),
        ("Red", 200),
        ("red", 401),
        ("twin", 401),
    ] {
        let login = format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:secret")));
        assert_eq!(gateway.get("/").header("Authorization", &login).send().status, status, "{name}");
    }
}

fn any_text_is_safe_to_look_up(engine: Engine) {
    let database = Database::new(engine);
    database.run("INSERT INTO auth_user (id, username) VALUES (7, 'o''neil {a,b} $1 ?'), (8, 'NULL')");
    let gateway = site(&database, &yaml("user_claim: username", "", "")).serve();
    let verdict_on = |name: &str| verdict(&gateway, &token(json!({"username": name})));
    assert_eq!(["o'neil {a,b} $1 ?", "NULL"].map(verdict_on), ["200", "200"]);
    for name in ["'", "\\", "\\'", "\"", "\\\"", "x\",\"alice", "' OR '1'='1", "alice\0", "alice' --", "😀", "ALICE"]
    {
        assert_eq!(verdict_on(name), "401 user_inactive", "{name}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn only_the_claims_in_use_are_read() {
    let database = Database::new(Engine::Postgres);
    database.run(
        "REVOKE SELECT ON auth_user, auth_group, auth_permission FROM reader;
         GRANT SELECT (id, username, email, is_active, is_superuser, is_staff) ON auth_user TO reader",
    );
    let gateway = serve(&database, "");
    let boastful = token(json!({"sub": 2, "is_staff": true}));
    assert_eq!(verdict(&gateway, &boastful), "200");

    gateway.reload(&yaml("", "", "routes: [{path: /, require: {claims: {is_staff: true}}}]"));
    assert_eq!([&boastful, &token_of(1)].map(|token| gateway.get("/").bearer(token).send().status), [403, 200]);
    change(&database, "UPDATE auth_user SET is_staff = true");
    assert_eq!(verdict(&gateway, &boastful), "200");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_domain_is_compared_as_its_base_type() {
    let database = Database::new(Engine::Postgres);
    database.run(&format!(
        "CREATE EXTENSION citext; CREATE DOMAIN lax AS citext; CREATE DOMAIN login AS lax;
         ALTER TABLE auth_user ALTER username TYPE login; UPDATE auth_user SET password = '{}'",
        hash_of_secret()
    ));
    let gateway = serve(&database, "basic: true");
    assert_eq!(
        ["alice", "ALICE", "alicia"].map(|name| log_in(&gateway, name)),
        ["200", "200", "401 not_authenticated"]
    );
}

#[test]
#[ignore = "needs MariaDB"]
fn a_character_that_the_column_cannot_hold_fits_no_name() {
    let database = Database::new(Engine::MariaDb);
    database.run(&format!(
        "INSERT INTO auth_user (id, username) VALUES (7, 'bob?'), (8, 'Zoë'); UPDATE auth_user SET password = '{}'",
        hash_of_secret()
    ));
    let gateway = serve(&database, "basic: true");
    assert_eq!(["bob?", "ZOË", "bob😀"].map(|name| log_in(&gateway, name)), ["200", "200", "401 not_authenticated"]);
}

#[test]
fn a_reload_that_changes_the_claims_in_use_locks_nobody_out_in_an_outage() {
    let database = Database::new(Engine::Sqlite);
    let requiring =
        |claims| yaml("", "", &format!("routes: [{{path: /}}, {{path: /adm, require: {{claims: {claims}}}}}]"));
    let gateway = site(&database, &requiring("{is_staff: true, is_superuser: false}")).serve();
    let boastful = token(json!({"sub": 2, "is_staff": true, "is_superuser": true}));
    let alice = token_of(1);
    let statuses = || {
        [("/", &boastful), ("/adm", &boastful), ("/adm", &alice)]
            .map(|(path, token)| gateway.get(path).bearer(token).send().status)
    };
    assert_eq!(statuses(), [200, 403, 200]);
    database.run("ALTER TABLE auth_user RENAME TO away");
    gateway.wait_for_log("is degraded");

    gateway.reload(&requiring("{is_staff: true}"));
    assert_eq!(statuses(), [200, 403, 200]);
    assert_eq!(verdict(&gateway, &token_of(3)), "503 unavailable");

    gateway.site.configure(&requiring("{is_superuser: true}"));
    gateway.process.signal(rustix::process::Signal::HUP);
    gateway.wait_for_log("the claim `is_superuser` cannot be read while the user database is down");
    assert_eq!(statuses(), [200, 403, 200]);
    database.run("ALTER TABLE away RENAME TO auth_user");
    eventually("the file is applied", || statuses() == [200, 403, 403]);
}
