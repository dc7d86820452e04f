//! NTLM and Negotiate sign in a connection. That login stays with the client that made it.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::sync::mpsc;

use super::h2_peers::*;
use super::scripted::*;
use crate::harness::*;

const CHALLENGE: &str = "HTTP/1.1 401 Unauthorized\r\nWWW-Authenticate: NTLM\r\nContent-Length: 0\r\n\r\n";

/// Wants `hello` and then a user's name on one connection, and greets that user from then on.
/// Like IIS, it sends a challenge before it reads the body.
fn windows_app() -> App {
    // Each connection has a thread.
    thread_local!(static STEPS: RefCell<Vec<String>> = RefCell::default());
    App::raw(|request, stream| {
        let step = request.header("Authorization").and_then(|value| value.split_once(' ')).map(|(_, step)| step);
        let reply = STEPS.with_borrow_mut(|steps| {
            steps.extend(step.map(str::to_owned));
            match &steps[..] {
                [hello, user] if hello == "hello" => Some(App::ok(user)),
                _ => None,
            }
        });
        if reply.is_none() {
            stream.get_mut().write_all(CHALLENGE.as_bytes())?;
        }
        request.read_body(stream)?;
        Ok(reply.unwrap_or_default().into())
    })
}

#[track_caller]
fn sign_in(connection: &mut Connection, request: &Request, scheme: &str, user: &str) {
    let mut step =
        |step| connection.send(&request.clone().header("Authorization", &format!("{scheme} {step}"))).unwrap();
    assert_eq!(step("hello").status, 401);
    assert_eq!(step(user).text(), user);
}

#[test]
fn each_client_keeps_its_own_login_whichever_server_has_it() {
    let other = windows_app();
    let yaml = format!("workers: 1\nupstreams: {{app: ['${{APP_URL}}', '{}']}}\n{PUBLIC}", other.url());
    let gateway = Site::new(&yaml).app(windows_app()).serve();
    let mut clients = ["NTLM", "Negotiate", "negotiate"].map(|scheme| (scheme, Connection::open(gateway.address)));
    for (scheme, connection) in &mut clients {
        sign_in(connection, &gateway.get("/"), scheme, scheme);
    }
    for _ in 0..5 {
        assert_eq!(gateway.get("/").send().status, 401);
        for (user, connection) in &mut clients {
            assert_eq!(connection.send(&gateway.post("/").body("hi")).unwrap().text(), *user);
        }
    }
}

#[test]
fn a_login_survives_a_challenge_that_comes_before_the_upload_ends() {
    let gateway = in_front_of(windows_app());
    for size in [900_000, 20_000_000] {
        sign_in(&mut Connection::open(gateway.address), &gateway.post("/").body(vec![0; size]), "NTLM", "ann");
    }
}

#[test]
fn clients_that_share_a_load_balancers_connection_share_no_login() {
    let gateway = Site::new(&format!("trusted_proxies: 127.0.0.1\n{PUBLIC}")).app(windows_app()).serve();
    let (mut balancer, from) = (Connection::open(gateway.address), |ip| gateway.get("/").header("X-Forwarded-For", ip));
    sign_in(&mut balancer, &from("192.0.2.1"), "NTLM", "ann");
    assert_eq!(balancer.send(&from("192.0.2.2")).unwrap().status, 401);
    assert_eq!(balancer.send(&from("192.0.2.1")).unwrap().text(), "ann");
}

#[test]
fn a_signed_in_connection_closes_with_its_client() {
    let (report, next_read) = mpsc::channel();
    let gateway = in_front_of(App::raw(move |_, stream| {
        stream.get_mut().write_all(App::ok("ok").as_bytes())?;
        report.send(stream.read(&mut [0])?).unwrap();
        Err(io::ErrorKind::Other.into())
    }));
    assert_eq!(gateway.get("/").header("Authorization", "Negotiate a").send().status, 200);
    // An idle connection in the pool would stay for 30 seconds.
    assert_eq!(next_read.recv_timeout(PATIENCE / 2), Ok(0));
}

#[test]
fn an_http_2_connection_that_was_signed_in_is_not_shared_either() {
    let app = H2App::start(100, |mut call| async move { call.answer(call.connection) });
    let gateway = app.behind_gateway("", "");
    assert_eq!(gateway.get("/").send().text(), "0");
    let client = H2Client::connect(gateway.address);
    assert_eq!(client.text(client.open("GET", "/", &[("authorization", "Negotiate a")])), "1");
    assert_eq!(gateway.get("/").send().text(), "0");
    assert_eq!(client.text(client.open("GET", "/", &[])), "1");
}

#[test]
fn a_challenge_from_an_app_that_reads_no_more_is_not_held_back() {
    for close in ["Connection: close\r\n", ""] {
        let app = App::raw(move |_, stream| {
            write!(stream.get_mut(), "HTTP/1.1 401 Unauthorized\r\n{close}Content-Length: 9\r\n\r\n")?;
            std::thread::sleep(2 * PATIENCE);
            Ok(Vec::new())
        });
        let gateway = Site::new(&format!("limits: {{body_timeout: 1hour}}\n{PUBLIC}")).app(app).serve();
        let request = gateway.post("/").header("Authorization", "Negotiate a").body(vec![0; 30_000_000]).bytes();
        let mut connection = Connection::open(gateway.address);
        let mut upload = connection.0.get_ref().try_clone().unwrap();
        std::thread::spawn(move || upload.write_all(&request));
        assert_eq!(connection.read_head().unwrap().status, 401);
    }
}
