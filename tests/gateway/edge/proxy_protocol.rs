//! The PROXY protocol.

use super::certificates::Authority;
use super::peers::curl;
use super::scripted::*;
use crate::harness::*;

fn site(trusted: &str, more: &str) -> Site {
    Site::new(&format!(
        "listen: {{address: '127.0.0.1:0', proxy_protocol: true, {more}}}\ntrusted_proxies: {trusted}\n{PUBLIC}"
    ))
}

fn version_2(command: u8, family: u8, addresses: &[u8]) -> Vec<u8> {
    [b"\r\n\r\n\0\r\nQUIT\n", &[command, family, 0, addresses.len() as u8][..], addresses].concat()
}

#[test]
fn both_versions_name_the_client() {
    let gateway = site("127.0.0.1", "").serve();
    for (header, client) in [
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 1000 80\r\n".to_vec(), "192.0.2.1"),
        (b"PROXY TCP6 2001:db8::1 2001:db8::2 1000 80\r\n".to_vec(), "2001:db8::1"),
        (version_2(0x21, 0x11, b"\xc0\0\x02\x07\xc0\0\x02\x02\x03\xe8\0\x50\x04\0\x01x"), "192.0.2.7"),
        (version_2(0x21, 0x21, &[0x20; 36]), "2020:2020:2020:2020:2020:2020:2020:2020"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (version_2(0x20, 0, &[]), "127.0.0.1"),
    ] {
        assert_eq!(sent(&gateway, [header, gateway.get("/").bytes()].concat()).read().unwrap().status, 200);
        assert_eq!(gateway.app().last().header("X-Forwarded-For"), Some(client));
    }
    // The load balancer is trusted, and the client behind it is not.
    let forged = gateway.get("/").header("X-Forwarded-For", "192.0.2.99").bytes();
    sent(&gateway, [&b"PROXY TCP4 192.0.2.1 192.0.2.2 1000 80\r\n"[..], &forged].concat()).read().unwrap();
    assert_eq!(gateway.app().last().header("X-Forwarded-For"), Some("192.0.2.1"));
}

#[test]
#[ignore = "needs curl"]
fn the_header_comes_before_tls() {
    let site = site("127.0.0.0/8", "tls: {cert: site.pem, key: site.key}");
    Authority::of(&site);
    let gateway = site.serve();
    assert_eq!(
        curl(&gateway, &format!("--haproxy-protocol --cacert ca.pem https://{}/", gateway.address)).stdout,
        "ok"
    );
}

#[test]
fn a_missing_malformed_or_untrusted_header_ends_the_connection_and_the_log_says_why() {
    for (trusted, header, cause) in [
        ("127.0.0.1", "", "no valid PROXY header"),
        ("127.0.0.1", "PROXY TCP4 nonsense\r\n", "no valid PROXY header"),
        ("10.0.0.0/8", "PROXY TCP4 192.0.2.1 192.0.2.2 1000 80\r\n", "`trusted_proxies`"),
    ] {
        let gateway = site(trusted, "").serve();
        assert!(sent(&gateway, [header.as_bytes(), &gateway.get("/").bytes()].concat()).read().is_err());
        gateway.wait_for_log(cause);
        assert_eq!(gateway.app().connections(), 0);
    }
}

#[test]
fn the_admin_listener_takes_a_header_from_a_trusted_proxy_and_needs_none() {
    let admin = "admin: {listen: '127.0.0.1:0', proxy_protocol: true}";
    let gateway = Gateway::start(&format!("{admin}\ntrusted_proxies: 127.0.0.1"));
    let ready = |header: &[u8]| {
        let mut connection = Connection::open(gateway.admin_address());
        connection.write([header, b"GET /readyz HTTP/1.1\r\n\r\n"].concat()).unwrap();
        connection.read().ok().map(|reply| reply.status)
    };
    for header in [&version_2(0x20, 0, &[])[..], b"PROXY TCP4 192.0.2.1 192.0.2.2 1000 80\r\n", b""] {
        assert_eq!(ready(header), Some(200));
    }
    gateway.reload(&format!("{admin}\ntrusted_proxies: 192.0.2.9"));
    assert_eq!((ready(b"PROXY UNKNOWN\r\n"), ready(b"")), (None, Some(200)));
}
