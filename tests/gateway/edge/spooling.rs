//! `spool_body`: a large body without a length goes to disk, and reaches the app with one.

use rustix::process::Signal;

use super::peers::{curl, gunicorn};
use super::scripted::*;
use crate::harness::*;

fn spooling(limit: &str, limits: &str) -> Site {
    let upstream = format!("{{servers: '${{APP_URL}}', buffer_body: 1KiB, spool_body: {limit}}}");
    Site::new(&format!("upstreams: {{app: {upstream}}}\nlimits: {{{limits}}}\n{PUBLIC}"))
}

/// A connection that has sent one chunk.
fn begin(gateway: &Gateway, method: &str, size: usize) -> Connection {
    let head = gateway.request(method, "/").header("Transfer-Encoding", "chunked").bytes();
    sent(gateway, [head, format!("{size:x}\r\n{}\r\n", "x".repeat(size)).into()].concat())
}

fn finish(mut connection: Connection) -> String {
    connection.write("0\r\n\r\n").unwrap();
    connection.read().unwrap().verdict()
}

/// The sizes of the gateway's open files in `data_dir` that have no name.
fn spool_files(gateway: &Gateway) -> Vec<u64> {
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", gateway.process.id())).unwrap().flatten();
    let is_spooled = |path: std::path::PathBuf| {
        path.starts_with(gateway.site.path("tollgate-data")) && path.to_string_lossy().ends_with("(deleted)")
    };
    let spooled = descriptors.map(|entry| entry.path()).filter(|path| path.read_link().is_ok_and(is_spooled));
    spooled.filter_map(|path| Some(path.metadata().ok()?.len())).collect()
}

#[test]
#[ignore = "needs curl and gunicorn"]
fn behind_a_django_preset_a_large_chunked_upload_arrives_whole() {
    let bind = format!("127.0.0.1:{}", free_port());
    let issuers = "issuers: {app: {preset: simplejwt, secret: '${JWT_SECRET}'}}";
    let site = Site::new(&format!("upstreams: {{app: 'http://{bind}'}}\n{issuers}\n{PUBLIC}"));
    let _app = gunicorn(&site, &bind, &[]);
    let gateway = site.file("large", vec![b'x'; 3_000_000]).serve();
    for framing in ["-HTransfer-Encoding:chunked", "--http2-prior-knowledge -HContent-Length:"] {
        let ran = curl(&gateway, &format!("{framing} --data-binary @large http://{}/", gateway.address));
        assert_eq!(ran.stdout, "read 3000000", "{framing}");
    }
}

#[test]
fn spool_body_bounds_only_bodies_without_a_length_and_can_be_off() {
    let gateway = spooling("1MiB", "").serve();
    assert_eq!(finish(begin(&gateway, "POST", 1 << 20)), "200");
    assert_eq!(gateway.app().last().all("Content-Length"), ["1048576"]);
    assert_eq!(finish(begin(&gateway, "POST", (1 << 20) + 1)), "413 body_too_large");
    assert_eq!(gateway.post("/").body(vec![0; 2 << 20]).send().verdict(), "200");
    eventually("the files are closed", || spool_files(&gateway).is_empty());

    let gateway = spooling("off", "").serve();
    assert_eq!(finish(begin(&gateway, "POST", 2 << 20)), "200");
    assert_eq!(gateway.app().last().all("Transfer-Encoding"), ["chunked"]);
}

#[test]
fn spooled_bodies_share_one_bound() {
    let gateway = spooling("1MiB", "spooled_bodies: 1MiB").serve();
    let first = begin(&gateway, "POST", 900_000);
    eventually("the first is on disk", || spool_files(&gateway).iter().any(|size| *size > 600_000));
    assert_eq!(finish(begin(&gateway, "POST", 900_000)), "503 unavailable");
    assert_eq!(finish(first), "200");
    eventually("the files are closed", || spool_files(&gateway).is_empty());
    assert_eq!(finish(begin(&gateway, "POST", 900_000)), "200");
    let ran = spooling("2MiB", "spooled_bodies: 1MiB").run(&["check"]);
    assert!(ran.status != 0 && ran.stderr.contains("more than `limits.spooled_bodies`"), "{ran:?}");
}

#[test]
fn no_file_is_left_after_a_kill() {
    let mut gateway = spooling("1MiB", "").serve();
    let _upload = begin(&gateway, "POST", 900_000);
    eventually("it is on disk", || spool_files(&gateway).iter().any(|size| *size > 0));
    gateway.process.signal(Signal::KILL);
    gateway.process.wait();
    assert_eq!(std::fs::read_dir(gateway.site.path("tollgate-data")).unwrap().count(), 0);
}

#[test]
fn a_spooled_body_can_be_sent_again() {
    let broken = hanging_up_after("");
    let upstream = format!("{{servers: ['{}', '${{APP_URL}}'], spool_body: 4MiB}}", broken.url());
    let gateway = Gateway::start(&format!("workers: 1\nupstreams: {{app: {upstream}}}\n{PUBLIC}"));
    assert_eq!(finish(begin(&gateway, "PUT", 2 << 20)), "200");
    assert_eq!((broken.seen().len(), gateway.app().last().body.len()), (1, 2 << 20));
}

#[test]
fn a_body_that_cannot_be_written_is_refused_with_the_cause_in_the_log() {
    let gateway = spooling("1MiB", "").serve();
    gateway.site.write("tollgate-data", "not a directory");
    assert_eq!(finish(begin(&gateway, "POST", 2000)), "503 unavailable");
    assert!(gateway.logged("/")["cause"].as_str().unwrap().contains("cannot spool a body in"));
}
