//! Several servers: spreading, failing over, and what may be sent twice.

use std::io::{BufReader, Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use rustix::process::Signal;
use socket2::{Domain, SockAddr, Socket, Type};

use super::peers::{nginx, run, under_load};
use super::scripted::*;
use crate::harness::*;

/// The site's own app, and another server.
fn pool(other: &str, settings: &str) -> Site {
    Site::new(&format!("upstreams: {{app: {{servers: ['${{APP_URL}}', '{other}'], {settings}}}}}\n{PUBLIC}"))
}

/// Answers each request of one connection with 204.
fn serve_connection(stream: impl Read + Write, keeps_alive: bool) {
    let mut stream = BufReader::new(stream);
    while Message::read_head(&mut stream).is_ok() {
        let version = u8::from(keeps_alive);
        if write!(stream.get_mut(), "HTTP/1.{version} 204 No Content\r\n\r\n").is_err() || !keeps_alive {
            break;
        }
    }
}

fn is_up(gateway: &Gateway, server: &str) -> bool {
    gateway.metric("tollgate_upstream_up", &[&format!("\"{server}\"")]) == 1.0
}

#[test]
fn requests_are_spread_over_the_servers() {
    let other = App::start();
    let gateway = pool(&other.url(), "").serve();
    (0..40).for_each(|_| drop(gateway.get("/").send()));
    assert!((16..=24).contains(&other.seen().len()), "{} of 40", other.seen().len());
}

#[test]
#[ignore = "needs h2load and nginx"]
fn killing_one_of_two_servers_under_load_fails_no_get_and_it_is_tried_again() {
    let port = free_port();
    let url = format!("http://127.0.0.1:{port}");
    let site = pool(&url, "");
    let start = || nginx(&site, port, &format!("listen 127.0.0.1:{port}; return 200 other;"));
    let (other, gateway) = (start(), site.serve());
    under_load(&gateway, || other.signal(Signal::KILL));
    assert!(!is_up(&gateway, &url));
    let _other = start();
    eventually("it gets requests again", || gateway.get("/").send().text() == "other");
    assert!(is_up(&gateway, &url));
}

#[test]
fn a_request_that_was_never_sent_goes_to_another_server() {
    let gateway = pool(&format!("http://127.0.0.1:{}", free_port()), "").serve();
    for _ in 0..4 {
        assert_eq!(gateway.post("/").body(vec![0; 2_000_000]).send().status, 200);
        assert_eq!(gateway.app().last().body.len(), 2_000_000);
    }
    gateway.wait_for_log("is set aside");
}

#[test]
fn a_request_that_was_sent_goes_again_only_if_idempotent_and_whole() {
    for (method, size, attempts) in [("GET", 0, 2), ("PUT", 9, 2), ("POST", 9, 1), ("PATCH", 0, 1), ("PUT", 2 << 20, 1)]
    {
        let other = hanging_up_after("");
        let gateway = pool(&other.url(), "").app(hanging_up_after("")).serve();
        assert_eq!(gateway.request(method, "/").body(vec![0; size]).send().verdict(), "502 upstream_failed");
        assert_eq!(other.seen().len() + gateway.app().seen().len(), attempts, "{method} of {size} bytes");
    }
}

#[test]
fn a_server_that_drops_posts_is_set_aside_too() {
    let other = hanging_up_after("");
    let gateway = pool(&other.url(), "").serve();
    let failures = (0..12).filter(|_| gateway.post("/").body("hi").send().status != 200).count();
    assert!((1..=2).contains(&failures), "{failures} of 12 failed");
}

#[test]
fn an_app_that_does_not_answer_in_time_is_a_504_and_is_not_asked_twice() {
    let (_hold, app) = Hold::app();
    let (_other_hold, other) = Hold::app();
    let gateway = pool(&other.url(), "timeout: 300ms").app(app).serve();
    assert_eq!(gateway.get("/slow").send().verdict(), "504 upstream_timeout");
    assert_eq!(other.connections() + gateway.app().connections(), 1);
}

#[test]
fn a_server_gets_no_requests_while_it_fails_its_health_check() {
    let flag = tempfile::tempdir().unwrap();
    let well = flag.path().join("well");
    let other = App::answering({
        let well = well.clone();
        move |request| match request.target() {
            "/healthz" if !well.exists() => "HTTP/1.1 503 Starting\r\nContent-Length: 0\r\n\r\n".to_owned(),
            _ => App::ok("other"),
        }
    });
    let gateway = pool(&other.url(), "health: /healthz, health_interval: 50ms").serve();
    gateway.wait_for_log("fails its health check: it answered 503");
    assert!(!is_up(&gateway, &other.url()) && is_up(&gateway, &gateway.app().url()));
    assert!((0..10).all(|_| gateway.get("/").send().text() == "ok"));
    std::fs::write(well, "").unwrap();
    eventually("it gets requests again", || gateway.get("/").send().text() == "other");
}

#[test]
fn only_the_servers_in_force_have_a_health_metric() {
    let gateway = pool("http://127.0.0.1:1", "").serve();
    gateway.reload(PUBLIC);
    gateway.site.configure("upstreams: {app: 'http://127.0.0.1:2'}\nroutes: [{path: /, throttle: missing}]");
    gateway.wait_for_log("reload refused");
    let series = || gateway.admin("GET", "/metrics").send().text().matches("tollgate_upstream_up{").count();
    eventually("one series is left", || series() == 1);
}

#[test]
#[ignore = "needs nginx and nss_wrapper"]
fn a_host_name_is_followed_to_its_new_address() {
    let port = free_port();
    let site = Site::new(&format!("upstreams: {{app: 'http://app.test:{port}'}}\n{PUBLIC}"));
    let _app =
        nginx(&site, port, &format!("listen 127.0.0.1:{port}; listen 127.0.0.2:{port}; return 200 $server_addr;"));
    let site = site.file("hosts", "127.0.0.1 app.test\n");
    // The library reads the file again only when its time, in whole seconds, has changed.
    run(&site, "touch", "-d yesterday hosts");
    let gateway = site.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", "hosts").serve();
    assert_eq!(gateway.get("/").send().text(), "127.0.0.1");
    gateway.site.write("hosts", "127.0.0.2 app.test\n");
    eventually("the new address is used", || gateway.get("/").send().text() == "127.0.0.2");
}

#[test]
#[ignore = "needs nginx and nss_wrapper"]
fn with_resolve_all_each_address_is_a_server_with_its_own_health() {
    let port = free_port();
    let upstream =
        format!("{{servers: 'http://app.test:{port}', resolve: all, health: /healthz, health_interval: 50ms}}");
    let site = Site::new(&format!("upstreams: {{app: {upstream}}}\n{PUBLIC}"));
    let listen = format!("listen 127.0.0.1:{port}; listen 127.0.0.2:{port};");
    let _app = nginx(&site, port, &format!("{listen} return 200 $server_addr;"));
    let site = site.file("hosts", "127.0.0.1 app.test\n127.0.0.2 app.test\n127.0.0.3 app.test\n");
    run(&site, "touch", "-d yesterday hosts");
    let gateway = site.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", "hosts").serve();
    gateway.wait_for_log("at 127.0.0.3 fails its health check");
    let answers = || (0..20).map(|_| gateway.get("/").send().text()).collect::<std::collections::BTreeSet<_>>();
    assert_eq!(Vec::from_iter(answers()), ["127.0.0.1", "127.0.0.2"]);
    assert!(is_up(&gateway, &format!("http://app.test:{port} at 127.0.0.2")));
    gateway.site.write("hosts", "127.0.0.2 app.test\n");
    eventually("the others are dropped", || Vec::from_iter(answers()) == ["127.0.0.2"]);
}

#[test]
fn a_health_check_has_the_upstreams_constant_headers() {
    let headers = "{Host: {value: shop.test}, X-API-key: {secret: k1}, X-Who: user}";
    let gateway =
        Gateway::start(&format!("upstreams: {{app: {{servers: '${{APP_URL}}', health: /up, headers: {headers}}}}}"));
    let check = wait_for("it is checked", || gateway.app().seen().pop());
    assert_eq!((check.target(), check.all("Host"), check.header("X-Who")), ("/up", vec!["shop.test"], None));
    assert!(check.headers.contains(&("X-API-key".into(), "k1".into())), "{check:?}");
}

#[test]
fn once_an_app_has_begun_to_answer_nothing_is_sent_again_or_set_aside() {
    for begun in ["HTTP/1.1 200 OK\r\nContent-", "HTTP/1.1 102 Processing\r\n\r\n", "nonsense\r\n\r\n"] {
        let other = hanging_up_after(begun);
        let gateway = pool(&other.url(), "").app(hanging_up_after(begun)).serve();
        assert_eq!(gateway.request("DELETE", "/").send().verdict(), "502 upstream_failed");
        assert_eq!(other.connections() + gateway.app().connections(), 1, "{begun:?}");
        assert_eq!(gateway.metric("tollgate_upstream_up", &[]), 2.0, "{begun:?}");
    }
}

#[test]
fn a_routes_timeout_takes_the_place_of_the_upstreams() {
    let (hold, app) = Hold::app();
    let yaml = |upstream, route| {
        format!(
            "upstreams: {{app: {{servers: '${{APP_URL}}', timeout: {upstream}}}}}\nroutes: [{{path: /, auth: public, timeout: {route}}}]"
        )
    };
    let gateway = Site::new(&yaml("1hour", "200ms")).app(app).serve();
    assert_eq!(gateway.get("/slow").send().verdict(), "504 upstream_timeout");
    gateway.reload(&yaml("1ms", "1hour"));
    let mut patient = sent(&gateway, gateway.get("/slow").bytes());
    hold.wait_for(2);
    std::thread::sleep(Duration::from_millis(100));
    hold.release();
    assert_eq!(patient.read().unwrap().verdict(), "200");
}

#[test]
fn an_idle_connection_does_not_block_an_app_that_serves_one_at_a_time() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let upstream = format!("{{servers: 'http://{}', timeout: 20s}}", listener.local_addr().unwrap());
    std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| serve_connection(stream, true)));
    let gateway = Gateway::start(&format!("upstreams: {{app: {upstream}}}\n{PUBLIC}"));
    // One on each worker.
    let mut clients = [(); 2].map(|()| Connection::open(gateway.address));
    for (client, pause) in [(0, 0), (1, 0), (0, 0), (0, 700)] {
        std::thread::sleep(Duration::from_millis(pause));
        assert_eq!(clients[client].send(&gateway.post("/")).unwrap().verdict(), "204");
    }
}

#[test]
fn a_burst_waits_for_a_full_unix_backlog() {
    let site = Site::new(&format!("upstreams: {{app: {{servers: 'unix:app.sock', connect_timeout: 1ms}}}}\n{PUBLIC}"));
    let listener = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    listener.bind(&SockAddr::unix(site.path("app.sock")).unwrap()).and_then(|()| listener.listen(1)).unwrap();
    let gateway = site.serve();
    let clients = [(); 12].map(|()| sent(&gateway, gateway.post("/").bytes()));
    eventually("all are taken", || gateway.metric("tollgate_connections", &[]) == 12.0);
    std::thread::spawn(move || (0..12).for_each(|_| serve_connection(listener.accept().unwrap().0, false)));
    assert_eq!(clients.map(|mut client| client.read().unwrap().verdict()), ["204"; 12]);
    assert!(!gateway.log().contains("set aside"), "{}", gateway.log());
}

/// In front of an app that serves one connection at a time.
fn before_serial_app() -> Gateway {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let upstream = format!("{{servers: 'http://{}', timeout: 8s}}", listener.local_addr().unwrap());
    std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| serve_connection(stream, true)));
    Gateway::start(&format!("workers: 2\nupstreams: {{app: {upstream}}}\n{PUBLIC}"))
}

#[test]
fn a_busy_connection_takes_turns_at_an_app_that_serves_one_at_a_time() {
    let gateway = before_serial_app();
    // One on each worker.
    let [mut busy, mut other] = [(); 2].map(|()| Connection::open(gateway.address));
    let request = gateway.get("/");
    assert_eq!(busy.send(&request).unwrap().verdict(), "204");
    let copy = request.clone();
    let waiting = std::thread::spawn(move || other.send(&copy).unwrap().verdict());
    while !waiting.is_finished() {
        assert_eq!(busy.send(&request).unwrap().verdict(), "204");
    }
    assert_eq!(waiting.join().unwrap(), "204");
}

#[test]
fn a_signed_in_connection_does_not_block_an_app_that_serves_one_at_a_time() {
    let gateway = before_serial_app();
    let mut signed_in = Connection::open(gateway.address);
    assert_eq!(signed_in.send(&gateway.get("/").header("Authorization", "Negotiate a")).unwrap().verdict(), "204");
    assert_eq!(gateway.get("/").send().verdict(), "204");
    assert_eq!(signed_in.send(&gateway.get("/")).unwrap().verdict(), "204");
}

#[test]
fn a_reply_that_has_begun_is_not_taken_for_the_body_of_an_earlier_head() {
    let app = App::raw(|request, stream| {
        if request.target() == "/" {
            return Ok(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n".into());
        }
        stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\nX-A").and(Err(std::io::ErrorKind::Other.into()))
    });
    let gateway = in_front_of(app);
    let mut connection = Connection::open(gateway.address);
    assert_eq!(connection.send(&gateway.request("HEAD", "/")).unwrap().status, 200);
    assert_eq!(connection.send(&gateway.request("DELETE", "/partial")).unwrap().verdict(), "502 upstream_failed");
    assert_eq!(gateway.app().connections(), 1);
}
