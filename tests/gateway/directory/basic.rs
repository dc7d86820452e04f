//! HTTP Basic.

use aws_lc_rs::pbkdf2;
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;

use super::database::{Database, Engine};
use super::{change, serve, site, yaml};
use crate::harness::{Gateway, Request, json};

on_every_database!(a_password_is_hashed_once_and_works_until_it_changes, a_name_must_fit_exactly_one_account);

fn set_password(password: &str) -> String {
    let mut hash = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, 1000.try_into().unwrap(), b"salt", password.as_bytes(), &mut hash);
    format!("UPDATE auth_user SET password = 'pbkdf2_sha256$1000$salt${}'", BASE64_STANDARD.encode(hash))
}

fn basic(gateway: &Gateway, credentials: impl AsRef<[u8]>) -> Request {
    gateway.get("/").header("Authorization", &format!("Basic {}", BASE64_STANDARD.encode(credentials)))
}

#[test]
fn a_saved_password_does_not_write_for_another_sites_page() {
    let database = Database::new(Engine::Sqlite);
    database.run(&set_password("a"));
    let gateway = serve(&database, "basic: true");
    let credentials = format!("Basic {}", BASE64_STANDARD.encode("alice:a"));
    let verdict = |method, site| {
        gateway
            .request(method, "/")
            .header("Authorization", &credentials)
            .header("Sec-Fetch-Site", site)
            .send()
            .verdict()
    };
    let verdicts = [verdict("POST", "cross-site"), verdict("POST", "same-origin"), verdict("GET", "cross-site")];
    assert_eq!(verdicts, ["403 cross_site", "200", "200"]);
}

fn a_password_is_hashed_once_and_works_until_it_changes(engine: Engine) {
    let database = Database::new(engine);
    database.run(&set_password("a:b"));
    let gateway = serve(&database, "basic: true");
    std::thread::scope(|scope| {
        (0..16).for_each(|_| _ = scope.spawn(|| assert_eq!(basic(&gateway, "alice:a:b").send().status, 200)));
    });
    change(&database, "UPDATE auth_user SET email = 'new@example.com' WHERE id = 1");
    assert_eq!(basic(&gateway, "alice:a:b").send().status, 200);
    assert_eq!(gateway.app().last().header("x-user-email"), Some("new@example.com"));
    assert_eq!(gateway.metric("tollgate_password_checks_total", &[]), 1.0);

    database.run(&set_password("new"));
    assert_eq!(basic(&gateway, "alice:new").send().status, 200, "a new password works at once");
    assert_eq!(basic(&gateway, "alice:a:b").send().status, 401);
    change(&database, "UPDATE auth_user SET username = 'alicia' WHERE id = 1");
    assert_eq!(["alice:new", "alicia:new"].map(|given| basic(&gateway, given).send().status), [401, 200]);
    change(&database, "UPDATE auth_user SET is_active = false");
    assert_eq!(basic(&gateway, "alicia:new").send().status, 401);
}

fn a_name_must_fit_exactly_one_account(engine: Engine) {
    let database = Database::new(engine);
    database.run(&set_password("pw"));
    database.run(
        "UPDATE auth_user SET username = 'root@example.com' WHERE id = 2; ALTER TABLE auth_user ADD COLUMN mobile bigint;
         UPDATE auth_user SET username = 'zoë', mobile = 5550100 WHERE id = 3",
    );
    let gateway = serve(&database, "basic: true, login_by: [username, email, mobile]");
    let status = |name: &str| basic(&gateway, format!("{name}:pw")).send().status;
    assert_eq!(["alice", "alice@example.com", "5550100", "zoë"].map(status), [200; 4]);
    assert_eq!(basic(&gateway, b"zo\xEB:pw").send().status, 200, "Latin-1");
    assert_eq!(["root@example.com", "idle", "nobody", "", "🙂", "a\0", "' OR ''='"].map(status), [401; 7]);
    assert_eq!(status("ALICE"), if engine == Engine::MariaDb { 200 } else { 401 }, "as the database compares");
}

#[test]
fn a_malformed_header_is_refused_in_the_frameworks_words() {
    let database = Database::new(Engine::Sqlite);
    database.run(&set_password("pw"));
    let gateway = site(&database, &yaml("preset: simplejwt", "basic: true", "")).serve();
    for (header, detail) in [
        ("Basic", "Invalid basic header. No credentials provided."),
        ("Basic a b", "Invalid basic header. Credentials string should not contain spaces."),
        ("Basic ???", "Invalid basic header. Credentials not correctly base64 encoded."),
        ("Basic YWxpY2U=", "Invalid basic header. Credentials not correctly base64 encoded."),
        ("Basic YWxpY2U6", "Invalid username/password."),
    ] {
        let reply = gateway.get("/").header("Authorization", header).send();
        assert_eq!((reply.status, reply.json()), (401, json!({"detail": detail})), "{header}");
    }
}

#[test]
fn a_throttled_guesser_learns_nothing_from_the_cache_and_the_owner_carries_on() {
    let database = Database::new(Engine::Sqlite);
    database.run(&set_password("right"));
    let users = "basic: true, wrong_passwords: {by_address: 3/hour}";
    let gateway = site(&database, &yaml("", users, "trusted_proxies: 127.0.0.1")).serve();
    let from = |address, password| {
        basic(&gateway, format!("alice:{password}")).header("X-Forwarded-For", address).send().status
    };
    assert_eq!(from("192.0.2.1", "right"), 200);
    assert_eq!(["a", "b", "c", "d", "right"].map(|guess| from("192.0.2.2", guess)), [401, 401, 401, 429, 429]);
    assert_eq!(from("192.0.2.1", "right"), 200);
    // Nor does one who shares the owner's address.
    assert_eq!(["a", "b", "c", "d", "right"].map(|guess| from("192.0.2.1", guess)), [401, 401, 401, 429, 429]);
}
