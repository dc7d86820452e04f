//! A forward-auth listener, asked as a proxy asks it.

use crate::harness::*;

const LISTENER: &str = "listen: {address: '127.0.0.1:0', mode: forward-auth}\nupstreams: {}\n";

fn start(yaml: &str) -> Gateway {
    Gateway::start(&format!("{LISTENER}trusted_proxies: 127.0.0.1\n{yaml}"))
}

fn ask(gateway: &Gateway, method: &str, target: &str) -> Request {
    let request = gateway.get("/ignored").header("X-Forwarded-Host", "app.example");
    request.header("X-Forwarded-Method", method).header("X-Forwarded-Uri", target)
}

#[test]
fn the_answer_has_every_user_header_empty_where_there_is_no_value() {
    let gateway = start("routes: [{path: /}, {path: /other, auth: public, headers: {X-Role: {claim: role}}}]");
    let reply = ask(&gateway, "GET", "/a").bearer(&token_for("42")).header("X-Role", "forged").send();
    let told = ["X-User-Id", "X-User-Issuer", "X-User-Email", "X-User-Scopes", "X-Role"].map(|name| reply.header(name));
    assert_eq!((reply.status, told), (200, [Some("42"), Some("app"), Some(""), Some(""), Some("")]));
    assert_eq!(ask(&gateway, "GET", "/other").send().header("X-User-Id"), Some(""));
    assert_eq!(gateway.logged("/a")["user"], "42");
    assert!(gateway.app().seen().is_empty());
}

#[test]
fn the_rules_see_the_forwarded_method_host_target_and_address() {
    let gateway = start(
        "routes:
  - {path: /read, methods: GET, auth: public}
  - {path: /hosted, host: app.example, auth: public}
  - {path: /office, auth: public, require: {ip: 10.0.0.0/8}}",
    );
    assert_eq!(ask(&gateway, "GET", "/read?a=b").send().verdict(), "200");
    assert_eq!(ask(&gateway, "POST", "/read").send().verdict(), "405 method_not_allowed");
    assert_eq!(ask(&gateway, "GET", "/hosted").send().verdict(), "200");
    assert_eq!(ask(&gateway, "GET", "/read/../office").send().verdict(), "400 ambiguous_path");
    let from = |hops| ask(&gateway, "GET", "/office").header("X-Forwarded-For", hops).send().status;
    assert_eq!((from("10.1.1.1"), from("10.1.1.1, 192.0.2.1")), (200, 403));
}

#[test]
fn a_refusal_repeats_its_body_in_a_header() {
    let reply = ask(&start(""), "GET", "/").send();
    assert_eq!(reply.verdict(), "401 not_authenticated");
    assert_eq!(reply.header("X-Refusal"), Some(reply.text().as_str()));
}

#[test]
fn a_question_that_is_not_whole_or_not_clear_is_refused() {
    let gateway = start("routes: [{path: /, auth: public}]");
    let fields = [("X-Forwarded-Method", "GET"), ("X-Forwarded-Host", "a"), ("X-Forwarded-Uri", "/")];
    for (name, value) in fields {
        let others = fields.iter().filter(|(other, _)| *other != name);
        let without = others.fold(gateway.get("/"), |request, (name, value)| request.header(name, value));
        assert_eq!(without.send().verdict(), "400 bad_request", "without {name}");
        assert_eq!(ask(&gateway, "GET", "/").header(name, value).send().verdict(), "400 bad_request", "two {name}");
    }
    for target in ["", "a", "*", "http://a/", "/a#/../b", "/a b"] {
        assert_eq!(ask(&gateway, "GET", target).send().verdict(), "400 bad_request", "{target}");
    }
    assert_eq!(ask(&gateway, "G T", "/").send().verdict(), "400 bad_request");
}

#[test]
fn a_header_that_the_proxy_would_not_overwrite_is_refused_even_on_trial() {
    for routes in ["routes: [{path: /, auth: public}]", "defaults: {enforce: false}"] {
        let gateway = start(routes);
        assert_eq!(ask(&gateway, "GET", "/").header("x-user-ID", "1").send().verdict(), "200");
        for name in ["X_User_Id", "x.user.id", "Remote-User", "X-Original-URL", "SCRIPT_NAME", "X_Forwarded_For"] {
            let request = ask(&gateway, "GET", "/").header(name, "1");
            assert_eq!(request.send().verdict(), "400 bad_request", "{name}");
            assert_eq!(request.header("Connection", name).send().verdict(), "400 bad_request", "{name}");
        }
    }
}

#[test]
fn a_second_token_that_was_not_checked_is_refused() {
    let gateway = start("issuers: {app: {secret: '${JWT_SECRET}', token: {cookie: jwt}}}");
    let token = token_for("42");
    let with_cookie = |other: &str| ask(&gateway, "GET", "/").bearer(&token).header("Cookie", &format!("jwt={other}"));
    assert_eq!(with_cookie(&token).send().verdict(), "200");
    assert_eq!(with_cookie("unchecked").send().verdict(), "400 bad_request");
}

#[test]
fn a_cookie_opens_no_websocket_for_another_site() {
    let gateway = start("issuers: {app: {secret: '${JWT_SECRET}', token: {cookie: jwt}}}");
    let handshake = ask(&gateway, "GET", "/").header("Cookie", &format!("jwt={}", token_for("42")));
    let from = |origin| handshake.clone().header("Sec-WebSocket-Key", "a2V5").header("Origin", origin).send().verdict();
    assert_eq!(from("https://app.example"), "200");
    assert_eq!(from("https://other.example"), "403 cross_site");
}

#[test]
fn a_preflight_is_judged_like_any_request() {
    let gateway = start("");
    let preflight = ask(&gateway, "OPTIONS", "/").header("Origin", "https://a.example");
    assert_eq!(preflight.header("Access-Control-Request-Method", "GET").send().verdict(), "401 not_authenticated");
}

#[test]
fn a_trial_answers_200_with_empty_user_headers() {
    let gateway = start("routes: [{path: /, enforce: false, require: {scopes: admin}}]");
    let reply = ask(&gateway, "GET", "/").bearer(&token_for("42")).send();
    assert_eq!((reply.status, reply.header("X-User-Id")), (200, Some("")));
}

#[test]
fn only_trusted_proxies_are_answered() {
    let gateway = Gateway::start(&format!("{LISTENER}trusted_proxies: 127.0.0.2"));
    assert_eq!(ask(&gateway, "GET", "/").bearer(&token_for("42")).send().verdict(), "400 bad_request");
}

#[test]
fn a_proxy_listener_does_not_take_the_question_for_the_request() {
    let gateway = Gateway::start("trusted_proxies: 127.0.0.1\nroutes: [{path: /}, {path: /open, auth: public}]");
    assert_eq!(ask(&gateway, "GET", "/open").send().verdict(), "401 not_authenticated");
}

#[test]
fn check_warns_of_keys_that_only_a_proxy_can_honour() {
    let yaml = format!("{LISTENER}trusted_proxies: 127.0.0.1\nroutes: [{{path: /, max_body: 1MiB}}]");
    let ran = Site::new(&yaml).run(&["check"]);
    assert!(ran.stderr.contains("`max_body` is left to the proxy"), "{ran:?}");
}

#[test]
fn a_token_endpoint_is_not_waved_through_to_the_app() {
    let gateway = start("issuers: {app: {secret: '${JWT_SECRET}', endpoints: {verify: /verify}}}");
    assert_eq!(ask(&gateway, "POST", "/verify").send().verdict(), "400 bad_request");
}

#[test]
fn with_x_original_the_rules_see_what_ingress_nginx_says_and_not_what_the_client_adds() {
    let gateway = Gateway::start(
        "
        listen: {address: '127.0.0.1:0', mode: forward-auth, request_from: x-original}
        upstreams: {}
        trusted_proxies: 127.0.0.1
        routes: [{path: /}, {path: /read, host: app.example, methods: GET, auth: public}]",
    );
    for (method, url, verdict) in [
        ("GET", "https://app.example:8443/read?a=b", "200"),
        ("POST", "https://app.example/read", "405 method_not_allowed"),
        ("GET", "https://app.example/orders", "401 not_authenticated"),
        ("GET", "https://other.example/read", "401 not_authenticated"),
        ("GET", "https://app.example?/orders", "400 bad_request"),
        ("GET", "/read", "400 bad_request"),
    ] {
        let request = ask(&gateway, "GET", "/read").header("X-Original-Method", method).header("X-Original-URL", url);
        assert_eq!(request.send().verdict(), verdict, "{method} {url}");
    }
    assert_eq!(ask(&gateway, "GET", "/read").send().verdict(), "400 bad_request");
}
