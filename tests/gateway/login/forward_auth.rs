//! Login through the recipes in `examples/forward-auth`.

use super::*;
use crate::adoption::proxies::{self, Front};

fn a_person_logs_in_and_keeps_the_renewed_cookie(proxy: proxies::Proxy) {
    let port = free_port();
    let provider = Provider::start(port);
    let gateway = Gateway::start(&format!(
        "listen: {{address: '127.0.0.1:0', mode: forward-auth}}\ntrusted_proxies: 127.0.0.1\nupstreams: {{}}\n\
         issuers: {{{}}}\nroutes: [{{path: /}}, {{path: /closed, require: {{email_domain: example.org}}}}]",
        provider.issuer(&format!("{LOGIN}, forward_access_token: true"))
    ));
    let front = Front::before(gateway, port, proxy);
    let mut browser = Browser::new(front.address);
    assert_eq!(browser.fetch("/").verdict(), "401 not_authenticated");
    provider.set("access_ttl=3");
    assert_eq!(browser.log_in("/a?b=%2F&c=d", "alice").status, 200);
    provider.set("access_ttl=300");
    let seen = front.gateway.app().last();
    assert_eq!((seen.target(), seen.header("X-User-Id"), seen.header("Cookie")), ("/a?b=%2F&c=d", Some("alice"), None));
    assert!(seen.header("Authorization").unwrap().starts_with("Bearer "));

    browser.add_cookie("theme", "dark");
    let first = browser.cookies("tollgate_session")[0].clone();
    eventually("the cookie is renewed", || {
        assert_eq!(browser.fetch("/").status, 200);
        *browser.cookies("tollgate_session")[0] != first
    });
    assert_eq!(browser.fetch("/").header("Set-Cookie"), None);
    assert_eq!(
        (front.gateway.app().last().header("Cookie"), provider.count("refresh_token refused")),
        (Some("theme=dark"), 0)
    );

    let page = browser.open("/closed");
    assert_eq!(page_verdict(&page), "403 permission_denied");
    assert_eq!(page.all("Content-Type"), ["text/html; charset=utf-8"]);
    assert!(page.header("Content-Security-Policy").unwrap().starts_with("default-src 'none'"));

    // The answer to a question would hold the user headers.
    let question =
        browser.script("/.tollgate/other").header("X-Forwarded-Method", "GET").header("X-Forwarded-Uri", "/");
    assert_eq!(question.send().verdict(), "400 bad_request");

    let mut copy = browser.clone();
    let page = browser.submit("/.tollgate/logout", "");
    assert_says(&browser.confirm_logout(&page), "You are signed out");
    assert_eq!(copy.fetch("/").verdict(), "401 token_revoked");
}

#[test]
#[ignore = "needs oidc-provider and nginx"]
fn through_nginx() {
    a_person_logs_in_and_keeps_the_renewed_cookie(proxies::NGINX);
}

#[test]
#[ignore = "needs oidc-provider and Caddy"]
fn through_caddy() {
    a_person_logs_in_and_keeps_the_renewed_cookie(proxies::CADDY);
}
