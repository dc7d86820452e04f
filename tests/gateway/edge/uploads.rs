//! Request bodies: buffered, streamed, awaited, and answered early.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixListener;
use std::sync::mpsc;

use super::peers::{curl, gunicorn};
use super::scripted::*;
use crate::harness::*;

const CHUNKED: &str = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";

fn in_front_of_gunicorn(options: &[&str]) -> (Gateway, Process) {
    let bind = format!("127.0.0.1:{}", free_port());
    let site = Site::new(&format!("upstreams: {{app: 'http://{bind}'}}\n{PUBLIC}"));
    let app = gunicorn(&site, &bind, options);
    (site.file("small", [b'x'; 300_000]).file("large", vec![b'x'; 20_000_000]).serve(), app)
}

#[test]
#[ignore = "needs curl and gunicorn"]
fn a_chunked_upload_reaches_a_wsgi_app() {
    let (gateway, _app) = in_front_of_gunicorn(&[]);
    for (options, expected) in [
        ("-HTransfer-Encoding:chunked --data-binary @small", "read 300000"),
        ("--http2-prior-knowledge -HContent-Length: --data-binary @small", "read 300000"),
        ("--data-binary @large", "read 20000000"),
        ("--http2-prior-knowledge --data-binary @large", "read 20000000"),
    ] {
        assert_eq!(curl(&gateway, &format!("{options} http://{}/", gateway.address)).stdout, expected, "{options}");
    }
}

#[test]
#[ignore = "needs curl and gunicorn"]
fn an_app_may_answer_before_it_has_read_the_upload() {
    for workers in [&[][..], &["--threads", "2"]] {
        let (gateway, _app) = in_front_of_gunicorn(workers);
        // On an error curl ends its stream early, which HTTP/2 allows only if it has given no length.
        for version in ["--http1.1", "--http2-prior-knowledge -HContent-Length:"] {
            for file in ["small", "large"].repeat(3) {
                let ran = curl(&gateway, &format!("{version} --data-binary @{file} http://{}/refuse", gateway.address));
                assert_eq!((ran.status, ran.stdout.as_str()), (0, "not read"), "{workers:?} {version} {file} {ran:?}");
            }
        }
    }
}

#[test]
fn an_early_answer_reaches_a_client_that_reads_only_after_sending() {
    let gateway = in_front_of(hanging_up_after("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno"));
    for size in [100, 900_000, 20_000_000].repeat(3) {
        let reply = gateway.post("/").body(vec![0; size]).send();
        assert_eq!((reply.status, reply.text().as_str()), (413, "no"), "{size} bytes");
    }
}

#[test]
fn a_refusal_reaches_a_client_that_reads_only_after_sending() {
    let gateway = Gateway::start("");
    assert_eq!(gateway.post("/").body(vec![0; 20_000_000]).send().verdict(), "401 not_authenticated");
}

#[test]
#[ignore = "needs curl"]
fn a_refusal_reaches_an_http_2_client_that_is_still_sending() {
    let gateway = Site::new("").file("large", vec![0; 20_000_000]).serve();
    for _ in 0..5 {
        let ran = curl(&gateway, &format!("--http2-prior-knowledge --data-binary @large http://{}/", gateway.address));
        assert!(ran.status == 0 && ran.stdout.contains("not_authenticated"), "{ran:?}");
    }
}

#[test]
fn an_app_that_accepts_early_still_gets_the_whole_upload() {
    let (report, received) = mpsc::channel();
    let gateway = in_front_of(App::raw(move |request, stream| {
        stream.get_mut().write_all(b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n")?;
        let length = request.header("Content-Length").unwrap().parse().unwrap();
        report.send(io::copy(&mut stream.take(length), &mut io::sink())?).unwrap();
        Ok(Vec::new())
    }));
    for size in [1_000_000, 20_000_000] {
        let mut connection = sent(&gateway, gateway.post("/").body(vec![0; size]).bytes());
        assert_eq!(connection.read().unwrap().status, 202);
        assert_eq!(received.recv_timeout(PATIENCE), Ok(size as u64));
    }
}

#[test]
fn continue_is_sent_only_for_a_request_that_may_pass() {
    let gateway = Gateway::start("routes: [{path: /, max_body: 1KiB}]");
    let request = |length| gateway.post("/").header("Expect", "100-continue").header("Content-Length", length);
    let mut connection = sent(&gateway, request("2").bearer(&token_for("42")).bytes());
    assert_eq!(connection.read().unwrap().status, 100);
    connection.write("hi").unwrap();
    assert_eq!(connection.read().unwrap().status, 200);
    assert_eq!((gateway.app().last().text().as_str(), gateway.app().last().header("Expect")), ("hi", None));
    assert_eq!(request("2").send().verdict(), "401 not_authenticated");
    assert_eq!(request("2000").bearer(&token_for("42")).send().verdict(), "413 body_too_large");
}

#[test]
fn a_client_that_does_not_wait_for_continue_gets_the_answers_fields_with_the_answer() {
    let gateway = Gateway::start("routes: {path: /, auth: public, max_body: 1}");
    let head = "POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n";
    let text = rest(&mut sent(&gateway, format!("{head}2\r\nhi\r\n"))).unwrap();
    let answer = text.strip_prefix("HTTP/1.1 100 Continue\r\n\r\n").expect(&text);
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("Content-Type: application/json"), "{text}");
}

#[test]
fn a_body_past_buffer_body_streams_with_its_trailers_but_no_forged_ones() {
    let gateway =
        Gateway::start(&format!("upstreams: {{app: {{servers: '${{APP_URL}}', buffer_body: 4B}}}}\n{PUBLIC}"));
    let head = CHUNKED.replace("Host: a", "Host: a\r\nTrailer: Checksum, X-User-Id");
    let mut connection = sent(&gateway, head + "5\r\nhello\r\n");
    eventually("the app is called before the body ends", || gateway.app().connections() == 1);
    connection.write("1\r\n!\r\n0\r\nChecksum: 7\r\nX-User-Id: 1\r\n\r\n").unwrap();
    assert_eq!(connection.read().unwrap().status, 200);
    let seen = gateway.app().last();
    assert_eq!(seen.text(), "hello!");
    assert!(matches!(&seen.trailers[..], [(name, _)] if name.eq_ignore_ascii_case("checksum")), "{seen:?}");
}

#[test]
fn an_upload_that_breaks_off_never_looks_whole_to_the_app() {
    let (app, outcomes) = reporting_uploads();
    let gateway = in_front_of(app);
    let connection = sent(&gateway, format!("{CHUNKED}200000\r\n{}\r\n", "x".repeat(0x200000)));
    assert_eq!(outcomes.recv_timeout(PATIENCE), Ok("head"));
    drop(connection);
    assert_eq!(outcomes.recv_timeout(PATIENCE), Ok("broken"));
}

#[test]
fn max_body_holds_however_the_body_is_framed() {
    let gateway = Gateway::start(
        "routes: [{path: /, auth: public, max_body: 1KiB}, {path: /large, auth: public, max_body: 2MiB}]",
    );
    for (path, limit) in [("/", 1 << 10), ("/large", 2 << 20)] {
        for (size, verdict) in [(limit, "200"), (limit + 1, "413 body_too_large")] {
            assert_eq!(gateway.post(path).body(vec![0; size]).send().verdict(), verdict);
            let chunked = format!("{}{size:x}\r\n{}\r\n0\r\n\r\n", CHUNKED.replacen('/', path, 1), "x".repeat(size));
            assert_eq!(sent(&gateway, chunked).read().unwrap().verdict(), verdict, "{size} bytes in a chunk");
        }
    }
}

#[test]
fn with_the_buffers_full_a_body_streams_if_it_has_a_length_and_is_refused_if_not() {
    let gateway = Gateway::start(&format!("limits: {{buffered_bodies: 1KiB}}\n{PUBLIC}"));
    assert_eq!(gateway.post("/").body(vec![0; 900_000]).send().status, 200);
    assert_eq!(gateway.app().last().body.len(), 900_000);
    let chunked = format!("{CHUNKED}1000\r\n{}\r\n0\r\n\r\n", "x".repeat(0x1000));
    let reply = sent(&gateway, chunked).read().unwrap();
    assert_eq!(reply.verdict(), "503 unavailable");
    assert!(reply.text().contains("limits.buffered_bodies"), "{reply:?}");
}

#[test]
fn an_early_2xx_gets_the_whole_body_from_a_gateway_that_is_stopping() {
    for (close, size) in [("", 900_000), ("Connection: close\r\n", 900_000), ("Connection: close\r\n", 1 << 20)] {
        let site = Site::new(&format!("upstreams: {{app: 'unix:app.sock'}}\n{PUBLIC}"));
        // Its buffer is smaller than the body.
        let listener = UnixListener::bind(site.path("app.sock")).unwrap();
        let mut gateway = site.serve();
        let mut client = sent(&gateway, gateway.post("/").body(vec![0; size]).bytes());
        let mut app = io::BufReader::new(listener.accept().unwrap().0);
        let mut request = Message::read_head(&mut app).unwrap();
        write!(app.get_mut(), "HTTP/1.1 202 Accepted\r\n{close}Content-Length: 0\r\n\r\n").unwrap();
        assert_eq!(client.read().unwrap().status, 202);
        gateway.process.signal(rustix::process::Signal::TERM);
        assert_eq!(rest(&mut client).unwrap(), "");
        request.read_body(&mut app).unwrap();
        assert_eq!((request.body.len(), gateway.process.wait().code()), (size, Some(0)));
    }
}

#[test]
fn an_upload_goes_on_while_the_client_reads_none_of_the_reply() {
    const SIZE: usize = 30_000_000;
    let gateway = in_front_of(App::raw(|request, stream| {
        let mut out = stream.get_ref().try_clone()?;
        let writer = std::thread::spawn(move || out.write_all(App::ok(&"y".repeat(SIZE)).as_bytes()));
        request.read_body(stream)?;
        writer.join().unwrap().map(|()| Vec::new())
    }));
    assert_eq!(gateway.post("/").body(vec![0; SIZE]).send().body.len(), SIZE);
}

#[test]
fn an_early_answer_is_the_last_unless_it_is_a_2xx() {
    for status in [202, 403] {
        let gateway = in_front_of(App::raw(move |request, stream| {
            write!(stream.get_mut(), "HTTP/1.1 {status} Early\r\nContent-Length: 0\r\n\r\n")?;
            request.read_body(stream).map(|()| Vec::new())
        }));
        let mut connection = sent(&gateway, gateway.post("/").header("Content-Length", "2000000").bytes());
        let reply = connection.read().unwrap();
        assert_eq!((reply.status, reply.header("Connection")), (status, (status == 403).then_some("close")));
        connection.write([vec![0; 2_000_000], gateway.get("/next").bytes()].concat()).unwrap();
        match status {
            202 => assert_eq!(connection.read().unwrap().status, 202),
            _ => assert_eq!(rest(&mut connection).unwrap(), ""),
        }

        // A buffered body has been read, so the connection goes on.
        let mut connection = Connection::open(gateway.address);
        for _ in 0..3 {
            let reply = connection.send(&gateway.post("/").body(vec![0; 900_000])).unwrap();
            assert_eq!((reply.status, reply.header("Connection")), (status, None));
        }
    }
}

/// Answers 202 at once, and then reports the size of the body. Nothing is buffered on the way.
fn accepting_early() -> (Gateway, mpsc::Receiver<Option<usize>>) {
    let (report, sizes) = mpsc::channel();
    let app = App::raw(move |request, stream| {
        stream.get_mut().write_all(b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n")?;
        let read = request.read_body(stream);
        let _ = report.send(read.is_ok().then_some(request.body.len()));
        read.map(|()| Vec::new())
    });
    let yaml = format!("upstreams: {{app: {{servers: '${{APP_URL}}', buffer_body: 0B}}}}\n{PUBLIC}");
    (Site::new(&yaml).app(app).serve(), sizes)
}

#[test]
fn the_request_after_a_chunked_body_that_outlasts_its_2xx_is_checked_like_any_other() {
    let (gateway, sizes) = accepting_early();
    let ambiguous = CHUNKED.replace("Host: a", "Host: a\r\nContent-Length: 5") + "0\r\n\r\n";
    for (next, verdict) in [("GET /?q=<a> HTTP/1.1\nHost: a\n\n", "202"), (&ambiguous, "400 bad_request")] {
        let mut connection = sent(&gateway, format!("{CHUNKED}1\r\na\r\n"));
        let reply = connection.read().unwrap();
        assert_eq!((reply.status, reply.header("Connection")), (202, None));
        // Blank lines that do not end the body, one of them without any new data.
        connection.write("6\r\n\r\n\r\n\r\n").unwrap();
        std::thread::sleep(std::time::Duration::from_millis(50));
        connection.write(format!("\r\n1\r\nb\r\n0\r\n\r\n{next}")).unwrap();
        assert_eq!(connection.read().unwrap().verdict(), verdict);
        let count = if verdict == "202" { 2 } else { 1 };
        assert_eq!((0..count).map(|_| sizes.recv_timeout(PATIENCE).unwrap().unwrap()).sum::<usize>(), 8);
    }
}

#[test]
fn a_gateway_that_is_stopping_still_reads_an_upload_that_has_had_its_2xx() {
    for (framing, first, last) in [
        ("Content-Length: 2", "a", "b"),
        ("Content-Length: 2\r\nConnection: close", "a", "b"),
        ("Transfer-Encoding: chunked", "1\r\na\r\n", "1\r\nb\r\n0\r\n\r\n"),
    ] {
        let (mut gateway, sizes) = accepting_early();
        let mut connection = sent(&gateway, format!("POST / HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n{first}"));
        assert_eq!(connection.read().unwrap().status, 202);
        gateway.process.signal(rustix::process::Signal::TERM);
        gateway.wait_for_log("draining");
        std::thread::sleep(std::time::Duration::from_millis(200));
        connection.write(last).unwrap();
        assert_eq!(sizes.recv_timeout(PATIENCE), Ok(Some(2)), "{framing}");
        assert_eq!(rest(&mut connection).unwrap(), "");
        assert_eq!(gateway.process.wait().code(), Some(0));
    }
}

#[test]
fn trailers_that_come_after_a_2xx_end_the_connection() {
    let (gateway, sizes) = accepting_early();
    let end = "0\r\nChecksum: 7\r\n\r\n";
    let mut announced = sent(&gateway, CHUNKED.replace("Host: a", "Host: a\r\nTrailer: Checksum") + "1\r\na\r\n");
    let reply = announced.read().unwrap();
    assert_eq!((reply.status, reply.header("Connection")), (202, Some("close")));
    announced.write(end).unwrap();
    assert_eq!(sizes.recv_timeout(PATIENCE), Ok(Some(1)));

    let mut unannounced = sent(&gateway, format!("{CHUNKED}1\r\na\r\n"));
    assert_eq!(unannounced.read().unwrap().status, 202);
    unannounced.write(format!("{end}GET / HTTP/1.1\r\nHost: a\r\n\r\n")).unwrap();
    let reply = unannounced.read().unwrap();
    assert_eq!((reply.verdict().as_str(), reply.header("Connection")), ("400 bad_request", Some("close")));
}
