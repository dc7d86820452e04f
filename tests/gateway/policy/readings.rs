//! A format suffix or a method override brings a second route to bear, and neither escapes the other.

use std::io::{self, Read};

use super::*;

const STAFF_SECRET: &str = "the secret of the staff, which is also long enough for its HMAC";
const OVERRIDE: &str = "X-HTTP-Method-Override";

fn with_two_issuers(routes: &str) -> Gateway {
    let staff = format!("{{secret: '{STAFF_SECRET}', token: {{schemes: [], cookie: staff}}}}");
    Gateway::start(&format!("issuers: {{shop: {{secret: '${{JWT_SECRET}}'}}, staff: {staff}}}\nroutes: {routes}"))
}

fn staff_cookie() -> String {
    format!("staff={}", sign(&json!({"alg": "HS256"}), &json!({"sub": "900", "exp": now() + 600.0}), STAFF_SECRET))
}

#[test]
fn an_override_buys_neither_methods_tier() {
    for (method, named) in [("POST", "GET"), ("GET", "POST")] {
        for (rate, tier) in
            [("2/min", "1000/min"), ("2/min", "unlimited"), ("2/day", "1000/min"), ("1/day, burst: 2", "9/s")]
        {
            let gateway = Gateway::start(&format!(
                "throttles: {{api: {{rate: {rate}, tiers: [{{when: {{methods: GET}}, rate: {tier}}}]}}}}\n\
                 routes: {{path: /, auth: public, throttle: api}}"
            ));
            let request = gateway.request(method, "/").header(OVERRIDE, named);
            assert_eq!(verdicts(&request, 3), ["200", "200", "429 throttled"], "{method}, {rate}, {tier}");
        }
    }
}

#[test]
fn a_budget_that_two_readings_share_counts_the_request_once() {
    let gateway = Gateway::start(
        "
        throttles: {api: {rate: 5/min, tiers: [{when: {methods: GET}, rate: 9/min}]}}
        defaults: {auth: public, throttle: api}
        routes: [{path: /}, {path: /a}]",
    );
    let reply = gateway.post("/a.json").header(OVERRIDE, "GET").send();
    assert_eq!(reply.all("RateLimit"), [r#""api";r=4;t=60"#]);
    assert_eq!(reply.all("RateLimit-Policy"), [r#""api";q=5;w=60"#]);
}

#[test]
fn each_reading_uses_its_own_budget() {
    let gateway = Gateway::start(
        "
        throttles: {api: 1/min}
        routes: [{path: /, auth: public, throttle: api}, {path: /a, throttle: api}]",
    );
    assert_eq!(gateway.get("/a.json").bearer(&token_for("1")).send().verdict(), "200");
    assert_eq!(gateway.get("/a").bearer(&token_for("1")).send().verdict(), "429 throttled");
    assert_eq!(gateway.get("/").send().verdict(), "429 throttled");
}

#[test]
fn a_request_that_one_routes_bucket_refuses_takes_no_token_from_the_other() {
    let gateway = Gateway::start(
        "
        throttles: {wide: {rate: 1/day, burst: 2}, narrow: {rate: 1/day, burst: 1}}
        defaults: {auth: public}
        routes: [{path: /, throttle: wide}, {path: /a, throttle: narrow}]",
    );
    assert_eq!(verdicts(&gateway.get("/a.json"), 3), ["200", "429 throttled", "429 throttled"]);
    assert_eq!(verdicts(&gateway.get("/"), 2), ["200", "429 throttled"]);
}

#[test]
fn no_view_is_shown_a_user_whom_its_route_does_not_accept() {
    for auth in ["required", "optional"] {
        let gateway = with_two_issuers(&format!(
            "[{{path: /, issuers: shop}}, {{path: /payroll, issuers: staff, auth: {auth}}}]"
        ));
        let request = gateway.get("/payroll.json").bearer(&token_for("1"));
        assert_eq!(request.send().verdict(), "401 token_invalid");
        assert_eq!(request.header("Cookie", &staff_cookie()).send().verdict(), "401 token_invalid");
        assert!(gateway.app().seen().is_empty());
    }
}

#[test]
fn the_app_learns_of_the_caller_whom_every_route_accepts_and_of_no_other() {
    for root in ["issuers: [shop, staff]", "issuers: staff", "auth: public"] {
        let gateway = with_two_issuers(&format!("[{{path: /, {root}}}, {{path: /payroll, issuers: staff}}]"));
        let reply = gateway.get("/payroll.json").bearer(&token_for("1")).header("Cookie", &staff_cookie()).send();
        let seen = gateway.app().last();
        assert_eq!(
            (reply.status, seen.header("X-User-Issuer"), seen.header("X-User-Id")),
            (200, Some("staff"), Some("900"))
        );
        assert_eq!(seen.header("Authorization").is_none(), root.contains("shop"));
    }
}

#[test]
fn the_least_max_body_holds_and_a_token_is_withheld_if_any_route_says_so() {
    let strict = "max_body: 4B, forward_token: false";
    for routes in [
        format!("[{{path: /}}, {{path: /a, {strict}}}]"),
        format!("[{{path: /, {strict}}}, {{path: /a, max_body: 1MiB}}]"),
    ] {
        let gateway = Gateway::start(&format!("routes: {routes}"));
        let request = gateway.post("/a.json").bearer(&token_for("1"));
        assert_eq!(request.clone().body("12345").send().verdict(), "413 body_too_large");
        assert_eq!(request.body("1234").send().verdict(), "200");
        assert_eq!(gateway.app().last().header("Authorization"), None);
    }
}

#[test]
fn the_least_timeout_holds_and_a_route_without_one_has_the_upstreams() {
    for (upstreams, root, inner) in
        [("1hour", "", "timeout: 50ms"), ("1hour", "timeout: 50ms", ""), ("50ms", "timeout: 1hour", "")]
    {
        let silent = App::raw(|_, stream| stream.read(&mut [0]).and(Err(io::ErrorKind::Other.into())));
        let yaml = format!(
            "upstreams: {{app: {{servers: '${{APP_URL}}', timeout: {upstreams}}}}}\ndefaults: {{auth: public}}\n\
             routes: [{{path: /, {root}}}, {{path: /a, {inner}}}]"
        );
        let gateway = Site::new(&yaml).app(silent).serve();
        assert_eq!(gateway.get("/a.json").send().verdict(), "504 upstream_timeout");
    }
}

#[test]
fn a_stream_ends_with_its_token_if_any_route_says_so() {
    let app =
        App::answering(|_| "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n");
    let gateway = Site::new("routes: [{path: /, end_streams: false}, {path: /events}]").app(app).serve();
    let mut connection = Connection::open(gateway.address);
    connection.write(gateway.get("/events.json").bearer(&token_for("1")).bytes()).unwrap();
    assert_eq!(connection.read_head().unwrap().status, 200);
    assert_eq!(gateway.admin("POST", "/revocations").json(&json!({"user": "1"})).send().status, 201);
    assert_eq!(gateway.logged("/events.json")["code"], "token_revoked");
}

#[test]
fn a_cookie_cannot_write_from_another_site_by_naming_a_read() {
    let gateway = with_two_issuers("[{path: /, methods: POST, auth: public}, {path: /, methods: GET, issuers: staff}]");
    let request = gateway.post("/").header(OVERRIDE, "GET").header("Cookie", &staff_cookie());
    assert_eq!(request.header("Sec-Fetch-Site", "cross-site").send().verdict(), "403 cross_site");
}

#[test]
fn the_view_of_the_bare_path_gets_its_own_headers() {
    let yaml = "
        upstreams: {app: '${APP_URL}', other: 'http://127.0.0.1:1'}
        defaults: {upstream: app}
        routes:
          - {path: /, headers: {X-Area: {value: all}, X-Root: {value: '1'}}}
          - {path: /payroll, headers: {X-Area: {value: payroll}, X-Staff: {claim: employee}}}
          - {path: /elsewhere, upstream: other, headers: {X-Key: {secret: open-sesame}}}";
    let gateway = Gateway::start(yaml);
    let told = |path, claims| {
        assert_eq!(gateway.get(path).bearer(&token(claims)).send().verdict(), "200");
        let seen = gateway.app().last();
        ["X-Area", "X-Root", "X-Staff", "X-Key"].map(|name| seen.all(name).join("+"))
    };
    assert_eq!(told("/payroll.json", json!({"sub": "1", "employee": "e9"})), ["payroll", "1", "e9", ""]);
    assert_eq!(told("/payroll.json", json!({"sub": "1"})), ["payroll", "1", "", ""]);
    assert_eq!(told("/elsewhere.json", json!({"sub": "1"})), ["all", "1", "", ""]);
}

#[test]
fn an_override_is_refused_if_the_two_routes_tell_the_app_different_things() {
    let gateway = Gateway::start(
        "
        defaults: {auth: public}
        routes:
          - {path: /, methods: GET, headers: {X-Mode: {value: read}}}
          - {path: /, methods: POST, headers: {X-Mode: {value: write}}}
          - {path: /, methods: DELETE, headers: {X-Audit: {value: 'on'}}}",
    );
    assert_eq!(gateway.post("/").header(OVERRIDE, "GET").send().verdict(), "400 bad_request");
    assert_eq!(gateway.post("/").header(OVERRIDE, "DELETE").send().verdict(), "400 bad_request");
}

#[test]
fn an_override_neither_gains_nor_sheds_a_header() {
    let key = "headers: {Authorization: {secret: Bearer service-key}}";
    let routes = format!(
        "
        routes:
          - {{path: /}}
          - {{path: /data, methods: [GET, PUT], {key}}}
          - {{path: /data, methods: PATCH, {key}}}
          - {{path: /data, methods: POST, versions: {{from: accept, default: '1', upstreams: {{'1': app}}}}}}
          - {{path: /data}}"
    );
    let gateway = Gateway::start(&format!("\n        defaults: {{auth: public}}{routes}"));
    for path in ["/data", "/data.json"] {
        let verdict = |method, named| gateway.request(method, path).header(OVERRIDE, named).send().verdict();
        for (method, named) in [("DELETE", "GET"), ("GET", "DELETE"), ("DELETE", "POST")] {
            assert_eq!(verdict(method, named), "400 bad_request", "{method} {path} as {named}");
        }
        assert_eq!(verdict("PUT", "PATCH"), "200");
        assert_eq!(gateway.app().last().all("Authorization"), ["Bearer service-key"]);
    }
    let on_trial = Gateway::start(&format!("\n        defaults: {{auth: public, enforce: false}}{routes}"));
    assert_eq!(on_trial.request("DELETE", "/data").header(OVERRIDE, "GET").send().verdict(), "200");
    assert_eq!(on_trial.app().last().header("Authorization"), None);
}

#[test]
fn a_suffix_never_puts_a_less_trusted_value_in_a_header() {
    let gateway = Gateway::start(
        "
        routes:
          - {path: '/users/{id}', headers: {X-Role: {value: member}}}
          - {path: /users/hook, auth: public, headers: {X-User-Id: {header: X-Hook}, X-Role: {header: X-Hook}}}
          - {path: /users/status, auth: public, headers: {X-User-Id: {value: monitor}}}
          - {path: /users/nick, headers: {X-User-Id: {claim: nick}}}
          - {path: /users/feed.json, headers: {X-User-Id: {claim: nick}}}",
    );
    let token = token(json!({"sub": "42", "nick": "ada"}));
    let verdict = |path| gateway.get(path).bearer(&token).header("X-Hook", "1").send().verdict();
    for (path, user) in [("/users/hook.json", "42"), ("/users/status.json", "42"), ("/users/feed.json", "ada")] {
        assert_eq!(verdict(path), "200", "{path}");
        assert_eq!(["X-User-Id", "X-Role"].map(|name| gateway.app().last().all(name).join("+")), [user, "member"]);
    }
    assert_eq!(verdict("/users/nick.json"), "400 ambiguous_path");
    assert!(gateway.logged("/users/nick.json")["cause"].as_str().unwrap().ends_with("`paths.suffix`"));
}

#[test]
fn a_route_that_spells_its_suffix_out_is_no_unknown_version() {
    for paths in ["{}", "{suffix: format}"] {
        let gateway = Gateway::start(&format!(
            "
            paths: {paths}
            routes:
              - {{path: /api/swagger.json}}
              - {{path: '/api/{{version}}', versions: {{from: {{param: version}}, upstreams: {{v1: app}}}}}}"
        ));
        let verdict = |path| gateway.get(path).bearer(&token_for("1")).send().verdict();
        assert_eq!([verdict("/api/swagger.json"), verdict("/api/v9.json")], ["200", "404 invalid_version"]);
        assert_eq!(gateway.app().last().header("X-Api-Version"), None);
    }
}

#[test]
fn a_suffix_is_no_way_past_the_known_versions() {
    let gateway = Gateway::start(
        "defaults: {auth: public}\nroutes: [{path: /}, {path: /a, versions: {from: {query: v}, upstreams: {'1': app}}}]",
    );
    assert_eq!(gateway.get("/a.json?v=9").send().verdict(), "404 invalid_version");
    assert_eq!(gateway.get("/a.json?v=1").send().verdict(), "200");
    assert_eq!(gateway.app().last().all("X-Api-Version"), ["1"]);
}

#[test]
fn a_second_route_on_trial_neither_refuses_a_version_nor_makes_one_up() {
    let versions = "versions: {from: {query: v}, upstreams: {'1': app}}";
    let gateway = Gateway::start(&format!(
        "defaults: {{auth: public}}\nroutes: [{{path: /}}, {{path: /a, enforce: false, {versions}}}]"
    ));
    assert_eq!(gateway.get("/a.json?v=9").send().verdict(), "200");
    assert_eq!(gateway.app().last().header("X-Api-Version"), None);
}

#[test]
fn a_page_reads_only_what_every_route_lets_it() {
    let app = App::answering(|_| "HTTP/1.1 200 OK\r\nAccess-Control-Allow-Origin: *\r\nContent-Length: 0\r\n\r\n");
    let yaml = "
        defaults: {auth: public}
        routes:
          - {path: /}
          - {path: /own, cors: {origins: 'https://a.test'}}
          - {path: /open, cors: {origins: '*', methods: [GET, PUT]}}
          - {path: /open/own, cors: {origins: 'https://a.test', methods: [GET, POST]}}";
    let gateway = Site::new(yaml).app(app).serve();
    let allowed =
        |path, page| gateway.get(path).header("Origin", page).send().all("Access-Control-Allow-Origin").join("+");
    assert_eq!([allowed("/own.json", "https://a.test"), allowed("/own.json", "https://b.test")], ["*", ""]);
    assert_eq!(
        [allowed("/open/own.json", "https://a.test"), allowed("/open/own.json", "https://b.test")],
        ["https://a.test", ""]
    );
    let preflight = gateway.request("OPTIONS", "/open/own.json").header("Origin", "https://a.test");
    let reply = preflight.header("Access-Control-Request-Method", "PUT").send();
    assert_eq!((reply.status, reply.header("Access-Control-Allow-Methods")), (204, Some("GET, HEAD")));
}

#[test]
fn a_route_on_trial_neither_refuses_nor_weakens_one_that_is_enforced() {
    let gateway = Gateway::start(
        "
        throttles: {none: 0/min}
        routes:
          - {path: /, enforce: false, throttle: none}
          - {path: /a, forward_token: false}
          - {path: /b, enforce: false, require: {scopes: admin}}
          - {path: /b/c, forward_token: false}",
    );
    for (path, would_refuse) in [("/a.json", "throttled"), ("/b/c.json", "insufficient_scope")] {
        let reply = gateway.get(path).bearer(&token_for("1")).send();
        assert_eq!((reply.status, reply.header("RateLimit")), (200, None));
        let seen = gateway.app().last();
        assert_eq!((seen.header("X-User-Id"), seen.header("Authorization")), (Some("1"), None));
        assert_eq!(gateway.logged(path)["would_refuse"], would_refuse);
    }
}

#[test]
fn a_route_on_trial_is_not_shown_another_issuers_user() {
    let gateway = with_two_issuers(
        "[{path: /, issuers: shop, forward_token: false}, {path: /payroll, issuers: staff, enforce: false}, \
         {path: /, methods: DELETE, issuers: staff, enforce: false}]",
    );
    for request in [gateway.get("/payroll.json"), gateway.request("DELETE", "/").header(OVERRIDE, "GET")] {
        assert_eq!(request.send().verdict(), "401 not_authenticated");
        assert_eq!(request.bearer(&token_for("1")).send().verdict(), "200");
        let seen = gateway.app().last();
        assert_eq!(["X-User-Id", "X-User-Issuer", "Authorization"].map(|name| seen.header(name)), [None; 3]);
    }
}

#[test]
fn the_log_names_the_suffix_or_the_override_that_a_refusal_comes_from() {
    let gateway = Gateway::start(&format!(
        "issuers: {{shop: {{secret: '${{JWT_SECRET}}'}}, staff: {{secret: '{STAFF_SECRET}'}}}}\n\
         routes: [{{path: /, issuers: staff}}, {{path: /shop, issuers: shop, methods: [GET, POST]}}]"
    ));
    let shop = token_for("1");
    for (path, request, verdict, cause) in [
        ("/shop.json", gateway.get("/shop.json").bearer(&shop), "401 token_invalid", "a format suffix"),
        ("/a.json", gateway.get("/a.json").bearer(&shop), "401 token_invalid", "the signature"),
        ("/shop", gateway.post("/shop").header(OVERRIDE, "DELETE"), "405 method_not_allowed", "override"),
    ] {
        assert_eq!(request.send().verdict(), verdict, "{path}");
        let line = gateway.logged(path);
        assert!(line["cause"].as_str().unwrap().contains(cause), "{line}");
    }
    assert_eq!(gateway.post("/shop").header(OVERRIDE, "DELETE").send().all("Allow").len(), 1);
}
