//! Which of the client's fields rules may read, and which reach each app.

use super::*;

#[test]
fn only_a_trusted_proxys_forwarding_fields_fill_a_header() {
    for (trusted, expected) in [("192.0.2.1", None), ("127.0.0.1", Some("10.9.8.7"))] {
        let gateway = Gateway::start(&format!(
            "trusted_proxies: {trusted}\nheaders: {{X-Client: {{header: X-Real-IP}}}}\nroutes: {{path: /, auth: public}}"
        ));
        assert_eq!(gateway.get("/").header("X-Real-IP", "10.9.8.7").send().verdict(), "200");
        assert_eq!(gateway.app().last().header("X-Client"), expected);
    }
}

#[test]
fn no_rule_reads_a_field_that_is_removed_as_forged() {
    for name in ["X-Real-IP", "X-Forwarded-Host", "X-User-Id", "Remote-User", "X-Tenant"] {
        let gateway = Gateway::start(&format!(
            "
            throttles: {{one: {{rate: 1/min, by: {{header: {name}}}}}}}
            defaults: {{auth: public}}
            headers: {{X-Tenant: {{claim: tenant}}, X-Copy: {{header: {name}}}}}
            routes:
              - {{path: /, throttle: one}}
              - {{path: '/own/{{id}}', require: {{params: {{id: {{header: {name}}}}}}}}}
              - {{path: /v, versions: {{from: {{header: {name}}}, upstreams: {{a: app}}}}}}"
        ));
        let verdict = |path, value| gateway.get(path).header(name, value).send().verdict();
        assert_eq!([verdict("/", "a"), verdict("/", "b")], ["200", "429 throttled"], "{name}");
        assert_eq!(gateway.app().last().header("X-Copy"), None, "{name}");
        assert_eq!(
            [verdict("/own/a", "a"), verdict("/v", "a")],
            ["403 permission_denied", "404 invalid_version"],
            "{name}"
        );
        let said = gateway.site.run(&["check"]).stderr;
        assert!(said.contains(&format!("the client's `{name}` is removed")), "{said}");
    }
}

#[test]
fn a_field_that_is_passed_on_under_its_own_name_can_be_read() {
    let gateway = Gateway::start(
        "
        headers: {X-Tenant: {header: X-Tenant}}
        routes: {path: /, auth: public, versions: {from: {header: X-Api-Version}, upstreams: {'2': app}}}",
    );
    assert_eq!(gateway.get("/").header("X-Tenant", "a").header("X-Api-Version", "2").send().verdict(), "200");
    assert_eq!(["X-Tenant", "X-Api-Version"].map(|name| gateway.app().last().all(name).join("+")), ["a", "2"]);
}

#[test]
fn no_header_is_filled_from_a_token_that_was_not_checked() {
    let gateway = Gateway::start(
        "
        issuers: {app: {secret: '${JWT_SECRET}', token: {query: jwt}}}
        forward_token: false
        headers: {X-Auth: {header: Authorization}, X-Jwt: {query: jwt}}",
    );
    let (token, told) = (token_for("1"), || ["X-Auth", "X-Jwt"].map(|name| gateway.app().last().all(name).join("+")));
    assert_eq!(gateway.get("/?jwt=unchecked").bearer(&token).send().verdict(), "200");
    assert_eq!(told(), [format!("Bearer {token}"), String::new()]);
    let preflight =
        gateway.request("OPTIONS", "/?jwt=unchecked").bearer("unchecked").header("Origin", "https://a.test");
    assert_eq!(preflight.header("Access-Control-Request-Method", "GET").send().verdict(), "200");
    assert_eq!(told(), ["", ""]);
}

#[test]
fn one_upstreams_headers_leave_the_clients_own_to_the_others() {
    let old = App::start();
    let yaml = "
        upstreams:
          shop: ${APP_URL}
          old: &old
            servers: ${OLD}
            headers: {Authorization: {secret: Basic YTpi}, X-Api-Key: {secret: k}, X-Region: {value: eu}, X-Role: {claim: role}}
          alias: ${OLD}
        routes:
          - {path: /, upstream: shop}
          - {path: /old, versions: {from: accept, default: '1', upstreams: {'1': old}}}
          - {path: /alias, upstream: alias}";
    let gateway = Site::new(yaml).env("OLD", old.url()).serve();
    let (token, names) = (token_for("1"), ["Authorization", "X-Api-Key", "X-Region", "X-Api-Version", "X-Role"]);
    let told = |path, app: &App| {
        let request = names[1..].iter().fold(gateway.get(path), |request, name| request.header(name, "own"));
        assert_eq!(request.bearer(&token).send().verdict(), "200");
        names.map(|name| app.last().all(name).join("+"))
    };
    let bearer = &*format!("Bearer {token}");
    assert_eq!(told("/old", &old), ["Basic YTpi", "k", "eu", "1", ""]);
    assert_eq!(told("/", gateway.app()), [bearer, "own", "own", "own", ""]);
    assert_eq!(told("/alias", &old), [bearer, "own", "", "", ""]);
}

#[test]
fn one_routes_authorization_leaves_the_other_routes_alone() {
    let routes = "routes: [{path: /}, {path: /old, headers: {Authorization: {query: key}}}]";
    let (gateway, token) = (Gateway::start(routes), token_for("1"));
    let bearer = format!("Bearer {token}");
    for (path, expected) in [("/", Some(&*bearer)), ("/old", None), ("/old.json", None)] {
        assert_eq!(gateway.get(path).bearer(&token).send().verdict(), "200");
        assert_eq!(gateway.app().last().header("Authorization"), expected, "{path}");
    }
    let gateway = Gateway::start(&format!(
        "listen: {{address: '127.0.0.1:0', mode: forward-auth}}\ntrusted_proxies: 127.0.0.1\n{routes}"
    ));
    for (path, expected) in [("/", &*bearer), ("/old", "")] {
        let question = gateway.get("/").header("X-Forwarded-Method", "GET").header("X-Forwarded-Host", "a");
        let reply = question.header("X-Forwarded-Uri", path).bearer(&token).send();
        assert_eq!((reply.status, reply.header("Authorization")), (200, Some(expected)), "{path}");
    }
}

#[test]
fn a_client_cannot_fill_a_field_in_which_the_same_app_is_told_of_callers() {
    let gateway = Gateway::start("routes: [{path: /, auth: public}, {path: /in, headers: {X-Auth-Token: user}}]");
    assert_eq!(gateway.get("/").header("X-Auth-Token", "1").send().verdict(), "200");
    assert_eq!(gateway.app().last().header("X-Auth-Token"), None);
}

#[test]
fn a_kept_field_reaches_the_app_and_the_rules_in_that_spelling_only() {
    let gateway = Gateway::start("keep_headers: X-User-Id\nheaders: {X-Who: user, X-Copy: {header: X-User-Id}}");
    let told = || ["X-User-Id", "X_User_Id", "X-Copy", "X-Who"].map(|name| gateway.app().last().all(name).join("+"));
    gateway.get("/").bearer(&token_for("1")).header("X-User-Id", "chat-7").send();
    assert_eq!(told(), ["chat-7", "", "chat-7", "1"]);
    gateway.get("/").bearer(&token_for("1")).header("X_User_Id", "forged").send();
    assert_eq!(told(), ["", "", "", "1"]);
}

#[test]
fn a_field_that_the_gateway_sets_cannot_be_kept() {
    for (yaml, status, message) in [
        ("keep_headers: X-User-Id", 1, "the gateway sets `X-User-Id`"),
        ("keep_headers: X_Role\nroutes: {path: /, headers: {X-Role: user}}", 1, "the gateway sets `X_Role`"),
        ("keep_headers: X-Forwarded-For", 1, "the gateway sets `X-Forwarded-For`"),
        ("keep_headers: X-Forwarded-Prefix\nroutes: {path: /a, strip_prefix: true}", 1, "the gateway sets"),
        ("keep_headers: Upgrade", 1, "belongs to one connection"),
        ("keep_headers: X-Original-URL", 0, "what no rule has checked"),
    ] {
        let ran = check(yaml);
        assert!(ran.0 == status && ran.1.contains(message), "{yaml}: {ran:?}");
    }
}

const ROLE_ROUTES: &str =
    "routes: [{path: /admin, upstream: a, headers: {X-Role: {value: admin}}}, {path: /, upstream: b, auth: public}]";

#[test]
fn forward_auth_vouches_for_no_clients_copy_of_another_upstreams_header() {
    let decides = "{address: '127.0.0.1:0', mode: forward-auth}";
    for listen in [decides.to_owned(), format!("[{decides}, {{address: '127.0.0.1:0'}}]")] {
        let gateway = Gateway::start(&format!(
            "listen: {listen}\ntrusted_proxies: 127.0.0.1\nupstreams: {{a: 'http://127.0.0.1:1', b: '${{APP_URL}}'}}\n{ROLE_ROUTES}"
        ));
        let question = gateway.get("/").header("X-Forwarded-Method", "GET").header("X-Forwarded-Host", "a");
        let question = question.header("X-Forwarded-Uri", "/x");
        let reply = question.clone().header("X-Role", "admin").send();
        assert_eq!((reply.status, reply.header("X-Role")), (200, Some("")), "{listen}");
        assert_eq!(question.header("X_Role", "admin").send().verdict(), "400 bad_request", "{listen}");
    }
}

#[test]
fn another_spelling_of_a_server_is_the_same_app() {
    for host in ["localhost", "LocalHost.", "[::1]", "0.0.0.0"] {
        let app = App::start();
        let yaml =
            format!("upstreams: {{a: '{}', b: '${{APP_URL}}'}}\n{ROLE_ROUTES}", app.url().replace("127.0.0.1", host));
        let gateway = Site::new(&yaml).app(app).serve();
        assert_eq!(gateway.get("/x").header("X-Role", "admin").send().verdict(), "200");
        assert_eq!(gateway.app().last().header("X-Role"), None, "{host}");
    }
}

#[test]
fn check_advises_keep_headers_only_where_it_is_allowed() {
    let reads = "throttles: {k: {rate: 2/min, by: {header: Remote-User}}}\nroutes: [{path: /, throttle: k}";
    let (_, said) = check(&format!("{reads}]"));
    assert!(said.contains("list it in `keep_headers`"), "{said}");
    let (_, said) = check(&format!("{reads}, {{path: /r, headers: {{Remote-User: user}}}}]"));
    assert!(said.contains("the route `/r` sets that header") && !said.contains("keep_headers"), "{said}");
}
