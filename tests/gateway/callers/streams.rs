//! An open stream is judged again by each new configuration.

use super::*;
use crate::edge::scripted::{assert_mirrors, mirror, open_websocket};

const OTHER_SECRET: &str = "another secret for tests, also long enough for every HMAC that there is";

fn start(yaml: &str) -> Gateway {
    Site::new(yaml).app(mirror()).serve()
}

#[test]
fn a_reload_ends_the_streams_that_it_would_refuse_and_no_others() {
    for (yaml, reason) in [
        (format!("issuers: {{app: {{secret: [{OTHER_SECRET:?}]}}}}"), "token_invalid"),
        ("issuers: {app: {secret: '${JWT_SECRET}', audience: api}}".into(), "token_invalid"),
        ("issuers: {app: {secret: '${JWT_SECRET}', user_claim: uid}}".into(), "token_invalid"),
        ("routes: [{path: /, require: {scopes: admin}}]".into(), "insufficient_scope"),
        ("routes: [{path: /, auth: public}]".into(), "token_invalid"),
        ("routes: [{path: /kept}]".into(), "not_found"),
    ] {
        let gateway = start(&format!("issuers: {{app: {{secret: ['${{JWT_SECRET}}', {OTHER_SECRET:?}]}}}}"));
        let claims = json!({"sub": "2", "uid": "2", "aud": "api", "scope": "admin", "exp": now() + 600.0});
        let secret = if yaml.contains(OTHER_SECRET) { OTHER_SECRET } else { SECRET };
        let mut kept = open_websocket(&gateway, "/kept", &sign(&json!({"alg": "HS256"}), &claims, secret));
        let mut ended = open_websocket(&gateway, "/ended", &token(json!({"sub": "1", "uid": "9"})));
        gateway.reload(&yaml);
        assert_eq!(close_reason(&mut ended), reason, "{yaml}");
        if !yaml.contains("public") {
            assert_mirrors(&mut kept);
        }
    }
}

#[test]
fn a_stream_is_not_throttled_again_and_still_ends_with_a_revocation() {
    let yaml = "throttles: {once: 1/hour}\nroutes: [{path: /, throttle: once}]";
    let gateway = start(yaml);
    let [mut revoked, mut other] = ["1", "2"].map(|user| open_websocket(&gateway, "/", &token_for(user)));
    gateway.reload(yaml);
    gateway.reload(yaml);
    assert_mirrors(&mut revoked);
    gateway.revoke(json!({"user": "1", "disable": true}));
    assert_eq!(close_reason(&mut revoked), "user_inactive");
    assert_mirrors(&mut other);
}

#[test]
fn a_stream_ends_with_its_key_after_a_reload() {
    use base64::prelude::BASE64_URL_SAFE_NO_PAD;
    let key_set =
        |secret: &str| json!([{"kty": "oct", "kid": "a", "k": BASE64_URL_SAFE_NO_PAD.encode(secret)}]).to_string();
    let yaml = "issuers: {app: {jwks: keys.json, audience: any}}";
    let gateway = Site::new(yaml).file("keys.json", key_set(SECRET)).app(mirror()).serve();
    let mut websocket = open_websocket(&gateway, "/", &token_for("1"));
    gateway.reload(yaml);
    assert_mirrors(&mut websocket);
    gateway.site.write("keys.json", key_set(OTHER_SECRET));
    assert_eq!(close_reason(&mut websocket), "token_invalid");
}

#[test]
fn a_stream_ends_with_its_user_after_a_reload_that_reads_other_columns() {
    let login = PLAIN.serve(&PLAIN.site(With::default()).app(mirror()));
    let mut websocket = open_websocket(&login.gateway, "/", &token_for("2"));
    let users = "{database: 'sqlite:app.db', refresh: 200ms, claims: [team]}";
    login.gateway.reload(&format!("issuers: {{app: {{secret: '${{JWT_SECRET}}', users: {users}}}}}"));
    assert_mirrors(&mut websocket);
    login.sql("UPDATE auth_user SET is_active = 0 WHERE id = 2");
    assert_eq!(close_reason(&mut websocket), "user_inactive");
}

#[test]
fn a_reload_that_cannot_decide_keeps_the_stream_and_tries_again() {
    let gateway = start("");
    let mut websocket = open_websocket(&gateway, "/", &token_for("4"));
    gateway.reload("issuers: {app: {secret: '${JWT_SECRET}', users: {database: 'sqlite:app.db'}}}");
    assert_eq!(gateway.verdict_on(&token_for("4")), "503 unavailable");
    assert_mirrors(&mut websocket);
    let with_users = PLAIN.site(With::default());
    gateway.site.write("app.db", std::fs::read(with_users.path("app.db")).unwrap());
    assert_eq!(close_reason(&mut websocket), "user_inactive");
}

#[test]
fn streams_without_a_token_end_when_a_route_or_a_trial_starts_to_need_one() {
    let gateway =
        start("routes: [{path: /open, auth: public}, {path: /trial, enforce: false}, {path: /stays, auth: public}]");
    let [mut public, mut trial, mut stays] =
        ["/open", "/trial", "/stays"].map(|path| open(&gateway, &handshake(&gateway, path)));
    gateway.reload("routes: [{path: /}, {path: /stays, end_streams: false}]");
    assert_eq!([close_reason(&mut public), close_reason(&mut trial)], ["not_authenticated"; 2]);
    assert_mirrors(&mut stays);
}

#[test]
fn a_reload_that_turns_end_streams_on_reaches_open_streams() {
    let gateway = start("routes: [{path: /, end_streams: false}]");
    let mut websocket = open_websocket(&gateway, "/", &token_for("1"));
    gateway.revoke(json!({"user": "1", "disable": true}));
    assert_mirrors(&mut websocket);
    gateway.reload("");
    assert_eq!(close_reason(&mut websocket), "user_inactive");
}
