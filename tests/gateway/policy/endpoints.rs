//! The rules that a token endpoint gets from the routes at its path.

use super::*;

const ISSUER: &str =
    "issuers: {app: {secret: '${JWT_SECRET}', endpoints: {verify: /auth/verify}}}\nthrottles: {two: 2/min}";
const LIMITED: [&str; 3] = ["200", "200", "429 throttled"];

fn start(routes: &[&str]) -> Gateway {
    Gateway::start(&format!("{ISSUER}\nroutes: [{{path: /}}, {}]", routes.join(", ")))
}

fn verify(gateway: &Gateway, host: &str) -> Request {
    gateway.post("/auth/verify").header("Host", host).json(&json!({"token": token_for("1")}))
}

#[test]
fn the_route_that_would_have_won_lends_its_rules_in_any_order() {
    for (loser, winner) in [
        ("methods: GET", "methods: POST"),
        ("exact: false", "methods: POST"),
        ("methods: POST", "exact: true"),
        ("host: b.test", "host: a.test"),
        ("methods: POST", "host: a.test"),
    ] {
        let loser = format!("{{path: /auth/verify, {loser}, require: {{ip: 192.0.2.1}}}}");
        let winner = format!("{{path: /auth/verify, {winner}, throttle: two}}");
        for routes in [[&*loser, &*winner], [&*winner, &*loser]] {
            assert_eq!(verdicts(&verify(&start(&routes), "a.test"), 3), LIMITED, "{routes:?}");
        }
    }
}

#[test]
fn another_host_or_an_override_is_no_way_around_them() {
    let gateway = start(&["{path: /auth/verify, host: a.test, throttle: two}"]);
    assert_eq!(verdicts(&verify(&gateway, "b.test"), 3), LIMITED);
    let gateway = start(&["{path: /auth/verify, methods: GET}", "{path: /auth/verify, methods: POST, throttle: two}"]);
    assert_eq!(verdicts(&verify(&gateway, "a.test").header("X-HTTP-Method-Override", "GET"), 3), LIMITED);
}

#[test]
fn a_route_lends_its_max_body() {
    let gateway = start(&["{path: /auth/verify, max_body: 20B}"]);
    assert_eq!(verify(&gateway, "a.test").send().verdict(), "413 body_too_large");
}

#[test]
fn an_exact_route_on_a_host_without_the_endpoint_stays_in_force() {
    let gateway = Gateway::start(
        "
        issuers: {a: {secret: '${JWT_SECRET}', endpoints: {verify: /auth/verify}}, b: {secret: '${JWT_SECRET}'}}
        routes:
          - {path: /, host: a.test, issuers: a}
          - {path: /, host: b.test, auth: public}
          - {path: /auth/verify, host: b.test, exact: true, issuers: b}",
    );
    assert_eq!(verify(&gateway, "b.test").send().verdict(), "401 not_authenticated");
    assert_eq!(verify(&gateway, "a.test").send().verdict(), "200");
    assert!(gateway.app().seen().is_empty());
}

#[test]
fn check_warns_of_a_rule_that_an_endpoint_does_not_get() {
    for (yaml, warning) in [
        ("defaults: {throttle: two, require: {scopes: read}}", "the `require` and `throttle` of `defaults`"),
        ("routes: [{path: /, throttle: two, require: {ip: 10.0.0.0/8}}]", "the `require` of the route `/`"),
        ("routes: [{path: /}, {path: /auth, auth: public, throttle: two}]", "the `throttle` of the route `/auth`"),
        ("routes: [{path: /auth/verify, auth: required, throttle: two}]", "takes no token, whatever `auth` says"),
        ("routes: [{path: /auth/verify, require: {scopes: a}, throttle: two}]", "its `require` asks for them"),
    ] {
        let (status, said) = check(&format!("{ISSUER}\n{yaml}"));
        assert!(status == 0 && said.contains(warning), "{yaml}: {said}");
    }
    for yaml in [
        "routes: [{path: /, throttle: two, require: {scopes: read}}]",
        "defaults: {throttle: two}\nroutes: [{path: /}, {path: /auth/verify}]",
    ] {
        let (status, said) = check(&format!("{ISSUER}\n{yaml}"));
        assert!(status == 0 && !said.contains("warning"), "{yaml}: {said}");
    }
}

#[test]
fn defaults_for_signed_in_callers_do_not_lock_an_endpoint() {
    let gateway = Gateway::start(&format!("{ISSUER}\ndefaults: {{require: {{scopes: read}}, throttle: two}}"));
    assert_eq!(verdicts(&verify(&gateway, "a.test"), 3), ["200"; 3]);
}

#[test]
fn a_route_for_another_host_or_method_does_not_silence_the_warning() {
    let office = "{path: /, host: admin.test, require: {ip: 10.0.0.0/8}}";
    let of_office =
        "the `require` of the route `admin.test/`; add a route with `path: /auth/verify` and the same `host`";
    for (yaml, warning) in [
        (format!("routes: [{office}, {{path: /auth, host: www.test, auth: public}}]"), of_office),
        (format!("routes: [{office}, {{path: /}}, {{path: /auth/verify, throttle: two}}]"), of_office),
        (format!("routes: [{office}, {{path: /auth/verify, host: www.test, throttle: two}}]"), of_office),
        (
            "defaults: {throttle: two}\nroutes: [{path: /}, {path: /auth/verify, host: www.test, throttle: []}]".into(),
            "the `throttle` of `defaults`",
        ),
        (
            "routes: [{path: /, auth: public, throttle: two}, {path: /auth/verify, methods: GET}]".into(),
            "the `throttle` of the route `/`",
        ),
    ] {
        let (status, said) = check(&format!("{ISSUER}\n{yaml}"));
        assert!(status == 0 && said.contains(warning), "{yaml}: {said}");
    }
    let gateway = start(&[office, "{path: /auth/verify, host: admin.test, throttle: two, require: {ip: 10.0.0.0/8}}"]);
    assert_eq!(verify(&gateway, "admin.test").send().verdict(), "403 permission_denied");
    let said = gateway.site.run(&["check"]).stderr;
    assert!(!said.contains("warning"), "{said}");
}

#[test]
fn the_advice_for_a_require_in_defaults_leaves_the_endpoint_open() {
    let yaml = format!("{ISSUER}\ndefaults: {{require: {{scopes: read}}, throttle: two}}");
    let (_, said) = check(&yaml);
    assert!(said.contains("give it a `require` of its own (`{}` for none)"), "{said}");
    let (_, said) = check(&format!("{yaml}\nroutes: [{{path: /}}, {{path: /auth/verify}}]"));
    assert!(said.contains("the token endpoint at this path ignores credentials"), "{said}");
    let gateway = Gateway::start(&format!("{yaml}\nroutes: [{{path: /}}, {{path: /auth/verify, require: {{}}}}]"));
    assert_eq!(verdicts(&verify(&gateway, "a.test"), 3), LIMITED);
}
