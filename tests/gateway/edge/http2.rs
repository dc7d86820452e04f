//! HTTP/2 on either side, and Unix sockets.

use super::peers::{curl, gunicorn, nginx, run};
use super::scripted::*;
use crate::harness::*;

#[test]
#[ignore = "needs nghttp"]
fn an_http_1_app_gets_one_host_one_cookie_and_no_empty_body() {
    let gateway = in_front_of(App::start());
    let fields = "-H:authority:a.test -Hcookie:a=1 -Hcookie:b=2";
    assert_eq!(run(&gateway.site, "nghttp", &format!("{fields} http://{}/a?b", gateway.address)).stdout, "ok");
    let seen = gateway.app().last();
    assert_eq!(seen.line, "GET /a?b HTTP/1.1");
    assert_eq!((seen.all("Host"), seen.all("Cookie")), (vec!["a.test"], vec!["a=1; b=2"]));
    assert_eq!((seen.header("Transfer-Encoding"), seen.header("Content-Length")), (None, None));
    assert!(seen.headers.iter().any(|(name, _)| name == "User-Agent"), "{seen:?}");
}

#[test]
#[ignore = "needs curl"]
fn an_empty_post_reaches_an_http_1_app_with_a_length() {
    let gateway = in_front_of(App::start());
    curl(&gateway, &format!("--http2-prior-knowledge -XPOST http://{}/", gateway.address));
    assert_eq!(gateway.app().last().header("Content-Length"), Some("0"));
}

#[test]
#[ignore = "needs h2load and nginx"]
fn an_h2c_app_takes_many_streams_and_may_retire_its_connections() {
    let port = free_port();
    let site =
        Site::new(&format!("upstreams: {{app: {{servers: 'h2c://127.0.0.1:{port}', buffer_body: 1KiB}}}}\n{PUBLIC}"));
    let server = "http2; keepalive_requests 100; return 200 '$server_protocol $host $connection';";
    let _app = nginx(&site, port, &format!("listen 127.0.0.1:{port} {server}"));
    let gateway = site.serve();
    assert!(gateway.get("/").header("Host", "a.test").send().text().starts_with("HTTP/2.0 a.test "));
    site.write("body", "hello");
    for post in ["", "--data=body "] {
        let report = run(&site, "h2load", &format!("-n2000 -c2 -m64 {post}http://{}/", gateway.address)).stdout;
        assert!(report.contains("2000 2xx"), "{report}");
    }
    // The 128 requests in flight may each open a connection when none is left, but not at every retirement.
    let last = curl(&gateway, &format!("--http2-prior-knowledge http://127.0.0.1:{port}/")).stdout;
    assert!(last.rsplit(' ').next().unwrap().parse::<u32>().unwrap() < 300, "{last}");
}

#[test]
#[ignore = "needs gunicorn"]
fn an_app_may_listen_on_a_unix_socket() {
    let site = Site::new(&format!("upstreams: {{app: 'unix:app.sock'}}\n{PUBLIC}"));
    let _app = gunicorn(&site, "unix:app.sock", &[]);
    let gateway = site.serve();
    assert_eq!(gateway.post("/").body("hi").send().text(), "read 2");
    assert_eq!(gateway.post("/refuse").body(vec![0; 5_000_000]).send().text(), "not read");
}
