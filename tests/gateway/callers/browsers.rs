//! Credentials as browsers send them.

use super::*;
use crate::edge::scripted::mirror;
use crate::token_endpoints::site::*;

const COOKIE: &str = "issuers: {app: {secret: '${JWT_SECRET}', token: {cookie: jwt}}}";

#[test]
fn a_remembered_password_does_not_authorize_another_sites_write() {
    let gateway = with_every_kind().gateway;
    let from = |request: Request, site, authorization: &str| {
        request.header("Authorization", authorization).header("Sec-Fetch-Site", site).send().verdict()
    };
    let password = basic("alice", PASSWORD);
    assert_eq!(from(gateway.post("/"), "cross-site", &password), "403 cross_site");
    assert_eq!(from(handshake(&gateway, "/"), "same-site", &password), "403 cross_site");
    assert_eq!(from(gateway.post("/"), "same-origin", &password), "200");
    assert_eq!(from(gateway.get("/"), "cross-site", &password), "200");
    assert_eq!(from(gateway.post("/"), "cross-site", "Token alices-key"), "200");
}

#[test]
fn only_a_named_origin_gets_a_login_cookie() {
    let top = "defaults: {cors: {origins: 'https://friend.test', credentials: true}}";
    let login = PLAIN.start_with(With { top, endpoints: "cookie: {name: jwt, same_site: none}", ..With::default() });
    let sets_cookie = |fields: &[(&str, &str)]| {
        let request =
            fields.iter().fold(login.gateway.post("/obtain/"), |request, (name, value)| request.header(name, value));
        let reply = request.json(&json!({"username": "alice", "password": PASSWORD})).send();
        assert_eq!(reply.status, 200);
        reply.header("Set-Cookie").is_some()
    };
    let script =
        |origin, site| sets_cookie(&[("Origin", origin), ("Sec-Fetch-Site", site), ("Sec-Fetch-Mode", "cors")]);
    assert!(script("https://friend.test", "cross-site") && sets_cookie(&[]));
    assert!(!script("https://stranger.test", "cross-site") && !script("https://sibling.test", "same-site"));
    assert!(!sets_cookie(&[("Origin", "https://stranger.test")]));
}

#[test]
fn basic_is_offered_beside_bearer_except_to_scripts() {
    let gateway = with_every_kind().gateway;
    let offered = |mode| gateway.get("/").header("Sec-Fetch-Mode", mode).send().all("WWW-Authenticate").join(" | ");
    assert_eq!(offered("navigate"), r#"Bearer realm="api" | Basic realm="api""#);
    assert_eq!(offered("cors"), r#"Bearer realm="api""#);
}

#[test]
fn a_stale_cookie_does_not_hide_a_fresh_one() {
    let gateway = Gateway::start(COOKIE);
    let (stale, fresh) = (token(json!({"sub": "1", "exp": 1000})), token_for("2"));
    let send = |cookies: String| gateway.get("/").header("Cookie", &cookies).send().verdict();
    assert_eq!(send(format!("jwt={stale}; a=b; jwt=junk; jwt={fresh}")), "200");
    let seen = gateway.app().last();
    assert_eq!((seen.header("Cookie"), seen.header("x-user-id")), (Some(&*format!("a=b; jwt={fresh}")), Some("2")));
    assert_eq!(send(format!("jwt={stale}; jwt=junk")), "401 token_expired");
    assert_eq!(send(format!("{}jwt={fresh}", "jwt=junk; ".repeat(4))), INVALID);
    assert_eq!(
        gateway.get("/").bearer(&stale).header("Cookie", &format!("jwt={fresh}")).send().verdict(),
        "401 token_expired"
    );
}

#[test]
fn an_ended_impersonation_does_not_fall_back_to_the_superuser() {
    let login = PLAIN.start_with(endpoints("cookie: jwt, impersonation_cookie: as"));
    let (own, _) = login.log_in("root");
    let ended = altered(&login.access(&login.impersonate(&own, json!(2))), json!({"exp": 1000}));
    let reply = login.gateway.get("/").header("Cookie", &format!("jwt={own}; as={ended}")).send();
    assert_eq!(reply.verdict(), "401 token_expired");
}

#[test]
fn a_cookie_may_hold_the_scheme_too() {
    let (gateway, token) = (Gateway::start(COOKIE), token_for("2"));
    for value in [format!("\"Bearer {token}\""), format!("Bearer%20{token}"), format!("jwt+{token}")] {
        let cookie = format!("jwt={value}");
        assert_eq!(gateway.get("/").header("Cookie", &format!("{cookie}; jwt=Bearer%20other")).send().verdict(), "200");
        assert_eq!(gateway.app().last().header("Cookie"), Some(&*cookie));
    }
}

#[test]
fn a_token_may_follow_a_websocket_subprotocol() {
    let yaml = "issuers: {app: {secret: '${JWT_SECRET}', token: {subprotocol: Bearer}}}\n\
                routes: [{path: /}, {path: /hidden, forward_token: false}]";
    let (gateway, token) = (Site::new(yaml).app(mirror()).serve(), token_for("2"));
    let offer = |path, protocols: &str| {
        Connection::open(gateway.address)
            .send(&handshake(&gateway, path).header("Sec-WebSocket-Protocol", protocols))
            .unwrap()
    };
    let whole = format!("chat, Bearer, {token}");
    for (path, forwarded) in [("/", &*whole), ("/hidden", "chat")] {
        let reply = offer(path, &format!("{whole}, Bearer, other"));
        assert_eq!((reply.status, reply.header("Sec-WebSocket-Protocol")), (101, Some("Bearer")));
        let seen = wait_for("the app is done", || gateway.app().seen().into_iter().find(|seen| seen.target() == path));
        assert_eq!((seen.header("Sec-WebSocket-Protocol"), seen.header("x-user-id")), (Some(forwarded), Some("2")));
    }
    assert_eq!(offer("/", "Bearer, forged").verdict(), INVALID);
    assert_eq!(offer("/", "chat, Bearer").verdict(), "401 not_authenticated");
}

#[test]
fn another_spelling_of_the_tokens_header_never_reaches_the_app() {
    let gateway = Gateway::start(
        "issuers: {app: {secret: '${JWT_SECRET}', token: {header: X-Access-Token}}}\nroutes: [{path: /, auth: optional}]",
    );
    for request in [gateway.get("/"), gateway.get("/").header("X-Access-Token", &token_for("2"))] {
        assert_eq!(
            request.header("X_Access_Token", "unchecked").header("x.access-token", "unchecked").send().status,
            200
        );
        assert!(gateway.app().last().headers.iter().all(|(_, value)| value != "unchecked"));
    }
}

#[test]
fn a_token_cannot_hide_after_a_comma() {
    let gateway = Gateway::start(&format!("{COOKIE}\nroutes: [{{path: /, auth: optional}}]"));
    for value in ["X y, Bearer unchecked", ",bearer\tunchecked"] {
        let request =
            gateway.get("/").header("Authorization", value).header("Cookie", &format!("jwt={}", token_for("2")));
        assert_eq!(request.send().verdict(), "400 bad_request");
    }
    assert_eq!(verdict_with(&gateway, "Digest a=1, b=2"), "200");
}

#[test]
fn another_sites_link_is_not_challenged_for_a_password_but_followed_again() {
    let gateway = with_every_kind().gateway;
    let reply = gateway.get("/a?b").header("Sec-Fetch-Mode", "navigate").header("Sec-Fetch-Site", "cross-site").send();
    assert_eq!((reply.status, reply.all("WWW-Authenticate")), (401, vec![r#"Bearer realm="api""#]));
    assert_eq!(reply.header("Refresh"), Some(&*format!("0; url=//{}/a?b", gateway.address)));
}
