//! Where a message ends is never in doubt, in either direction.

use std::cell::Cell;

use super::peers::curl;
use super::scripted::*;
use super::splitter::splitter;
use crate::harness::*;

const CUT_SHORT: [&str; 3] = [
    "HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\nnonsense\r\n",
];

#[test]
fn ambiguous_requests_are_refused_and_end_the_connection() {
    let gateway = in_front_of(App::start());
    for fields in [
        "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n",
        "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "Content-Length: +2\r\n\r\nab",
        "Content-Length : 2\r\n\r\nab",
        "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked, identity\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding:\r\n chunked\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n2\nab\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\nfffffffffffffffff\r\n",
        "X: a\rContent-Length: 2\r\n\r\nab",
        "X: a\0b\r\n\r\n",
    ] {
        let mut connection =
            sent(&gateway, format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n"));
        assert_eq!(connection.read().unwrap().verdict(), "400 bad_request", "{fields:?}");
        assert_eq!(rest(&mut connection).unwrap(), "", "{fields:?}");
    }
    assert_eq!(gateway.app().connections(), 0);
}

#[test]
fn what_comes_before_a_request_and_how_it_is_split_never_change_its_verdict() {
    let gateway = Gateway::start(&format!("limits: {{head_size: 1KiB, head_fields: 8}}\n{PUBLIC}"));
    let (post, chunked) = ("POST / HTTP/1.1\r\nHost: a\r\n", "Transfer-Encoding: chunked\r\n");
    let padded = |size: usize| format!("{post}X: {}\r\n\r\n", "x".repeat(size - post.len() - 7));
    let prefixes = [
        (0, String::new()),
        (0, "\r\n\n".to_owned()),
        (1, "GET / HTTP/1.1\nHost: a\n\n".to_owned()),
        (1, format!("{post}Content-Length: 21\r\n\r\n\r\nContent-Length: 1\r\n")),
        (1, format!("{post}{chunked}\r\n9\r\n0\r\n\r\n\r\n\r\n\r\n0\r\nSum: 7\r\n\r\n\r\n")),
    ];
    let requests = [
        ("GET /?q={\"a\":\"<\u{e9}>\"} HTTP/1.1\r\nHost: a\r\n\r\n".to_owned(), "200"),
        ("GET  http://a/`?\"  HTTP/1.1\r\n\r\n".to_owned(), "200"),
        (format!("{post}{chunked}X-Content-Length: 1\r\n\r\n11\r\nContent-Length: 1\r\n0\r\n\r\n"), "200"),
        (format!("{post}{chunked}content-LENGTH: 5\r\n\r\n0\r\n\r\n"), "400 bad_request"),
        (format!("{post}X : 1\r\n\r\n"), "400 bad_request"),
        ("GET /\r\n".to_owned(), "400 bad_request"),
        ("\x16\x03\x01".to_owned(), "400 bad_request"),
        (padded(1024), "200"),
        (padded(1025), "431 head_too_large"),
        (format!("{post}{}\r\n", "X: 1\r\n".repeat(8)), "431 head_too_large"),
    ];
    for address in [gateway.address, splitter(gateway.address, 1)] {
        for ((earlier, prefix), (request, verdict)) in
            prefixes.iter().flat_map(|a| requests.iter().map(move |b| (a, b)))
        {
            let mut connection = Connection::open(address);
            connection.write(format!("{prefix}{request}")).unwrap();
            let verdicts: Vec<_> = (0..=*earlier).map(|_| connection.read().unwrap().verdict()).collect();
            assert_eq!(verdicts, [vec!["200"; *earlier], vec![verdict]].concat(), "{prefix:?} {request:?}");
        }
    }
}

#[test]
fn requests_that_name_no_one_resource_are_refused() {
    let gateway = in_front_of(App::start());
    for head in [
        "GET / HTTP/1.1",
        "GET / HTTP/1.1\r\nHost: a\r\nHost: b",
        "GET / HTTP/1.1\r\nHost: a/b",
        "GET /a b HTTP/1.1\r\nHost: a",
        "get / HTTP/1.1\r\nHost: a",
        "CONNECT a:443 HTTP/1.1\r\nHost: a",
        "OPTIONS * HTTP/1.1\r\nHost: a",
        "POST / HTTP/1.0\r\nTransfer-Encoding: chunked",
    ] {
        assert_eq!(sent(&gateway, format!("{head}\r\n\r\n")).read().unwrap().verdict(), "400 bad_request", "{head}");
    }
    assert_eq!(gateway.app().connections(), 0);
}

#[test]
#[ignore = "needs curl"]
fn a_reply_that_is_cut_short_is_an_error_in_every_http_version() {
    for reply in CUT_SHORT {
        let gateway = in_front_of(hanging_up_after(reply));
        for version in ["--http1.0", "--http1.1", "--http2-prior-knowledge"] {
            let ran = curl(&gateway, &format!("--fail {version} http://{}/", gateway.address));
            assert_ne!(ran.status, 0, "{version} {reply:?}");
        }
        assert_eq!(gateway.logged("/")["code"], "upstream_failed");
    }
}

#[test]
fn a_reply_that_cannot_be_read_is_a_502() {
    for reply in [
        "",
        "HTTP/1.1 200 OK\r\nContent-",
        "SSH-2.0-OpenSSH\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
    ] {
        assert_eq!(in_front_of(hanging_up_after(reply)).get("/").send().verdict(), "502 upstream_failed", "{reply:?}");
    }
}

#[test]
fn bytes_past_the_end_of_a_reply_never_answer_the_next_request() {
    let gateway = in_front_of(App::answering(|request| App::ok(request.target()) + &App::ok("stray")));
    let mut connection = Connection::open(gateway.address);
    for target in ["/1", "/2", "/3"] {
        assert_eq!(connection.send(&gateway.get(target)).unwrap().text(), target);
    }
}

#[test]
fn a_late_body_after_a_reply_that_can_have_none_fails_no_request() {
    let gateway = in_front_of(App::raw(|request, stream| {
        request.read_body(stream)?;
        // The body of the last reply on this connection, which arrives only now.
        thread_local!(static STRAY: Cell<&'static str> = const { Cell::new("") });
        let is_head = request.line.starts_with("HEAD");
        let (stray, reply) = (STRAY.replace(if is_head { "ok" } else { "" }), App::ok("ok"));
        Ok(format!("{stray}{}", if is_head { reply.trim_end_matches("ok") } else { &reply }).into())
    }));
    let mut connection = Connection::open(gateway.address);
    for method in ["HEAD", "GET", "HEAD", "POST"] {
        assert_eq!(connection.send(&gateway.request(method, "/")).unwrap().verdict(), "200", "{method}");
    }
}

#[test]
fn the_refusal_of_a_malformed_head_request_has_no_body() {
    let gateway = Gateway::start("");
    for request in ["HEAD / HTTP/1.1\r\nHost: a\r\nX : 1\r\n\r\n", "HEAD / FTP\r\n\r\n"] {
        let text = rest(&mut sent(&gateway, request)).unwrap();
        assert!(text.starts_with("HTTP/1.1 400 ") && text.ends_with("\r\n\r\n"), "{text}");
        assert!(text.contains("Content-Type: application/json"), "{text}");
    }
}
