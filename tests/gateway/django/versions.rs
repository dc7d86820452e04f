//! API versions by path, query, header or `Accept`.

use crate::harness::*;

/// Two apps, which answer with their name and the version that they were told.
struct Versioned {
    gateway: Gateway,
    _new: App,
}

impl Versioned {
    fn start(route: &str) -> Self {
        let app =
            |name| App::answering(move |seen| App::ok(&format!("{name} {}", seen.all("x-api-version").join("+"))));
        let (old, new) = (app("old"), app("new"));
        Self { gateway: site(route).app(old).env("NEW_URL", new.url()).serve(), _new: new }
    }

    fn ask(&self, target: &str, headers: &[(&str, &str)]) -> String {
        let request = self.gateway.get(target).bearer(&token_for("7"));
        let reply = headers.iter().fold(request, |request, (name, value)| request.header(name, value)).send();
        if reply.status == 200 { reply.text() } else { reply.verdict() }
    }
}

fn site(route: &str) -> Site {
    Site::new(&format!(
        r#"
        upstreams: {{old: "${{APP_URL}}", new: "${{NEW_URL:-http://127.0.0.1:1}}"}}
        throttles: {{once: 1/hour}}
        routes:
          - {{path: /plain, upstream: old}}
          - {{{route}}}
        "#
    ))
}

const BY_PATH: &str = "path: '/api/{version}', versions: {from: {param: version}, upstreams: {v1: old, v2: new}}";
const UNKNOWN: &str = "404 invalid_version";

#[test]
fn the_path_chooses_the_version_and_is_forwarded_whole() {
    let api = Versioned::start(BY_PATH);
    assert_eq!(api.ask("/api/v1/items?a=b", &[]), "old v1");
    assert_eq!(api.gateway.app().last().target(), "/api/v1/items?a=b");
    assert_eq!(api.ask("/api/v2/items", &[]), "new v2");
    assert_eq!(api.ask("/api/v%32/items", &[]), "new v2");
    assert_eq!(api.ask("/api/v3/items", &[]), UNKNOWN);
    assert_eq!(api.ask("/api/V1/items", &[]), UNKNOWN);
    assert_eq!(api.ask("/api/v1/../v2/items", &[]), "400 ambiguous_path");
}

#[test]
fn a_request_that_names_no_version_gets_the_default() {
    let api =
        Versioned::start("path: /, versions: {from: {query: version}, default: 1, upstreams: {1: old, 2.0: new}}");
    assert_eq!(api.ask("/items", &[]), "old 1");
    assert_eq!(api.ask("/items?a=b&version=2.0", &[]), "new 2.0");
    assert_eq!(api.ask("/items?version=2", &[]), UNKNOWN);
    assert_eq!(api.ask("/items?version=", &[]), UNKNOWN);
}

#[test]
fn a_version_named_twice_is_not_taken_for_none() {
    let api = Versioned::start("path: /, versions: {from: {query: v}, default: v1, upstreams: {v1: old, v2: new}}");
    assert_eq!(api.ask("/items?v=v9&v=v9", &[]), UNKNOWN);
    assert_eq!(api.ask("/items?v=v1&v=v2", &[]), UNKNOWN);
}

#[test]
fn without_a_default_a_version_must_be_named() {
    let api = Versioned::start("path: /, versions: {from: {header: X-Api-Version}, upstreams: {v1: old, v2: new}}");
    assert_eq!(api.ask("/items", &[("X-Api-Version", "v2")]), "new v2");
    assert_eq!(api.ask("/items", &[]), UNKNOWN);
    assert_eq!(api.ask("/items", &[("X-Api-Version", "v2"), ("X_Api_Version", "v1")]), UNKNOWN);
}

#[test]
fn accept_chooses_the_version_as_clients_write_it() {
    let api = Versioned::start("path: /, versions: {from: accept, default: v1, upstreams: {v1: old, v2: new}}");
    for (accept, expected) in [
        ("application/json; version=v2", "new v2"),
        ("application/json;charset=utf-8;Version=\"v2\"", "new v2"),
        ("text/html, application/json; version=v2; q=0.9, */*", "new v2"),
        ("application/json; subversion=v2", "old v1"),
        ("*/*", "old v1"),
        ("application/json; version=v3", UNKNOWN),
        ("application/json; version=vé", UNKNOWN),
    ] {
        assert_eq!(api.ask("/items", &[("Accept", accept)]), expected, "{accept}");
    }
    assert_eq!(api.ask("/items", &[("Accept", "text/html"), ("Accept", "application/json; version=v2")]), "new v2");
}

#[test]
fn a_client_cannot_tell_the_app_another_version() {
    let api = Versioned::start(BY_PATH);
    assert_eq!(api.ask("/api/v1/items", &[("X-Api-Version", "v2"), ("X_Api_Version", "v2")]), "old v1");
    assert_eq!(api.gateway.app().last().header("x_api_version"), None);
}

#[test]
fn an_unknown_version_is_refused_after_authentication_and_is_not_charged() {
    let api = Versioned::start(&format!("{BY_PATH}, throttle: once"));
    assert_eq!(api.gateway.get("/api/v3/items").send().verdict(), "401 not_authenticated");
    assert_eq!(api.ask("/api/v3/items", &[]), UNKNOWN);
    assert_eq!(api.ask("/api/v1/items", &[]), "old v1");
    assert_eq!(api.ask("/api/v2/items", &[]), "429 throttled");
}

#[test]
fn check_names_what_is_wrong_with_versions() {
    for (versions, named) in [
        ("from: accept, default: v3, upstreams: {v1: old}", "v3"),
        ("from: accept, upstreams: {v1: olde}", "olde"),
        ("from: {param: release}, upstreams: {v1: old}", "release"),
        ("from: accept, upstreams: {}", "version"),
    ] {
        let ran = site(&format!("path: /, versions: {{{versions}}}")).run(&["check"]);
        assert!(ran.status == 1 && ran.stderr.contains(named), "{versions}: {ran:?}");
    }
}
