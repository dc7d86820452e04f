//! What earlier releases stored opens whole. Each folder under `released` holds what that release wrote.
//!
//! `redis.txt` has one command on each line, with its words percent-encoded.

use percent_encoding::percent_decode_str;

use super::redis_server::{RedisServer, connected};
use super::*;
use crate::token_endpoints::site::sql;

const RELEASE: &str = "tests/gateway/revocation/released/659cae2";
const EXP: u64 = 7_000_000_000;

const YAML: &str = "
issuers:
  app: {secret: '${JWT_SECRET}', endpoints: {refresh: /refresh}}
  numbered: {secret: '${JWT_SECRET}', users: {database: 'sqlite:app.db'}}
  uuids: {secret: '${JWT_SECRET}', users: {database: 'sqlite:app.db', table: member}}
throttles: {once: 1/4000week}
routes:
  - {path: /, issuers: app}
  - {path: /once, issuers: app, throttle: once}
  - {path: /numbered, issuers: numbered}
  - {path: /uuids, issuers: uuids}
";

fn with_users(site: Site) -> Site {
    sql(
        &site,
        "CREATE TABLE auth_user (id integer PRIMARY KEY, username text, is_active bool DEFAULT 1);
         INSERT INTO auth_user (id, username) VALUES (2, 'alice'), (7, 'bond'), (8, '007'), (9, 'nine');
         CREATE TABLE member (id char(32) PRIMARY KEY, username text, is_active bool DEFAULT 1);
         INSERT INTO member (id) VALUES ('0a1b2c3d00004000800000000000abcd'), ('0a1b2c3d00004000800000000000abce')",
    );
    site
}

fn assert_holds_everything(gateway: &Gateway) {
    const INACTIVE: &str = "401 user_inactive";
    for (path, mut claims, verdict) in [
        ("/", json!({"sub": "1"}), REVOKED),
        ("/", json!({"sub": "1", "iat": 1}), "200"),
        ("/", json!({"sub": "2", "sid": "s", "iat": 1}), REVOKED),
        ("/", json!({"sub": "5", "jti": "j"}), REVOKED),
        ("/", json!({"sub": "5", "jti": "timed"}), REVOKED),
        ("/", json!({"sub": "5", "jti": "lifted"}), "200"),
        ("/", json!({"sub": "cut-off", "iat": 1}), REVOKED),
        ("/", json!({"sub": "cut-off", "iat": EXP - 1}), "200"),
        ("/", json!({"sub": "disabled"}), INACTIVE),
        // These were stored as `007`, `alice`, `+9` and in upper case without hyphens.
        ("/numbered", json!({"sub": "7"}), INACTIVE),
        ("/numbered", json!({"sub": 2}), INACTIVE),
        ("/numbered", json!({"sub": "9", "iat": 1}), REVOKED),
        ("/numbered", json!({"sub": "8"}), "200"),
        ("/uuids", json!({"sub": "0a1b2c3d-0000-4000-8000-00000000abcd"}), INACTIVE),
        ("/uuids", json!({"sub": "0a1b2c3d-0000-4000-8000-00000000abce"}), "200"),
    ] {
        claims["exp"] = EXP.into();
        assert_eq!(gateway.get(path).bearer(&token(claims.clone())).send().verdict(), verdict, "{path} {claims}");
    }
    let spent = token(json!({"sub": "3", "token_type": "refresh", "exp": EXP}));
    assert_eq!(gateway.post("/refresh").json(&json!({"refresh": spent})).send().verdict(), REVOKED);

    eventually("all records are listed", || gateway.revocations().len() == 11);
    let page = gateway.admin("GET", "/revocations?issuer=numbered&user=bond").send().json();
    assert_eq!(page["results"][0]["user"], "007");
    assert_eq!(gateway.lift_revocation(page["results"][0]["id"].as_str().unwrap()), 204);
    assert_eq!(gateway.get("/numbered").bearer(&token_for("7")).send().verdict(), "200");
}

#[test]
fn a_released_store_opens_whole() {
    let site = with_users(Site::new(YAML));
    std::fs::create_dir(site.path("tollgate-data")).unwrap();
    site.write("tollgate-data/revocations.db", std::fs::read(repository(RELEASE).join("revocations.db")).unwrap());
    assert_holds_everything(&site.serve());
}

#[test]
#[ignore = "needs Redis"]
fn a_released_redis_opens_whole() {
    let redis = RedisServer::start();
    let mut connection = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    for line in std::fs::read_to_string(repository(RELEASE).join("redis.txt")).unwrap().lines() {
        let words: Vec<Vec<u8>> = line.split(' ').map(|word| percent_decode_str(word).collect()).collect();
        redis::Cmd::new().arg(words).exec(&mut connection).unwrap();
    }
    let gateway = connected(with_users(redis.site(YAML)).serve());
    assert_holds_everything(&gateway);
    assert_eq!(["4", "5"].map(|user| gateway.get("/once").bearer(&token_for(user)).send().status), [429, 200]);
}
