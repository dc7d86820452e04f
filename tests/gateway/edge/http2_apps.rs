//! Connections to HTTP/2 apps, and what a gRPC call may do on them.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use h2::Reason;
use http::Response;

use super::certificates::Authority;
use super::h2_peers::*;
use super::peers::nginx;
use super::scripted::*;
use crate::harness::*;

const GRPC: [(&str, &str); 1] = [("content-type", "application/grpc")];

/// Answers with the number of its connection, but not on a connection that has seen `/freeze`.
fn freezing() -> H2App {
    let frozen = Arc::new(AtomicUsize::new(usize::MAX));
    H2App::start(100, move |mut call| {
        if call.path() == "/freeze" {
            frozen.store(call.connection, SeqCst);
        }
        let is_frozen = frozen.load(SeqCst) == call.connection;
        async move { if is_frozen { std::future::pending().await } else { call.answer(call.connection) } }
    })
}

#[test]
fn a_silent_connection_gets_no_more_requests() {
    let app = freezing();
    let gateway = app.behind_gateway("timeout: 1s", "");
    assert_eq!(gateway.get("/").send().text(), "0");
    assert_eq!(gateway.get("/freeze").send().verdict(), "504 upstream_timeout");
    assert_eq!(gateway.get("/").send().text(), "1");
}

#[test]
fn a_silent_connection_is_noticed_though_clients_leave_before_the_timeout() {
    let app = freezing();
    let gateway = app.behind_gateway("timeout: 1hour", "");
    assert_eq!(gateway.get("/").send().text(), "0");
    let impatient = sent(&gateway, gateway.get("/freeze").bytes());
    std::thread::sleep(Duration::from_secs(2));
    drop(impatient);
    assert_eq!(gateway.logged("/freeze")["status"], 499);
    assert_eq!(gateway.get("/").send().text(), "1");
}

#[test]
fn a_connection_takes_no_more_streams_than_the_app_allows() {
    let app = H2App::start(4, |mut call| async move {
        let _open = call.begin("text/event-stream");
        std::future::pending::<()>().await;
    });
    let gateway = app.behind_gateway("", "");
    let client = H2Client::connect(gateway.address);
    let burst: Vec<_> = (0..10).map(|_| client.send("GET", "/", &[], false).0).collect();
    let replies: Vec<_> = burst.into_iter().map(|reply| client.wait(reply).unwrap()).collect();
    assert!(replies.iter().all(|reply| reply.status() == 200));
    assert_eq!(app.connections(), 3);
}

#[test]
fn a_stream_that_the_app_resets_is_not_sent_again_and_spares_its_connection() {
    let calls = Arc::new(AtomicUsize::new(0));
    let count = calls.clone();
    let app = H2App::start(100, move |mut call| {
        count.fetch_add(1, SeqCst);
        async move {
            if call.path() == "/" {
                call.answer(call.connection)
            } else {
                call.respond.send_reset(Reason::INTERNAL_ERROR)
            }
        }
    });
    let gateway = app.behind_gateway("", "");
    for _ in 0..2 {
        assert_eq!(gateway.get("/reset").send().verdict(), "502 upstream_failed");
        assert_eq!(gateway.metric("tollgate_upstream_up", &[]), 1.0);
        assert_eq!(gateway.get("/").send().text(), "0");
    }
    assert_eq!(calls.load(SeqCst), 4);
}

#[test]
fn head_fields_bounds_a_reply_in_http_2_too() {
    let app = H2App::start(100, |mut call| async move {
        let reply = (0..120).fold(Response::builder(), |reply, n| reply.header("set-cookie", n));
        call.respond.send_response(reply.body(()).unwrap(), true)
    });
    assert_eq!(app.behind_gateway("", "").get("/").send().verdict(), "502 upstream_failed");
    assert_eq!(app.behind_gateway("", "head_fields: 120").get("/").send().all("Set-Cookie").len(), 120);
}

#[test]
#[ignore = "needs nginx"]
fn requests_that_need_http_1_leave_the_others_on_http_2() {
    let port = free_port();
    let site = Site::new(&format!(
        "workers: 1\nupstreams: {{app: {{servers: 'https://localhost:{port}', ca: ca.pem}}}}\n{PUBLIC}"
    ));
    Authority::of(&site);
    let server = "ssl http2; ssl_certificate site.pem; ssl_certificate_key site.key; return 200 $server_protocol;";
    let _app = nginx(&site, port, &format!("listen 127.0.0.1:{port} {server}"));
    let gateway = site.serve();
    let websocket = gateway.get("/").header("Connection", "Upgrade").header("Upgrade", "websocket");
    for request in [websocket, gateway.get("/").header("Authorization", "NTLM a")] {
        assert_eq!(request.send().text(), "HTTP/1.1");
        assert_eq!(gateway.get("/").send().text(), "HTTP/2.0");
    }
}

#[test]
fn a_request_that_the_app_wants_over_http_1_is_sent_again_that_way() {
    let app = App::raw(|request, stream| {
        if request.line != "PRI * HTTP/2.0" {
            return request.read_body(stream).map(|()| App::ok(&request.line).into());
        }
        let (settings, headers, reset) = (4, 1, 3);
        stream.get_mut().write_all(&frame(settings, 0, 0, &[]))?;
        stream.read_exact(&mut [0; b"SM\r\n\r\n".len()])?;
        while read_frame(stream)?.0 != headers {}
        stream.get_mut().write_all(&frame(reset, 0, 1, &u32::from(Reason::HTTP_1_1_REQUIRED).to_be_bytes()))?;
        io::copy(stream, &mut io::sink()).map(|_| Vec::new())
    });
    let gateway = Gateway::start(&format!("upstreams: {{app: 'h2c://{}'}}\n{PUBLIC}", app.address));
    assert_eq!(gateway.post("/").send().text(), "POST / HTTP/1.1");
}

#[test]
fn claiming_grpc_lifts_no_timeout() {
    let http1 = Gateway::start(&format!("limits: {{body_timeout: 300ms}}\n{PUBLIC}"));
    let app = H2App::start(100, |mut call| async move {
        let _open = (call.path() == "/plain").then(|| call.begin("text/plain"));
        read_body(call.request.body_mut()).await
    });
    let http2 = app.behind_gateway("timeout: 1s", "body_timeout: 300ms");
    for gateway in [&http1, &http2] {
        let request = gateway.post("/").header(GRPC[0].0, GRPC[0].1).header("Content-Length", "9");
        assert_eq!(request.send().verdict(), "408 request_timeout");
    }
    for (gateway, path, code) in [
        (&http1, "/h2", "request_timeout"),
        (&http2, "/quiet", "upstream_timeout"),
        (&http2, "/plain", "upstream_failed"),
    ] {
        let client = H2Client::connect(gateway.address);
        let (reply, _upload) = client.send("POST", path, &GRPC, true);
        let body = client.wait(async { read_body(reply.await?.body_mut()).await });
        // Only a gRPC reply can tell of a failure in its trailers.
        assert_eq!(body.err().and_then(|error| error.reason()), (path == "/plain").then_some(Reason::INTERNAL_ERROR));
        assert_eq!(gateway.logged(path)["code"], code);
    }
}

#[test]
fn an_upload_stops_when_the_gateway_gives_up_on_the_reply() {
    let (report, outcomes) = mpsc::channel();
    let app = H2App::start(100, move |mut call| {
        let report = report.clone();
        async move {
            let mut open = (call.path() != "/no-reply").then(|| call.begin("application/grpc"));
            // More than the client's window, so that the reply comes to a stop.
            if let Some(stream) = open.as_mut().filter(|_| call.path() == "/unread") {
                stream.send_data(vec![0; 100_000].into(), false).unwrap();
            }
            report.send(read_body(call.request.body_mut()).await.map(drop).map_err(|error| error.reason()))
        }
    });
    let upstream = format!("{{servers: 'h2c://{}', timeout: 1s}}", app.address);
    let gateway = Gateway::start(&format!("upstreams: {{app: {upstream}}}\nlimits: {{body_timeout: 1hour}}"));
    let client = H2Client::connect(gateway.address);
    let bearer = format!("Bearer {}", token_for("42"));
    let mut uploads = Vec::new();
    for path in ["/no-reply", "/quiet", "/unread"] {
        let (reply, upload) = client.send("POST", path, &[GRPC[0], ("authorization", &bearer)], true);
        uploads.push((client.wait(reply).unwrap(), upload));
    }
    assert_eq!(gateway.admin("POST", "/revocations").json(&json!({"user": "42"})).send().status, 201);
    for _ in &uploads {
        assert_eq!(outcomes.recv_timeout(PATIENCE), Ok(Err(Some(Reason::CANCEL))));
    }
}

#[test]
fn an_app_that_accepts_early_still_gets_the_whole_upload() {
    let (report, received) = mpsc::channel();
    let app = H2App::start(100, move |mut call| {
        let report = report.clone();
        async move {
            let mut reply = call.begin("text/plain");
            reply.send_data("accepted".into(), true).unwrap();
            report.send(read_body(call.request.body_mut()).await.map_or(0, |(body, _)| body.len()))
        }
    });
    let gateway = app.behind_gateway("buffer_body: 1MiB", "");
    for size in [900_000, 3_000_000] {
        assert_eq!(gateway.post("/").body(vec![0; size]).send().text(), "accepted");
        assert_eq!(received.recv_timeout(PATIENCE), Ok(size));
    }
}

#[test]
fn a_silent_connection_is_noticed_though_each_client_leaves_at_once() {
    let app = freezing();
    let gateway = app.behind_gateway("timeout: 1hour", "");
    assert_eq!(gateway.get("/").send().text(), "0");
    eventually("another connection is opened", || {
        let _impatient = sent(&gateway, gateway.get("/freeze").bytes());
        std::thread::sleep(Duration::from_millis(100));
        app.connections() > 1
    });
    assert_eq!(gateway.logged("/freeze")["status"], 499);
}

#[test]
fn small_frames_that_one_client_leaves_unread_end_no_other_stream() {
    let app = H2App::start(100, |mut call| async move {
        if call.path() == "/" {
            return call.answer(call.connection);
        }
        let mut stream = call.begin("text/event-stream");
        // Past the client's window, and then 100,000 frames within the gateway's.
        stream.send_data(vec![0; 70_000].into(), false).unwrap();
        (0..100_000).for_each(|_| stream.send_data("x".into(), false).unwrap());
        stream.send_data("".into(), true).unwrap();
    });
    let gateway = app.behind_gateway("", "");
    let slow = H2Client::connect(gateway.address);
    let unread = slow.open("GET", "/events", &[]);
    std::thread::sleep(Duration::from_secs(3));
    let reply = gateway.get("/").send();
    assert_eq!((reply.status, reply.text().as_str(), unread.status().as_u16()), (200, "0", 200));
}

#[test]
fn grpc_goes_only_to_the_servers_that_can_speak_http_2() {
    let app = H2App::start(100, |mut call| async move { call.answer("h2") });
    let gateway = Gateway::start(&format!("upstreams: {{app: ['${{APP_URL}}', 'h2c://{}']}}\n{PUBLIC}", app.address));
    let client = H2Client::connect(gateway.address);
    for _ in 0..6 {
        let reply = client.open("POST", "/", &GRPC);
        assert_eq!((reply.status().as_u16(), client.text(reply).as_str()), (200, "h2"));
    }
}

#[test]
fn a_server_url_with_the_wrong_scheme_is_named_as_the_cause() {
    let (http1, http2) = (b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n".to_vec(), frame(4, 0, 0, &[]));
    for (scheme, answer, advice) in [
        ("https", http1.clone(), "does not speak TLS"),
        ("h2c", http1, "does not speak plain HTTP/2"),
        ("http", http2, "does not speak plain HTTP/1"),
    ] {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let mut stream = listener.accept()?.0;
            stream.read_exact(&mut [0])?;
            stream.write_all(&answer)?;
            io::copy(&mut stream, &mut io::sink())
        });
        let gateway = Gateway::start(&format!("upstreams: {{app: '{url}'}}\n{PUBLIC}"));
        assert_eq!(gateway.get("/").send().verdict(), "502 upstream_failed");
        let line = gateway.logged("/");
        assert!(line["cause"].as_str().unwrap().contains(advice), "{line}");
    }
}

#[test]
fn a_stream_that_the_client_does_not_read_is_logged_with_the_reason() {
    let app = H2App::start(100, |mut call| async move { call.answer("x".repeat(200_000)) });
    let gateway = app.behind_gateway("", "body_timeout: 500ms");
    let client = H2Client::connect(gateway.address);
    let _unread = client.open("GET", "/", &[]);
    let line = gateway.logged("/");
    assert_eq!((&line["status"], &line["code"]), (&json!(200), &json!("request_timeout")));
}
