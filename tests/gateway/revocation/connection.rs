//! The ways to reach Redis.

use super::redis_server::{RedisServer, connected};
use super::*;

fn assert_one_fleet(first: Gateway, second: Gateway) {
    connected(first).revoke(json!({"jti": "a"}));
    second.comes_to(REVOKED, &token_with_id("a"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_password_may_be_in_the_url_or_beside_it_and_a_wrong_one_is_not_logged() {
    let redis = RedisServer::with(&["--requirepass", "p@ss/word"]);
    let with = |password: &str| format!("redis: {}/3", redis.url().replace("//", &format!("//:{password}@")));
    let beside = format!("redis: {{url: '{}/3', password: p@ss/word}}", redis.url());
    assert_one_fleet(Gateway::start(&with("p%40ss%2Fword")), Gateway::start(&beside));

    let wrong = Gateway::start(&with("hunter2"));
    eventually("it says why", || wrong.troubles().to_lowercase().contains("password"));
    assert_eq!(wrong.verdict_on(&token_for("42")), "503 unavailable");
    assert!(!(wrong.log() + &wrong.troubles()).contains("hunter2"));
}

#[test]
#[ignore = "needs redis-server"]
fn tls_trusts_only_the_named_certificate_and_a_unix_socket_works() {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let files = Site::new("").file("cert", made.cert.pem()).file("key", made.signing_key.serialize_pem());
    let [cert, key, socket] = ["cert", "key", "socket"].map(|name| files.path(name).display().to_string());
    let port = free_port().to_string();
    let tls = ["--tls-port", &port, "--tls-cert-file", &cert, "--tls-key-file", &key, "--tls-auth-clients", "no"];
    let _redis = RedisServer::with(&[&tls[..], &["--unixsocket", &socket]].concat());

    let trusting = Gateway::start(&format!("redis: {{url: 'rediss://127.0.0.1:{port}', ca: '{cert}'}}"));
    assert_one_fleet(trusting, Gateway::start(&format!("redis: unix:{socket}")));
    let wary = Gateway::start(&format!("redis: rediss://127.0.0.1:{port}"));
    eventually("it says why", || wary.troubles().contains("certificate"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_prefix_keeps_fleets_apart_and_starts_every_key() {
    let redis = RedisServer::start();
    let node = |prefix| {
        let rules = "throttles: {api: 9/min}\nroutes: [{path: /, throttle: api}]";
        connected(Gateway::start(&format!("redis: {{url: '{}', prefix: '{prefix}'}}\n{rules}", redis.url())))
    };
    assert_one_fleet(node("blue:"), node("blue:"));
    assert_eq!(node("green:").verdict_on(&token_with_id("a")), "200");
    let keys: Vec<String> = redis.ask("KEYS *");
    assert!(keys.iter().all(|key| key.starts_with("blue:") || key.starts_with("green:")), "{keys:?}");
}

#[test]
#[ignore = "needs redis-server"]
fn the_database_may_be_an_option_of_the_url() {
    let redis = RedisServer::start();
    let node = |rest| Gateway::start(&format!("redis: {}{rest}", redis.url()));
    assert_one_fleet(node("?db=5"), node("/5"));
    assert_eq!(redis.ask::<u32>("DBSIZE"), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_may_evict_draws_a_warning() {
    let redis = RedisServer::with(&["--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru"]);
    redis.node("").wait_for_log("Redis may evict keys (maxmemory-policy allkeys-lru)");
}

#[test]
fn check_names_a_mistake_without_showing_the_password() {
    for (setting, cause) in [
        ("redis://:hunter2@cache.example/zero", "expected a URL"),
        ("rediss://:hunter2@cache.example#insecure", "always verified"),
        ("redis://hunter2@cache.example", "needs a password"),
        ("{url: 'redis://:hunter2@cache.example', ca: gateway.yaml}", "needs a rediss://"),
        ("{url: 'redis://cache.example', password: hunter2, timeout: 0s}", "longer than 0s"),
        ("{url: 'redis://cache.example', password: hunter2, prefx: a}", "prefix"),
        ("rediss://:hunter2@cache.example?ssl_cert_reqs=none", "`ssl_cert_reqs`"),
        ("redis://:hunter2@cache.example?db=five", "`db` must be a number"),
        ("{password: hunter2}", "exactly one of"),
        ("{url: 'redis://a.example', cluster: 'redis://b.example'}", "exactly one of"),
        ("{cluster: []}", "at least one"),
        ("{cluster: 'redis://a.example/1'}", "only database 0"),
        ("{cluster: 'redis://a.example', prefix: '{}a'}", "in braces"),
        ("{sentinel: {nodes: ['redis://a.example', 'rediss://b.example'], master: main}}", "all rediss://"),
    ] {
        let ran = Site::new(&format!("redis: {setting}")).run(&["check"]);
        assert!(ran.status == 1 && ran.stderr.contains(cause) && !ran.stderr.contains("hunter2"), "{ran:?}");
    }
}
