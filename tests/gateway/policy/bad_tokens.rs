//! `on_bad_token: anonymous`.

use super::*;

const LENIENT: &str = "auth: optional, on_bad_token: anonymous";

#[test]
fn a_bad_token_is_removed_and_logged_and_the_request_goes_on() {
    let gateway = Gateway::start(&format!(
        "issuers: {{app: {{secret: '${{JWT_SECRET}}', token: {{cookie: jwt, query: jwt}}}}}}\nroutes: {{path: /, {LENIENT}}}"
    ));
    let expired = token(json!({"sub": "1", "exp": 1}));
    for (path, request) in [
        ("/header", gateway.get("/header").bearer(&expired).header("Cookie", "a=1; jwt=unchecked")),
        ("/cookie", gateway.get("/cookie").header("Cookie", &format!("jwt={expired}; a=1"))),
        ("/query", gateway.get(&format!("/query?jwt={expired}")).header("Cookie", "a=1")),
    ] {
        assert_eq!(request.send().verdict(), "200");
        let seen = gateway.app().last();
        let told = ["Authorization", "X-User-Id", "Cookie"].map(|name| seen.header(name));
        assert_eq!((seen.target(), told), (path, [None, None, Some("a=1")]));
        let line = gateway.logged(path);
        assert_eq!((&line["cause"], &line["code"]), (&json!("the token has expired"), &Value::Null));
    }
    gateway.get("/").bearer(&token_for("1")).send();
    assert_eq!(gateway.app().last().header("X-User-Id"), Some("1"));
    let ran = gateway.site.run(&["explain", "GET", "/", "-H", &format!("Authorization: Bearer {expired}")]);
    assert!(ran.status == 0 && ran.stdout.contains("the token is removed"), "{ran:?}");
}

#[test]
fn it_is_refused_wherever_some_route_or_rule_wants_a_caller() {
    let gateway = Gateway::start(
        "
        defaults: {auth: optional, on_bad_token: anonymous}
        routes:
          - {path: /}
          - {path: /strict, on_bad_token: refuse}
          - {path: /required, auth: required}
          - {path: /writes, auth: required-for-writes}
          - {path: /scoped, require: {scopes: a}}",
    );
    let verdict = |path: &str| gateway.get(path).bearer(&token(json!({"sub": "1", "exp": 1}))).send().verdict();
    assert_eq!(verdict("/other.json"), "200");
    for path in ["/strict", "/required", "/writes", "/scoped"] {
        assert_eq!([verdict(path), verdict(&format!("{path}.json"))], ["401 token_expired"; 2], "{path}");
    }
}

#[test]
fn the_gateways_own_trouble_makes_nobody_anonymous() {
    let issuer = "{secret: '${JWT_SECRET}', users: {database: 'sqlite:missing.db'}}";
    let gateway = Gateway::start(&format!("issuers: {{app: {issuer}}}\nroutes: {{path: /, {LENIENT}}}"));
    assert_eq!(gateway.get("/").bearer(&token_for("1")).send().verdict(), "503 unavailable");
}

#[test]
fn forward_auth_refuses_since_it_cannot_remove_the_token() {
    let gateway = Gateway::start(&format!(
        "listen: {{address: '127.0.0.1:0', mode: forward-auth}}\ntrusted_proxies: 127.0.0.1\nroutes: {{path: /, {LENIENT}}}"
    ));
    let question = gateway.get("/").header("X-Forwarded-Method", "GET").header("X-Forwarded-Host", "a");
    assert_eq!(question.header("X-Forwarded-Uri", "/").bearer("a.b.c").send().verdict(), "401 token_invalid");
    assert!(gateway.site.run(&["check"]).stderr.contains("forward-auth cannot remove a bad token"));
}

#[test]
fn the_key_goes_only_with_optional() {
    for auth in ["required", "required-for-writes", "public"] {
        let (status, said) = check(&format!("routes: {{path: /, auth: {auth}, on_bad_token: anonymous}}"));
        assert!(status == 1 && said.contains("`on_bad_token` goes only with `auth: optional`"), "{said}");
    }
}
