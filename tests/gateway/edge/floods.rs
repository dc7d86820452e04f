//! Clients that take more than their share do not stop the others.

use std::process::Command;

use super::h2_peers::{PREFACE, frame, get_slow};
use super::scripted::*;
use crate::harness::*;

fn with_file_limit(site: &Site, files: u32) -> Gateway {
    let tollgate = site.command(&["serve"]);
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit -n {files} && exec \"$0\" serve")]).arg(tollgate.get_program());
    shell.envs(tollgate.get_envs().filter_map(|(name, value)| Some((name, value?))));
    site.watch(Process::spawn(shell.current_dir(site.path(""))))
}

#[test]
fn at_the_cap_silent_connections_make_room() {
    let gateway = Gateway::start(&format!("limits: {{connections: 10, head_timeout: 1hour}}\n{PUBLIC}"));
    let _silent: Vec<_> = (0..100).map(|n| sent(&gateway, ["", "GET / HT"][n % 2])).collect();
    assert_eq!(gateway.get("/").send().status, 200);
    eventually("the rest are shed", || gateway.metric("tollgate_connections_shed_total", &[]) >= 90.0);
    assert!(gateway.metric("tollgate_connections", &[]) <= 10.0);
}

#[test]
fn at_the_cap_a_newcomer_is_refused_only_when_every_connection_is_busy() {
    let (hold, app) = Hold::app();
    let gateway = Site::new(&format!("limits: {{connections: 2}}\n{PUBLIC}")).app(app).serve();
    let mut first = sent(&gateway, gateway.get("/slow").bytes());
    hold.wait_for(1);
    // The idle connection is on the other worker.
    let mut idle = Connection::open(gateway.address);
    idle.send(&gateway.get("/")).unwrap();
    let mut second = sent(&gateway, gateway.get("/slow").bytes());
    assert_eq!(rest(&mut idle).unwrap(), "");
    hold.wait_for(2);
    let refused = gateway.get("/").send();
    assert!(refused.verdict() == "503 unavailable" && refused.text().contains("limits.connections"));
    hold.release();
    assert_eq!((first.read().unwrap().status, second.read().unwrap().status), (200, 200));
}

#[test]
fn at_the_cap_stalled_uploads_make_room_and_a_lively_one_stays() {
    let http1 = b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n".to_vec();
    let http2 = [PREFACE, &frame(1, 4, 1, b"\x83\x86\x84\x01\x01a")].concat();
    for stalled in [http1, http2] {
        let gateway = Gateway::start(&format!("workers: 1\nlimits: {{connections: 2}}\n{PUBLIC}"));
        let mut lively = sent(&gateway, gateway.post("/").header("Transfer-Encoding", "chunked").bytes());
        let _stalled = sent(&gateway, stalled);
        eventually("both are taken", || gateway.metric("tollgate_connections", &[]) == 2.0);
        std::thread::sleep(std::time::Duration::from_millis(300));
        eventually("a newcomer is served", || {
            lively.write(format!("1000\r\n{}\r\n", "x".repeat(0x1000))).unwrap();
            gateway.get("/").try_send().is_ok_and(|reply| reply.status == 200)
        });
        lively.write("0\r\n\r\n").unwrap();
        assert_eq!(lively.read().unwrap().status, 200);
    }
}

#[test]
fn running_out_of_file_descriptors_stops_no_caller() {
    for cap in ["", "connections: 10000"] {
        let (hold, app) = Hold::app();
        let gateway =
            with_file_limit(&Site::new(&format!("limits: {{head_timeout: 1hour, {cap}}}\n{PUBLIC}")).app(app), 128);
        let _silent: Vec<_> = (0..200).map(|_| sent(&gateway, "")).collect();
        eventually("the flood is taken", || gateway.metric("tollgate_connections_shed_total", &[]) >= 170.0);
        // Each of these needs one more descriptor, for the app.
        let mut callers: Vec<_> = (0..10).map(|_| sent(&gateway, gateway.get("/slow").bytes())).collect();
        hold.wait_for(10);
        assert_eq!(gateway.admin("GET", "/healthz").send().status, 200);
        gateway.reload(PUBLIC);
        hold.release();
        assert!(callers.iter_mut().all(|caller| caller.read().unwrap().status == 200));
        assert!(!gateway.log().contains("set aside"), "{}", gateway.log());
    }
}

#[test]
fn idle_connections_to_the_app_give_up_their_descriptors() {
    let (hold, app) = Hold::app();
    let gateway = with_file_limit(&Site::new(PUBLIC).app(app), 128);
    let streams = (0..120).flat_map(|n| get_slow(2 * n + 1));
    let _greedy = sent(&gateway, PREFACE.iter().copied().chain(streams).collect::<Vec<_>>());
    hold.wait_for(80);
    hold.release();
    hold.wait_for(120);
    let mut callers: Vec<_> = (0..20).map(|_| sent(&gateway, gateway.get("/").bytes())).collect();
    assert!(callers.iter_mut().all(|caller| caller.read().unwrap().status == 200));
}

#[test]
fn http_2_floods_end_their_own_connection_and_no_other() {
    let (_hold, app) = Hold::app();
    let gateway = Site::new(&format!("workers: 1\nlimits: {{head_timeout: 1hour}}\n{PUBLIC}")).app(app).serve();
    let resets = (0..20_000).flat_map(|n| [get_slow(2 * n + 1), frame(3, 0, 2 * n + 1, &[0, 0, 0, 8])].concat());
    let endless_head = [frame(1, 1, 1, b"\x82\x86\x84"), frame(9, 0, 1, b"\0\x01x\x01y").repeat(50_000)].concat();
    for flood in [resets.collect(), endless_head] {
        let mut flooder = sent(&gateway, PREFACE);
        let _ = flooder.write(flood);
        assert_eq!(gateway.get("/").send().status, 200);
        assert!(!rest(&mut flooder).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock));
    }
    assert!(gateway.app().connections() < 200, "{} connections", gateway.app().connections());
    eventually("nothing is left open", || gateway.metric("tollgate_connections", &[]) == 0.0);
}

#[test]
fn resets_that_wait_for_the_app_to_be_called_end_the_connection_too() {
    let (hold, app) = Hold::app();
    let gateway = in_front_of(app);
    let mut flooder = sent(&gateway, PREFACE);
    let is_cut_off = (0..8).any(|round| {
        let streams = || (0..100).map(|n| 200 * round + 2 * n + 1);
        let _ = flooder.write(streams().flat_map(get_slow).collect::<Vec<_>>());
        let is_closed = || gateway.metric("tollgate_connections", &[]) == 0.0 && round > 0;
        eventually("the requests are taken", || is_closed() || hold.count() >= 100 * (round as usize + 1));
        let _ = flooder.write(streams().flat_map(|stream| frame(3, 0, stream, &[0, 0, 0, 8])).collect::<Vec<_>>());
        is_closed()
    });
    assert!(is_cut_off, "the app was made to start {} requests for nothing", hold.count());
}
