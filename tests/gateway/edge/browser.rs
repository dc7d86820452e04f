//! CORS, the cookie rule and WebSockets, as headless Chromium applies them.

use super::certificates::{Authority, TLS_LISTENER};
use super::peers::{command, python_server};
use crate::harness::*;

const FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--ignore-certificate-errors",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// Serves `page.html` and the settings that it asks for.
fn page_server(site: &Site) -> App {
    let (page, settings) = (repository("tests/peers/page.html"), site.path("settings"));
    App::answering(move |request| {
        let body = std::fs::read_to_string(if request.target() == "/settings" { &settings } else { &page }).unwrap();
        App::ok(&body).replacen("\r\n", "\r\nContent-Type: text/html\r\n", 1)
    })
}

/// Opens the page, and gives what it reports to `server`.
fn visit(site: &Site, url: &str, server: &App) -> Value {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = command(site, "chromium");
    chromium.env("HOME", profile.path()).args(FLAGS).arg(format!("--user-data-dir={}", profile.path().display()));
    // As root, Chromium starts only without its sandbox.
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    let _browser = Process::spawn(chromium.args(["--remote-debugging-port=0", url]));
    wait_for("the page reports", || server.seen().into_iter().find(|request| request.target() == "/report")).json()
}

#[test]
#[ignore = "needs Chromium and the websockets library"]
fn only_its_own_pages_and_named_origins_can_read_replies_and_use_the_cookie() {
    let site = Site::new(&format!(
        "
        listen: ['127.0.0.1:0', {TLS_LISTENER}]
        upstreams: {{app: '${{APP_URL}}', pages: '${{PAGES}}', sockets: 'http://${{SOCKETS}}'}}
        issuers: {{app: {{secret: '${{JWT_SECRET}}', token: {{cookie: jwt, query: token, subprotocol: Bearer}}}}}}
        throttles: {{once: 1/hour}}
        defaults: {{upstream: app, cors: {{origins: '${{FRIEND}}', credentials: true}}}}
        routes:
          - {{path: /, upstream: pages, auth: public}}
          - {{path: /api}}
          - {{path: /scarce, throttle: once}}
          - {{path: /socket, upstream: sockets}}
          - {{path: /quiet, upstream: sockets, forward_token: false}}
        "
    ));
    Authority::of(&site);
    let [own, friend, stranger] = [(); 3].map(|()| page_server(&site));
    let (_server, sockets) = python_server(&site, "websocket_peer.py");
    let gateway = site.clone().env("PAGES", own.url()).env("FRIEND", friend.url()).env("SOCKETS", sockets).serve();
    let visit_as = |user, url: String, server| {
        site.write(
            "settings",
            json!({"gateway": gateway.address, "secure": gateway.listener(1), "token": token_for(user)}).to_string(),
        );
        visit(&site, &url, server)
    };

    let expected = json!({
        "put": "200", "anonymous": "401 not_authenticated", "first": "200", "second": "429 throttled wait",
        "cookie": "200", "socket": "ann", "subprotocol": "ann", "http2": "200", "secureSocket": "ann",
    });
    assert_eq!(visit_as("ann", friend.url(), &friend), expected);

    let report = visit_as("bob", format!("http://{}/", gateway.address), &own);
    assert_eq!((&report["cookie"], &report["socket"]), (&json!("200"), &json!("bob")));

    let reached_the_app = gateway.app().seen().len();
    let report = visit_as("eve", stranger.url(), &stranger);
    assert!(["put", "anonymous", "first", "cookie"].iter().all(|call| report[call] == "blocked"), "{report}");
    assert_eq!(report["socket"], "refused");
    eventually("the cookie is refused", || gateway.logged("/api/cookie")["code"] == "cross_site");
    eventually("on a WebSocket too", || gateway.metric("tollgate_requests_total", &["/socket", "cross_site"]) == 1.0);
    assert_eq!(gateway.app().seen().len(), reached_the_app);
}
