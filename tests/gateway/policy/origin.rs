//! The public origin behind a load balancer.

use super::*;

fn with_fields(request: Request, fields: &str) -> Request {
    fields
        .split(" | ")
        .filter_map(|field| field.split_once(": "))
        .fold(request, |request, (name, value)| request.header(name, value))
}

#[test]
fn a_cookie_works_on_the_sites_own_pages_however_the_balancer_names_the_site() {
    let gateway =
        Gateway::start("trusted_proxies: 127.0.0.1\nissuers: {app: {secret: '${JWT_SECRET}', token: {cookie: jwt}}}");
    let post = gateway.post("/").header("Cookie", &format!("jwt={}", token_for("1")));
    for (fields, own, other) in [
        ("X-Forwarded-Proto: https | X-Forwarded-Host: app.test:443", "https://app.test", "https://app.test:8443"),
        ("X-Forwarded-Proto: http | X-Forwarded-Host: app.test:80", "http://app.test", "http://app.test:81"),
        ("X-Forwarded-Proto: wss | X-Forwarded-Host: App.Test", "https://app.test", "http://app.test"),
        (
            "X-Forwarded-Proto: https | Host: app.test | X-Forwarded-Port: 8443",
            "https://app.test:8443",
            "https://app.test:1",
        ),
        (
            "X-Forwarded-Proto: https | Host: app.test | X-Forwarded-Port: 8443",
            "https://app.test",
            "https://other.test",
        ),
        ("Forwarded: proto=https;host=\"app.test:443\"", "https://app.test", "http://app.test"),
        ("X-Forwarded-Ssl: on | Host: app.test", "https://app.test", "http://app.test"),
        ("Host: app.test:443", "https://app.test", "http://app.test"),
    ] {
        let from = |page| with_fields(post.clone(), fields).header("Origin", page).send().verdict();
        assert_eq!([from(own), from(other), from("null")], ["200", "403 cross_site", "403 cross_site"], "{fields}");
    }
}

#[test]
fn the_app_is_told_the_origin_that_came_in_another_field() {
    for (trusted, expected) in [("127.0.0.1", ["https", "app.test"]), ("192.0.2.1", ["http", "inner"])] {
        let gateway = Gateway::start(&format!("trusted_proxies: {trusted}\nroutes: {{path: /, auth: public}}"));
        with_fields(gateway.get("/"), "Host: inner | Forwarded: proto=https;host=app.test").send();
        let told = ["X-Forwarded-Proto", "X-Forwarded-Host"].map(|name| gateway.app().last().all(name).join("+"));
        assert_eq!(told, expected);
    }
}

#[test]
fn the_redirect_to_https_goes_to_the_public_host_and_does_not_loop() {
    let gateway = Gateway::start(
        "listen: {address: '127.0.0.1:0', redirect_https: true}\ntrusted_proxies: 127.0.0.1\nroutes: {path: /, auth: public}",
    );
    let reply = with_fields(gateway.get("/a"), "X-Forwarded-Proto: http | X-Forwarded-Host: app.test:80").send();
    assert_eq!((reply.status, reply.header("Location")), (308, Some("https://app.test/a")));
    for fields in ["X-Forwarded-Proto: wss", "Forwarded: proto=https", "X-Forwarded-Ssl: on"] {
        assert_eq!(with_fields(gateway.get("/a"), fields).send().verdict(), "200", "{fields}");
    }
}

#[test]
fn the_scheme_fields_that_the_app_gets_agree() {
    let yaml = "trusted_proxies: 127.0.0.1\nroutes: {path: /, auth: public}";
    let told = |gateway: &Gateway, fields| {
        assert_eq!(with_fields(gateway.get("/"), fields).send().verdict(), "200");
        let seen = gateway.app().last();
        ["X-Forwarded-Proto", "X-Forwarded-Protocol", "X-Forwarded-Ssl"].map(|name| seen.all(name).join("+"))
    };
    let gateway = Gateway::start(yaml);
    for (fields, expected) in [
        ("X-Forwarded-Protocol: https", ["https", "ssl", ""]),
        ("X-Forwarded-Ssl: On", ["https", "", "on"]),
        ("X-Forwarded-Proto: wss", ["https", "", ""]),
        ("X-Forwarded-Proto: HTTPS, http", ["https", "", ""]),
        ("X-Forwarded-Proto: https | X-Forwarded-Proto: https", ["https", "", ""]),
        ("X-Forwarded-Proto: http | X-Forwarded-Protocol: ssl | X-Forwarded-Ssl: on", ["http", "http", "off"]),
    ] {
        assert_eq!(told(&gateway, fields), expected, "{fields}");
    }
    let gateway =
        Gateway::start(&format!("{yaml}\nheaders: {{X-Forwarded-Protocol: {{header: X-Forwarded-Protocol}}}}"));
    assert_eq!(told(&gateway, "X-Forwarded-Protocol: https")[1], "https");
}

#[test]
fn a_forwarded_port_of_80_or_443_stays_out_of_a_redirect() {
    let app = App::answering(|seen| {
        let host = seen.header("Host").unwrap();
        format!("HTTP/1.1 302 Found\r\nLocation: http://{host}/next\r\nContent-Length: 0\r\n\r\n")
    });
    let own = app.url().replace("http://", "");
    let yaml = "trusted_proxies: 127.0.0.1\nroutes: {path: /, auth: public, rewrite_redirects: true}";
    let gateway = Site::new(yaml).app(app).serve();
    for (scheme, port) in [("http", 443), ("https", 80)] {
        let fields = format!(
            "Host: {own} | X-Forwarded-Host: app.test | X-Forwarded-Proto: {scheme} | X-Forwarded-Port: {port}"
        );
        let reply = with_fields(gateway.get("/"), &fields).send();
        assert_eq!((reply.status, reply.header("Location")), (302, Some(&*format!("{scheme}://app.test/next"))));
    }
}
