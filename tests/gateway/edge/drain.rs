//! SIGTERM.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;

use super::peers::{command, finish};
use super::scripted::*;
use crate::harness::*;

#[test]
#[ignore = "needs curl"]
fn requests_in_flight_finish_while_new_ones_are_turned_away() {
    let (hold, app) = Hold::app();
    // With one worker, the close of the idle connection shows that the others have been told too.
    let mut gateway = Site::new(&format!("workers: 1\n{PUBLIC}")).app(app).serve();
    assert_eq!(gateway.admin("GET", "/readyz").send().status, 200);
    let mut idle = Connection::open(gateway.address);
    idle.send(&gateway.get("/")).unwrap();
    let mut http1 = sent(&gateway, gateway.get("/slow").bytes());
    let url = format!("http://{}/slow", gateway.address);
    let http2 = Process::spawn(command(&gateway.site, "curl").args(["--http2-prior-knowledge", &url]));
    hold.wait_for(2);

    gateway.process.signal(Signal::TERM);
    eventually("it is not ready", || gateway.admin("GET", "/readyz").send().status == 503);
    assert_eq!(gateway.admin("GET", "/healthz").send().status, 200);
    assert_eq!(rest(&mut idle).unwrap(), "");
    assert!(TcpStream::connect(gateway.address).is_err());

    hold.release();
    let reply = http1.read().unwrap();
    assert_eq!((reply.text().as_str(), reply.header("Connection")), ("ok", Some("close")));
    assert_eq!(finish(http2).stdout, "ok");
    assert_eq!(gateway.process.wait().code(), Some(0));
    assert_eq!(gateway.process.stdout().matches("\"/slow\",\"status\":200").count(), 2);
}

#[test]
fn an_upload_and_a_download_under_way_are_finished() {
    let large = "x".repeat(20_000_000);
    let mut gateway = in_front_of(App::answering(move |_| App::ok(&large)));
    let mut download = sent(&gateway, gateway.get("/").bytes());
    download.read_head().unwrap();
    let mut upload =
        sent(&gateway, gateway.post("/").header("Content-Length", "2").header("Expect", "100-continue").bytes());
    assert_eq!(upload.read().unwrap().status, 100);
    gateway.process.signal(Signal::TERM);
    gateway.wait_for_log("draining");
    upload.write("hi").unwrap();
    assert_eq!(upload.read().unwrap().body.len(), 20_000_000);
    assert_eq!(rest(&mut download).unwrap().len(), 20_000_000);
    assert_eq!(gateway.process.wait().code(), Some(0));
}

#[test]
fn at_the_deadline_replies_are_broken_off_and_the_exit_is_still_clean() {
    let app = App::raw(|_, stream| {
        stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhalf\n\r\n")?;
        stream.read(&mut [0]).and(Err(io::ErrorKind::Other.into()))
    });
    let mut gateway = Site::new(&format!("limits: {{drain_timeout: 300ms}}\n{PUBLIC}")).app(app).serve();
    let mut connection = sent(&gateway, "GET /endless HTTP/1.0\r\n\r\n");
    read_until(&mut connection, "half");
    gateway.process.signal(Signal::TERM);
    assert_eq!(gateway.process.wait().code(), Some(0));
    assert!(rest(&mut connection).is_err(), "an orderly close would make half a reply look whole");
    assert_eq!(gateway.logged("/endless")["bytes"], 5);
    assert_eq!(gateway.logged("/endless")["code"], "unavailable");
    assert!(gateway.log().contains("limits.drain_timeout"));
}

#[test]
fn silent_clients_and_a_second_interrupt_do_not_wait_for_the_deadline() {
    let (hold, app) = Hold::app();
    let site = Site::new(&format!("limits: {{drain_timeout: 1hour, head_timeout: 1hour}}\n{PUBLIC}")).app(app);
    let mut gateway = site.serve();
    let _silent = [sent(&gateway, ""), sent(&gateway, "GET / HT"), sent(&gateway, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")];
    gateway.process.signal(Signal::TERM);
    assert_eq!(gateway.process.wait().code(), Some(0));

    let mut gateway = site.serve();
    let _waiting = sent(&gateway, gateway.get("/slow").bytes());
    hold.wait_for(1);
    gateway.process.signal(Signal::INT);
    gateway.wait_for_log("draining");
    gateway.process.signal(Signal::INT);
    assert_eq!(gateway.process.wait().code(), Some(0));
}
