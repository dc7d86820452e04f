//! `rewrite_redirects`.

use crate::harness::*;

/// The app answers with the header line that the request has in `X-Reply`.
fn gateway() -> Gateway {
    let app = App::answering(|request| {
        format!("HTTP/1.1 302 Found\r\n{}\r\nContent-Length: 0\r\n\r\n", request.all("X-Reply")[0])
    });
    let yaml = "
        trusted_proxies: 127.0.0.1
        upstreams: {app: {servers: '${APP_URL}', headers: {Host: {value: web.internal}}}}
        defaults: {auth: public, rewrite_redirects: true}
        routes:
          - {path: /}
          - {path: /wiki, strip_prefix: true}
          - {path: '/t/{tenant}', strip_prefix: true}
          - {path: /as-is, strip_prefix: true, rewrite_redirects: false}";
    Site::new(yaml).app(app).serve()
}

#[test]
fn urls_and_cookies_get_the_prefix_and_the_public_address() {
    let gateway = gateway();
    let own_address = format!("{}/a", gateway.app().url());
    for (path, name, written, expected) in [
        ("/wiki/x", "Location", "/login?next=/a", "/wiki/login?next=/a"),
        ("/wiki/x", "Location", &own_address, "https://example.com:8443/wiki/a"),
        ("/wiki/x", "Location", "HTTP://Web.Internal:80?a", "https://example.com:8443/wiki/?a"),
        ("/wiki/x", "Location", "https://example.com:8443/a", "https://example.com:8443/wiki/a"),
        ("/wiki/x", "Location", "https://web.internal.other.test/a", "https://web.internal.other.test/a"),
        ("/wiki/x", "Location", "//other.test/a", "//other.test/a"),
        ("/wiki/x", "Location", "../a", "../a"),
        ("/wiki/x", "Refresh", "5; URL='/next'", "5; URL='/wiki/next'"),
        ("/wiki/x", "Refresh", "5", "5"),
        ("/wiki/x", "Set-Cookie", "a=1; path=/; HttpOnly", "a=1; path=/wiki; HttpOnly"),
        ("/wiki/x", "Set-Cookie", "path=/; Domain=.web.internal; Path=/b", "path=/; Path=/wiki/b"),
        ("/wiki/x", "Set-Cookie", "__Host-a=1; Path=/; Secure", "__Host-a=1; Path=/; Secure"),
        ("/t/acme/x", "Location", "/a", "/t/acme/a"),
        ("/x", "Location", "http://web.internal/a", "https://example.com:8443/a"),
        ("/x", "Location", "/a", "/a"),
        ("/as-is/x", "Location", "http://web.internal/a", "http://web.internal/a"),
    ] {
        let request = gateway.get(path).header("Host", "example.com:8443").header("X-Forwarded-Proto", "https");
        let reply = request.header("X-Reply", &format!("{name}: {written}")).send();
        assert_eq!((reply.status, reply.all(name)), (302, vec![expected]), "{path} {written}");
    }
}
