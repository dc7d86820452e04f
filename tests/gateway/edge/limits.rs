//! Sizes and times. Each refusal names its limit.

use std::io::Write;
use std::time::Duration;

use super::certificates::{Authority, TLS_LISTENER};
use super::peers::curl;
use super::scripted::*;
use crate::harness::*;

fn limited(limits: &str) -> Site {
    Site::new(&format!("limits: {{{limits}}}\n{PUBLIC}"))
}

#[track_caller]
fn assert_names(reply: &Reply, verdict: &str, limit: &str) {
    assert!(reply.verdict() == verdict && reply.text().contains(limit), "{} {}", reply.line, reply.text());
}

#[test]
fn a_head_may_have_64_kib_and_200_fields() {
    let gateway = in_front_of(App::start());
    let sized = |size| gateway.get("/").header("Cookie", &"x".repeat(size)).send();
    assert_eq!(sized(65_000).status, 200);
    assert_names(&sized(66_000), "431 head_too_large", "limits.head_size");
    assert_names(&sized(3_000_000), "431 head_too_large", "limits.head_size");
    assert_names(&gateway.get(&"/x".repeat(40_000)).send(), "431 head_too_large", "limits.head_size");
    let with_fields =
        |count| (1..count).fold(gateway.get("/"), |request, n| request.header(&format!("X-{n}"), "1")).send();
    assert_eq!(with_fields(200).status, 200);
    assert_names(&with_fields(201), "431 head_too_large", "limits.head_fields");
}

#[test]
#[ignore = "needs curl"]
fn the_same_limits_hold_for_http_2() {
    let gateway = limited("head_size: 8KiB, head_fields: 20").serve();
    let send = |fields: String| {
        curl(&gateway, &format!("--http2-prior-knowledge -w %{{http_code}} {fields} http://{}/", gateway.address))
            .stdout
    };
    assert_eq!(send(format!("-HCookie:{}", "x".repeat(7_000))), "ok200");
    for (fields, limit) in
        [(format!("-HCookie:{}", "x".repeat(9_000)), "head_size"), (["-HX:1"; 21].join(" "), "head_fields")]
    {
        let answer = send(fields);
        assert!(answer.ends_with("431") && answer.contains(limit), "{limit}: {answer}");
    }
}

#[test]
fn a_token_may_have_32_kib_and_32_levels() {
    let gateway = Gateway::start("");
    let send = |claim: Value| gateway.get("/").bearer(&token(json!({"sub": "42", "x": claim}))).send();
    let nested = |levels| (0..levels).fold(json!(1), |inner, _| json!([inner]));
    assert_eq!((send(json!("x".repeat(24_000))).status, send(nested(31)).status), (200, 200));
    assert_names(&send(json!("x".repeat(25_000))), "401 token_invalid", "limits.token_size");
    assert_names(&send(nested(32)), "401 token_invalid", "limits.claim_depth");
}

#[test]
fn a_head_must_arrive_in_time_however_steadily_it_drips() {
    let gateway = limited("head_timeout: 1s").serve();
    let mut used = Connection::open(gateway.address);
    used.send(&gateway.get("/")).unwrap();
    for mut connection in [Connection::open(gateway.address), used] {
        connection.write("GET / HTTP/1.1\r\nX: ").unwrap();
        let mut writer = connection.0.get_ref().try_clone().unwrap();
        std::thread::spawn(move || {
            while writer.write_all(b"x").is_ok() {
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        assert_names(&connection.read().unwrap(), "408 request_timeout", "limits.head_timeout");
    }
}

#[test]
fn silent_and_idle_connections_are_closed() {
    let site = Site::new(&format!(
        "listen: ['127.0.0.1:0', {TLS_LISTENER}]\nlimits: {{head_timeout: 1s, idle_timeout: 300ms}}\n{PUBLIC}"
    ));
    Authority::of(&site);
    let gateway = site.serve();
    let mut handshake = Connection::open(gateway.listener(1));
    handshake.write(b"\x16\x03\x01").unwrap();
    let http2 = sent(&gateway, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    for mut connection in [sent(&gateway, ""), sent(&gateway, gateway.get("/").bytes()), handshake, http2] {
        assert!(!rest(&mut connection).unwrap().contains("408"));
    }
}

#[test]
fn a_stalled_upload_is_refused_and_a_slow_one_is_not() {
    let gateway = limited("body_timeout: 1s").serve();
    let begin = |length| sent(&gateway, gateway.post("/").header("Content-Length", length).bytes());
    let (stalled, mut slow) = ([begin("10"), begin("5000000")], begin("15"));
    for _ in 0..15 {
        std::thread::sleep(Duration::from_millis(100));
        slow.write("x").unwrap();
    }
    assert_eq!(slow.read().unwrap().status, 200);
    for mut connection in stalled {
        assert_names(&connection.read().unwrap(), "408 request_timeout", "limits.body_timeout");
    }
}

#[test]
fn a_client_that_stops_reading_is_dropped_and_frees_the_app() {
    let app = App::raw(|_, stream| {
        stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        std::io::copy(&mut std::io::repeat(0), stream.get_mut()).map(|_| Vec::new())
    });
    let gateway = limited("body_timeout: 300ms").app(app).serve();
    let _deaf = sent(&gateway, gateway.get("/").bytes());
    eventually("the app's connection closes", || gateway.app().seen().len() == 1);
    let line = gateway.logged("/");
    assert!(line["bytes"].as_u64().unwrap() < 50_000_000);
    assert_eq!((&line["status"], &line["code"]), (&json!(200), &json!("request_timeout")));
}

#[test]
fn head_fields_bounds_replies_too_but_always_allows_100() {
    let app = App::answering(|request| {
        format!("HTTP/1.1 204 No Content\r\n{}\r\n", "Set-Cookie: a\r\n".repeat(request.target()[1..].parse().unwrap()))
    });
    let gateway = limited("").app(app).serve();
    for (limits, most) in [("", 100), ("head_fields: 500", 500), ("head_fields: 8", 100)] {
        gateway.reload(&format!("limits: {{{limits}}}\n{PUBLIC}"));
        let too_many = format!("/{}", most + 1);
        assert_eq!(gateway.get(&too_many).send().verdict(), "502 upstream_failed");
        assert!(gateway.logged(&too_many)["cause"].as_str().unwrap().contains("limits.head_fields"));
        assert_eq!(gateway.get(&format!("/{most}")).send().all("Set-Cookie").len(), most);
    }
}
