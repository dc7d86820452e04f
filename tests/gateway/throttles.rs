//! Budgets, as callers meet them.

use crate::harness::*;

fn admitted(request: &Request, tries: usize) -> usize {
    (0..tries).filter(|_| request.send().status == 200).count()
}

#[test]
fn many_workers_and_callers_admit_exactly_the_limit() {
    let gateway = Gateway::start(
        "workers: 4\nthrottles: {a: 100/min, b: 500/day}\nroutes: [{path: /, throttle: a}, {path: /b, throttle: [b, a]}]",
    );
    let token = token_for("42");
    let caller = |path| {
        let mut connection = Connection::open(gateway.address);
        (0..10).map(|_| connection.send(&gateway.get(path).bearer(&token)).unwrap().status).collect::<Vec<_>>()
    };
    let statuses: Vec<u16> = std::thread::scope(|scope| {
        let callers: Vec<_> =
            ["/", "/b"].repeat(32).into_iter().map(|path| scope.spawn(move || caller(path))).collect();
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
    assert_eq!((count(200), count(429), gateway.app().seen().len()), (100, 540, 100));
}

#[test]
fn replies_tell_the_budget_and_a_retry_after_the_wait_succeeds() {
    let gateway = Gateway::start(
        "
        throttles: {api: {rate: [1/2s, 1000/day], message: 'Wait {wait} s.'}}
        routes: {path: /, throttle: api}",
    );
    let request = gateway.get("/").bearer(&token_for("42"));
    let first = request.send();
    assert_eq!(first.header("RateLimit"), Some(r#""api";r=0;t=2, "api-day";r=999;t=86400"#));
    assert_eq!(first.header("RateLimit-Policy"), Some(r#""api";q=1;w=2, "api-day";q=1000;w=86400"#));
    let refused = wait_for("a refusal", || Some(request.send()).filter(|reply| reply.status == 429));
    let wait = refused.header("Retry-After").unwrap();
    assert_eq!(refused.json(), json!({"detail": format!("Wait {wait} s."), "code": "throttled"}));
    assert!(refused.header("RateLimit").unwrap().starts_with(&format!("\"api\";r=0;t={wait},")));
    std::thread::sleep(std::time::Duration::from_secs(wait.parse().unwrap()));
    assert_eq!(request.send().status, 200);
}

#[test]
fn the_first_tier_that_holds_sets_the_rate() {
    let gateway = Gateway::start(
        "
        throttles:
          api:
            rate: 2/hour
            tiers:
              - {when: {scopes: internal}, rate: unlimited}
              - {when: {scopes: pro}, rate: 4/hour}
              - {when: {authenticated: false}, rate: 1/hour}
        routes: {path: /, auth: optional, throttle: api}",
    );
    let with = |user, scope| gateway.get("/").bearer(&token(json!({"sub": user, "scope": scope})));
    let requests = [with("a", "pro internal"), with("b", "pro"), with("c", ""), gateway.get("/"), with("c", "pro")];
    assert_eq!(requests.each_ref().map(|request| admitted(request, 6)), [6, 4, 2, 1, 2]);
    assert_eq!(requests[0].send().header("RateLimit"), None);
}

#[test]
fn a_second_spelling_of_a_header_buys_no_new_budget() {
    let gateway = Gateway::start(
        "throttles: {keys: {rate: 1/hour, by: {header: X-Key}}}\nroutes: {path: /, auth: public, throttle: keys}",
    );
    let send = |decoy| gateway.get("/").header("X-Key", decoy).header("X_Key", "real").send().status;
    assert_eq!([send("1"), send("2")], [200, 429]);
}

#[test]
fn by_chooses_whose_budget_it_is() {
    // The second request is another user's, and differs in nothing else.
    let cases = [
        ("user", true),
        ("[user, ip]", true),
        ("all", false),
        ("ip", false),
        ("issuer", false),
        ("scopes", false),
        ("{claim: mobile}", false),
        ("{header: X-Key}", false),
        ("{query: to}", false),
        ("{param: id}", false),
        ("{value: x}", false),
        ("{header: X-Absent}", true),
    ];
    let throttles: String =
        cases.iter().enumerate().map(|(index, (by, _))| format!("  t{index}: {{rate: 1/hour, by: {by}}}\n")).collect();
    let routes: String =
        (0..cases.len()).map(|index| format!("  - {{path: '/{index}/{{id}}', throttle: t{index}}}\n")).collect();
    let gateway = Gateway::start(&format!("throttles:\n{throttles}routes:\n{routes}"));
    for (index, (by, is_separate)) in cases.into_iter().enumerate() {
        let send = |user, value| {
            let token = token(json!({"sub": user, "mobile": value, "scope": value}));
            gateway.get(&format!("/{index}/{value}?to={value}")).header("X-Key", value).bearer(&token).send().status
                == 200
        };
        assert_eq!([send("a", "1"), send("a", "1"), send("b", "1")], [true, false, is_separate], "by {by}");
        assert_eq!(
            send("a", "2"),
            by == "scopes" || ["claim", "X-Key", "query", "param"].iter().any(|word| by.contains(word)),
            "by {by}"
        );
    }
}

#[test]
fn repeating_a_source_is_no_way_around_a_limit() {
    let gateway = Gateway::start(
        "throttles: {sms: {rate: 1/hour, by: {query: to}}}\nroutes: {path: /, auth: public, throttle: sms}",
    );
    assert_eq!(
        (0..5).filter(|noise| gateway.get(&format!("/?to={noise}&to=555&to={noise}")).send().status == 200).count(),
        1
    );
}

#[test]
fn requests_refused_with_401_or_403_are_not_charged() {
    let gateway = Gateway::start(
        "throttles: {a: {rate: 2/hour, by: all}}\nroutes: {path: /, throttle: a, require: {scopes: read}}",
    );
    assert_eq!(admitted(&gateway.get("/"), 3) + admitted(&gateway.get("/").bearer(&token_for("42")), 3), 0);
    assert_eq!(admitted(&gateway.get("/").bearer(&token(json!({"scope": "read"}))), 3), 2);
}

#[test]
fn a_burst_is_a_token_bucket() {
    let gateway = Gateway::start(
        "throttles: {smooth: {rate: 10/day, burst: 3}}\nroutes: {path: /, auth: public, throttle: smooth}",
    );
    assert_eq!(gateway.get("/").send().header("RateLimit"), Some("\"smooth\";r=2;t=8640"));
    assert_eq!(admitted(&gateway.get("/"), 5), 2);
    assert!((8_500..=8_640).contains(&gateway.get("/").send().header("Retry-After").unwrap().parse().unwrap()));
}

#[test]
fn a_format_suffix_does_not_escape_a_throttle() {
    let gateway = Gateway::start(
        "throttles: {a: 2/hour}\ndefaults: {auth: public}\nroutes: [{path: /}, {path: /login, throttle: a}]",
    );
    assert_eq!(admitted(&gateway.post("/login.json"), 3) + admitted(&gateway.post("/login"), 1), 2);
}

#[test]
fn the_client_is_the_rightmost_untrusted_address() {
    let yaml = "headers: {X-Ip: ip}\nroutes: {path: /, auth: public}\n";
    let client = |gateway: &Gateway, lines: &[&str]| {
        lines.iter().fold(gateway.get("/"), |request, line| request.header("X-Forwarded-For", line)).send();
        gateway.app().last().header("X-Ip").unwrap().to_owned()
    };
    assert_eq!(client(&Gateway::start(yaml), &["203.0.113.9"]), "127.0.0.1");
    let behind_proxies = Gateway::start(&format!("{yaml}trusted_proxies: [127.0.0.1, 10.0.0.0/8]"));
    for (lines, expected) in [
        (&["192.0.2.1, 203.0.113.9, 10.0.0.1"][..], "203.0.113.9"),
        (&["192.0.2.1", "203.0.113.9:51234,10.0.0.1"], "203.0.113.9"),
        (&["[2001:db8::1]:443"], "2001:db8::1"),
        (&["::ffff:203.0.113.9"], "203.0.113.9"),
        (&["192.0.2.1, unknown, 10.0.0.1"], "10.0.0.1"),
        (&["10.0.0.2, 10.0.0.1"], "10.0.0.2"),
        (&[], "127.0.0.1"),
    ] {
        assert_eq!(client(&behind_proxies, lines), expected, "{lines:?}");
    }
}
