//! HTTP/2 clients: each stream stands alone, and gets a reply that is valid in HTTP/2.

use std::future::poll_fn;
use std::io::{self, Read, Write};
use std::time::Duration;

use h2::Reason;
use rustix::process::Signal;

use super::h2_peers::*;
use super::peers::curl;
use super::scripted::*;
use crate::harness::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

fn window_update(size: usize) -> Vec<u8> {
    [0, 1].map(|stream| frame(WINDOW_UPDATE, 0, stream, &(size as u32).to_be_bytes())).concat()
}

fn skip_to(connection: &mut Connection, kind: u8) -> Vec<u8> {
    std::iter::repeat_with(|| read_frame(&mut connection.0).unwrap()).find(|frame| frame.0 == kind).unwrap().2
}

#[test]
fn a_paused_download_is_reset_and_its_neighbour_goes_on() {
    let (hold, slow) = Hold::app();
    let yaml = format!(
        "upstreams: {{app: '${{APP_URL}}', slow: '{}'}}\nlimits: {{body_timeout: 500ms}}\ndefaults: {{auth: public}}\n\
         routes: [{{path: /, upstream: app}}, {{path: /slow, upstream: slow}}]",
        slow.url()
    );
    let gateway = Site::new(&yaml).app(App::answering(|_| App::ok(&"x".repeat(1 << 20)))).serve();
    let client = H2Client::connect(gateway.address);
    let (neighbour, _) = client.send("GET", "/slow", &[], false);
    let mut paused = client.open("GET", "/", &[]);
    // Only what fitted the stream's window was sent.
    assert_eq!(gateway.logged("/")["bytes"], 65_535);
    assert_eq!(client.wait(read_body(paused.body_mut())).unwrap_err().reason(), Some(Reason::CANCEL));
    hold.release();
    assert_eq!(client.text(client.wait(neighbour).unwrap()), "ok");
}

#[test]
fn uploads_that_the_app_does_not_read_hold_up_no_other() {
    let app = H2App::start(100, |call| async move {
        std::future::pending::<()>().await;
        drop(call)
    });
    let stalled = format!("{{servers: 'h2c://{}'}}", app.address);
    let gateway = Gateway::start(&format!(
        "upstreams: {{app: '${{APP_URL}}', stalled: {stalled}}}\ndefaults: {{auth: public}}\n\
         routes: [{{path: /, upstream: app}}, {{path: /stalled, upstream: stalled}}]"
    ));
    let client = H2Client::connect(gateway.address);
    let upload = |path| {
        let (reply, mut stream) = client.send("POST", path, &[], true);
        stream.send_data(vec![0; 600_000].into(), true).unwrap();
        reply
    };
    let _stalled = ["/stalled"; 8].map(upload);
    assert_eq!(client.text(client.wait(upload("/")).unwrap()), "ok");
    assert_eq!(gateway.app().last().body.len(), 600_000);
}

#[test]
fn an_upload_that_is_reset_never_looks_whole_to_the_app() {
    let (app, outcomes) = reporting_uploads();
    let gateway = in_front_of(app);
    let client = H2Client::connect(gateway.address);
    for reason in [Reason::NO_ERROR, Reason::CANCEL] {
        let (_reply, mut upload) = client.send("POST", "/", &[], true);
        upload.send_data(vec![0; 2 << 20].into(), false).unwrap();
        assert_eq!(outcomes.recv_timeout(PATIENCE), Ok("head"));
        upload.send_reset(reason);
        assert_eq!(outcomes.recv_timeout(PATIENCE), Ok("broken"));
    }
}

#[test]
fn continue_is_sent_only_for_a_request_that_may_pass() {
    let gateway = Gateway::start("routes: [{path: /}, {path: /open, auth: public}]");
    let client = H2Client::connect(gateway.address);
    for (path, interim, status) in [("/open", Some(100), 200), ("/", None, 401)] {
        let (mut reply, mut upload) = client.send("POST", path, &[("expect", "100-continue")], true);
        let first = client.wait(poll_fn(|cx| reply.poll_informational(cx)));
        assert_eq!(first.map(|head| head.unwrap().status().as_u16()), interim);
        upload.send_data("hi".into(), true).unwrap();
        assert_eq!(client.wait(reply).unwrap().status(), status);
    }
    assert_eq!((gateway.app().last().text().as_str(), gateway.app().last().header("Expect")), ("hi", None));
}

#[test]
#[ignore = "needs curl"]
fn replies_that_http_1_tolerates_are_valid_in_every_version() {
    for (method, reply, expected) in [
        ("-XDELETE", "204 No Content\r\nContent-Length: 4\r\n\r\n", "204:"),
        ("-XDELETE", "204 No Content\r\nContent-Length: 4\r\n\r\nbody", "204:"),
        ("-XDELETE", "204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", "204:"),
        ("-XGET", "304 Not Modified\r\nContent-Length: 4\r\n\r\n", "304:"),
        ("-XGET", "200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok", "200:2"),
        ("-XGET", "200 OK\r\nContent-Length: 2, 2\r\n\r\nok", "200:2"),
        ("-XGET", "200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", "200:"),
        ("-XGET", "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nConnection: close\r\n\r\n", "200:"),
        ("--head", "200 OK\r\nContent-Length: 2\r\n\r\nok", "200:2"),
        ("--head", "200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\n", "200:2"),
        ("--head", "200 OK\r\nContent-Length: 2\r\nContent-Length: many\r\n\r\n", "200:"),
    ] {
        let gateway = in_front_of(App::answering(move |_| format!("HTTP/1.1 {reply}")));
        for version in ["--http1.1", "--http2-prior-knowledge"] {
            let options = format!("{version} {method} -o body -w %{{http_code}}:%header{{content-length}}");
            let ran = curl(&gateway, &format!("{options} http://{}/", gateway.address));
            assert_eq!((ran.stdout.as_str(), ran.stderr.as_str()), (expected, ""), "{version} {reply:?}");
        }
    }
}

#[test]
fn the_gateways_own_answer_to_head_has_a_length_and_no_body() {
    let gateway = Gateway::start("");
    let (client, length) = (H2Client::connect(gateway.address), gateway.get("/").send().body.len().to_string());
    let reply = client.open("HEAD", "/", &[]);
    assert_eq!((reply.status().as_u16(), reply.headers()["content-length"].to_str().unwrap()), (401, &*length));
    assert!(reply.body().is_end_stream() && reply.headers().contains_key("date"));
}

#[test]
fn a_request_that_crosses_a_goaway_is_answered() {
    let (hold, app) = Hold::app();
    let gateway = Site::new(&format!("limits: {{head_timeout: 300ms}}\n{PUBLIC}")).app(app).serve();
    let mut connection = sent(&gateway, PREFACE);
    skip_to(&mut connection, GOAWAY);
    connection.write(get_slow(1)).unwrap();
    hold.wait_for(1);
    // Longer than a quiet connection stays open after its GOAWAY.
    std::thread::sleep(Duration::from_millis(1500));
    hold.release();
    skip_to(&mut connection, HEADERS);
    assert_eq!(skip_to(&mut connection, DATA), b"ok");
    // The last GOAWAY names the last request that was taken, and no error.
    assert_eq!(skip_to(&mut connection, GOAWAY), [0, 0, 0, 1, 0, 0, 0, 0]);
}

#[test]
fn a_drain_finishes_a_download_that_waits_for_its_window_or_its_socket() {
    const SIZE: usize = 1_000_000;
    for window in [1, 2 * SIZE] {
        let mut gateway = in_front_of(App::answering(|_| App::ok(&"x".repeat(SIZE))));
        let mut connection = sent(&gateway, [PREFACE, &get_slow(1), &window_update(window)].concat());
        skip_to(&mut connection, HEADERS);
        gateway.process.signal(Signal::TERM);
        // Longer than the drain waits for a quiet connection.
        std::thread::sleep(Duration::from_secs(3));
        let mut received = 0;
        while received < SIZE {
            let length = skip_to(&mut connection, DATA).len();
            received += length;
            let _ = connection.0.get_mut().write_all(&window_update(length));
        }
        let _ = io::copy(&mut connection.0.by_ref(), &mut io::sink());
        assert_eq!(gateway.process.wait().code(), Some(0));
        assert_eq!(gateway.logged("/slow")["bytes"], SIZE);
    }
}
