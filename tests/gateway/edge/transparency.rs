//! An app that worked without the gateway works with it.

use std::io::{ErrorKind, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::peers::{curl, nginx};
use super::scripted::*;
use crate::harness::*;

#[test]
fn replies_keep_their_status_line_and_every_field() {
    let head = "HTTP/1.1 302 Moved Along\r\nSet-Cookie: a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT\r\n\
                Set-Cookie: b=2\r\nLocation: http://inner:8000/a%2fb\r\nX-Odd: caf\u{e9}\r\nETag: \"1\"\r\nx-LOWER: 1\r\n\
                Date: Wed, 21 Oct 2015 07:28:00 GMT\r\nContent-Length: 0\r\n\r\n";
    let reply = in_front_of(App::answering(move |_| head)).get("/").send();
    let written = Message::read_head(&mut head.as_bytes()).unwrap();
    assert_eq!((&reply.line, &reply.headers), (&written.line, &written.headers));
}

#[test]
fn header_names_reach_the_app_as_the_client_spelled_them() {
    let gateway = in_front_of(App::start());
    let fields = [("SOAPAction", "a"), ("x-api-KEY", "b"), ("x_under", "c"), ("X-Empty", ""), ("x-api-key", "d")];
    fields.iter().fold(gateway.get("/"), |request, (name, value)| request.header(name, value)).send();
    let seen = gateway.app().last().headers;
    for (name, value) in fields {
        assert!(seen.contains(&(name.into(), value.into())), "{name} in {seen:?}");
    }
}

#[test]
fn a_request_that_is_sent_again_is_the_same_request() {
    let is_first = AtomicBool::new(true);
    let gateway = in_front_of(App::raw(move |request, stream| {
        if request.target() == "/again" && is_first.swap(false, SeqCst) {
            return Err(ErrorKind::Other.into());
        }
        request.read_body(stream)?;
        Ok(App::ok(&format!("{:?}", request.headers)).into())
    }));
    let mut connection = Connection::open(gateway.address);
    let mut seen = |target| {
        let request = gateway.request("PUT", target).header("SOAPAction", "a").header("X-Request-Id", "1").body("hi");
        connection.send(&request).unwrap().text()
    };
    let (at_once, again) = (seen("/once"), seen("/again"));
    assert!(at_once.contains("SOAPAction") && at_once.contains("X-Forwarded-For"), "{at_once}");
    assert_eq!((again, gateway.app().connections()), (at_once, 2));
}

#[test]
fn every_answer_has_one_date() {
    let gateway = in_front_of(App::answering(|request| match request.target() {
        "/dated" => "HTTP/1.1 204 No Content\r\nDate: Wed, 21 Oct 2015 07:28:00 GMT\r\n\r\n",
        _ => "HTTP/1.1 204 No Content\r\n\r\n",
    }));
    assert_eq!(gateway.get("/dated").send().all("Date"), ["Wed, 21 Oct 2015 07:28:00 GMT"]);
    for reply in [gateway.get("/undated").send(), gateway.request("get", "/refused").send()] {
        assert!(matches!(reply.all("Date")[..], [date] if date.ends_with(" GMT")), "{reply:?}");
    }
}

#[test]
fn each_reply_keeps_its_own_fields_while_the_client_reads_none() {
    const COUNT: usize = 400;
    let padding = "x".repeat(30_000);
    let gateway = in_front_of(App::answering(move |request| {
        format!("HTTP/1.1 204 No Content\r\nX-For: {}\r\nX-Padding: {padding}\r\n\r\n", request.target())
    }));
    let requests: Vec<_> = (0..COUNT).flat_map(|number| gateway.get(&format!("/{number}")).bytes()).collect();
    let mut connection = sent(&gateway, requests);
    // The replies are more than the sockets hold, so the gateway comes to a stop.
    let mut last = None;
    eventually("the gateway waits for the client", || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        let count = gateway.app().seen().len();
        last.replace(count) == Some(count) && count > 0
    });
    for number in 0..COUNT {
        assert_eq!(connection.read().unwrap().all("X-For"), [format!("/{number}")]);
    }
}

#[test]
fn a_request_that_arrives_during_the_last_one_is_not_lost() {
    let (hold, app) = Hold::app();
    let gateway = in_front_of(app);
    let mut connection = sent(&gateway, gateway.get("/slow").bytes());
    hold.wait_for(1);
    let long = "x".repeat(5000);
    connection.0.get_mut().write_all(&gateway.get("/next").header("X-Long", &long).bytes()).unwrap();
    hold.release();
    assert_eq!([(); 2].map(|()| connection.read().unwrap().status), [200, 200]);
    assert_eq!(gateway.app().last().header("X-Long"), Some(&*long));
}

#[test]
fn hop_by_hop_fields_stop_at_the_gateway_both_ways() {
    let app = App::answering(
        |_| "HTTP/1.1 200 OK\r\nConnection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=1\r\nContent-Length: 0\r\n\r\n",
    );
    let gateway = in_front_of(app);
    let request = gateway.get("/").header("Connection", "Upgrade, X-Hop, HTTP2-Settings").header("X-Hop", "1");
    let reply = request.header("Upgrade", "h2c").header("HTTP2-Settings", "").send();
    for name in ["Connection", "X-Hop", "Keep-Alive", "Upgrade", "HTTP2-Settings"] {
        assert_eq!((gateway.app().last().header(name), reply.header(name)), (None, None), "{name}");
    }
}

#[test]
fn replies_without_a_body_leave_both_connections_usable() {
    let gateway = in_front_of(App::answering(|request| match request.target() {
        "/head" => "HTTP/1.1 200 OK\r\nContent-Length: 1234\r\n\r\n",
        "/chunked" => "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
        "/204" => "HTTP/1.1 204 No Content\r\n\r\n",
        "/304" => "HTTP/1.1 304 Not Modified\r\nETag: \"1\"\r\nContent-Length: 1234\r\n\r\n",
        _ => "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok",
    }));
    let mut connection = Connection::open(gateway.address);
    let mut send = |method, target| connection.send(&gateway.request(method, target)).unwrap();
    assert_eq!(send("HEAD", "/head").header("Content-Length"), Some("1234"));
    assert_eq!(send("HEAD", "/chunked").header("Content-Length"), None);
    let empty = send("GET", "/204");
    assert_eq!((empty.status, empty.header("Content-Length"), empty.header("Transfer-Encoding")), (204, None, None));
    assert_eq!(send("GET", "/304").header("ETag"), Some("\"1\""));
    assert_eq!(send("GET", "/").text(), "ok");
    assert_eq!(gateway.app().connections(), 1);
}

#[test]
#[ignore = "needs curl and nginx"]
fn compressed_bodies_and_ranges_pass_untouched() {
    let (port, text) = (free_port(), "0123456789".repeat(50_000));
    let site = Site::new(&format!("upstreams: {{app: 'http://127.0.0.1:{port}'}}\n{PUBLIC}")).file("a.txt", &text);
    let _app = nginx(&site, port, &format!("listen 127.0.0.1:{port}; root .; gzip on; gzip_types *;"));
    let gateway = site.serve();
    for (field, value, status) in [("Accept-Encoding", "gzip", 200), ("Range", "bytes=5-14", 206)] {
        let ask = |address| Request::new(address, "GET", "/a.txt").header(field, value).send();
        let (direct, proxied) = (ask(([127, 0, 0, 1], port).into()), ask(gateway.address));
        assert!(proxied.status == status && proxied.body == direct.body && proxied.body.len() < 10_000, "{field}");
        for name in ["Content-Encoding", "Content-Range", "Content-Length", "ETag"] {
            assert_eq!(proxied.header(name), direct.header(name));
        }
    }
    let http2 = |option| curl(&gateway, &format!("--http2-prior-knowledge {option} http://{}/a.txt", gateway.address));
    assert!(http2("--compressed").stdout == text);
    assert!(http2("--head").stdout.contains("content-length: 500000"));
}

#[test]
fn an_http_1_0_app_ends_its_reply_by_closing() {
    let gateway = in_front_of(hanging_up_after("HTTP/1.0 200 OK\nContent-Type: text/plain\n\nuntil the end"));
    let mut connection = Connection::open(gateway.address);
    for _ in 0..2 {
        assert_eq!(connection.send(&gateway.get("/")).unwrap().text(), "until the end");
    }
}

#[test]
fn an_http_1_0_client_needs_no_host_and_gets_no_chunks() {
    let app = App::answering(|_| "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n");
    let gateway = in_front_of(app);
    for fields in ["", "Connection: keep-alive\r\n"] {
        let reply = rest(&mut sent(&gateway, format!("GET / HTTP/1.0\r\n{fields}\r\n"))).unwrap();
        assert!(reply.ends_with("\r\n\r\nok"), "{reply}");
    }
    assert_eq!(gateway.app().last().header("Host"), Some(&*gateway.app().address.to_string()));
}

#[test]
fn a_client_that_closes_its_sending_side_is_taken_to_have_left() {
    let (hold, app) = Hold::app();
    let gateway = in_front_of(app);
    for (index, request) in [gateway.post("/slow").body("hi"), gateway.get("/slow")].iter().enumerate() {
        let mut connection = sent(&gateway, request.bytes());
        hold.wait_for(index + 1);
        connection.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(connection.0.read(&mut [0]).unwrap_or(0), 0);
    }
    assert_eq!(gateway.logged("/slow")["status"], 499);
}

#[test]
fn irregular_but_harmless_requests_are_passed_on() {
    let gateway = in_front_of(App::start());
    for (written, forwarded) in [
        (&b"GET /a|b^c[0]{x}?q={a|b}^`[]\\ HTTP/1.1\r\nHost: a\r\n\r\n"[..], "GET /a|b^c[0]{x}?q={a|b}^`[]\\"),
        (b"GET /?f={\"a\":\"<b>\"} HTTP/1.1\r\nHost: a\r\n\r\n", "GET /?f={%22a%22:%22%3Cb%3E%22}"),
        ("GET /caf\u{e9}?\u{e9} HTTP/1.1\r\nHost: a\r\n\r\n".as_bytes(), "GET /caf\u{e9}?\u{e9}"),
        (b"GET /caf\xe9 HTTP/1.1\r\nHost: a\r\n\r\n", "GET /caf%E9"),
        (b"GET /100%?a=%zz HTTP/1.1\r\nHost: a\r\n\r\n", "GET /100%?a=%zz"),
        (b"GET /a? HTTP/1.1\r\nHost: under_score:80\r\nX-Latin: \xe9\r\n\r\n", "GET /a?"),
        (b"\r\nGET /blank-line HTTP/1.1\r\nHost: a\r\n\r\n", "GET /blank-line"),
        (b"GET /bare-lf HTTP/1.1\nHost: a\n\n", "GET /bare-lf"),
        (b"GET  /spaces  HTTP/1.1\r\nHost:a\r\n\r\n", "GET /spaces"),
        (b"GET http://a/absolute HTTP/1.1\r\nHost: a\r\n\r\n", "GET /absolute"),
        (b"PROPFIND /dav HTTP/1.1\r\nHost: a\r\n\r\n", "PROPFIND /dav"),
        (b"POST /no-length HTTP/1.1\r\nHost: a\r\n\r\n", "POST /no-length"),
    ] {
        assert_eq!(sent(&gateway, written).read().unwrap().verdict(), "200", "{forwarded}");
        assert_eq!(gateway.app().last().line, format!("{forwarded} HTTP/1.1"));
    }
    for framing in [
        "Content-Length: 2\r\n\r\nhi",
        "Content-Length: 2\r\nContent-Length: 2\r\n\r\nhi",
        "Transfer-Encoding: Chunked\r\n\r\n2;note=1\r\nhi\r\n0\r\n\r\n",
    ] {
        assert_eq!(sent(&gateway, format!("GET / HTTP/1.1\r\nHost: a\r\n{framing}")).read().unwrap().status, 200);
        let seen = gateway.app().last();
        assert_eq!((seen.text().as_str(), seen.all("Content-Length")), ("hi", vec!["2"]), "{framing}");
    }
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let gateway = in_front_of(App::answering(|request| App::ok(request.target())));
    let requests = [gateway.get("/1"), gateway.post("/2").body("hi"), gateway.get("/3")];
    let mut connection = sent(&gateway, requests.map(|request| request.bytes()).concat());
    assert_eq!([(); 3].map(|()| connection.read().unwrap().text()), ["/1", "/2", "/3"]);
}

#[test]
fn a_reply_keeps_its_trailers_for_a_client_that_takes_them() {
    let gateway = in_front_of(App::answering(
        |_| "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: Sum\r\n\r\n2\r\nok\r\n0\r\nSum: 7\r\n\r\n",
    ));
    assert_eq!(gateway.get("/").header("TE", "trailers").send().trailers, [("Sum".into(), "7".into())]);
}

#[test]
fn the_gateways_own_names_keep_their_spelling_whatever_the_client_sends() {
    for host in ["", ", Host: {value: web.internal}"] {
        let gateway = Gateway::start(&format!(
            "headers: {{X-USER-id: user{host}}}\nthrottles: {{api: 9/min}}\nroutes: [{{path: /, throttle: api}}]"
        ));
        let reply =
            gateway.get("/").bearer(&token_for("42")).header("x-user-ID", "1").header("x-request-id", "7").send();
        let seen = gateway.app().last().headers;
        assert!(
            seen.contains(&("X-USER-id".into(), "42".into())) && seen.contains(&("X-Request-Id".into(), "7".into())),
            "{seen:?}"
        );
        assert!(reply.headers.iter().any(|(name, _)| name == "RateLimit-Policy"), "{reply:?}");
    }
}
