//! TLS, towards clients and towards apps.

use super::certificates::{Authority, TLS_LISTENER};
use super::peers::{curl, nginx, run};
use super::scripted::*;
use crate::harness::*;

fn site() -> Site {
    Site::new(&format!("listen: [{TLS_LISTENER}]\n{PUBLIC}"))
}

/// What `openssl s_client` prints. It leaves once the gateway has answered and closed.
fn handshake(gateway: &Gateway, options: &str) -> String {
    gateway.site.write("request", "GET / HTTP/1.0\r\n\r\n");
    gateway.site.write("client", format!("openssl s_client -ign_eof -connect {} {options} <request", gateway.address));
    run(&gateway.site, "sh", "client").stdout.replace("CN = ", "CN=")
}

#[test]
#[ignore = "needs curl"]
fn alpn_chooses_the_http_version() {
    let site = site();
    Authority::of(&site);
    let gateway = site.serve();
    for (options, expected) in
        [("--http2", "ok2"), ("--http1.1", "ok1.1"), ("--no-alpn", "ok1.1"), ("--tls-max 1.2", "ok2")]
    {
        let ran =
            curl(&gateway, &format!("{options} --cacert ca.pem -w %{{http_version}} https://{}/", gateway.address));
        assert_eq!(ran.stdout, expected, "{ran:?}");
        assert_eq!(gateway.app().last().header("X-Forwarded-Proto"), Some("https"));
    }
}

#[test]
#[ignore = "needs openssl"]
fn the_certificate_is_chosen_by_name_and_the_first_is_the_fallback() {
    let pairs = ["site", "one", "many"].map(|file| format!("{{cert: {file}.pem, key: {file}.key}}")).join(", ");
    let site = Site::new(&format!("listen: {{address: '127.0.0.1:0', tls: [{pairs}]}}\n{PUBLIC}"));
    let authority = Authority::of(&site);
    authority.issue(&site, "one", &["one.test"]);
    authority.issue(&site, "many", &["*.many.test"]);
    let gateway = site.serve();
    for (option, subject) in [
        ("-servername ONE.test", "one.test"),
        ("-servername a.many.test", "*.many.test"),
        ("-servername other.test", "localhost"),
        ("-noservername", "localhost"),
    ] {
        assert!(handshake(&gateway, option).contains(&format!("subject=CN={subject}")), "{option}");
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_renewed_certificate_is_picked_up_and_sessions_still_resume() {
    let site = site();
    let authority = Authority::of(&site);
    let gateway = site.serve();
    for version in ["tls1_2", "tls1_3"] {
        assert!(handshake(&gateway, &format!("-{version} -sess_out {version}")).contains("New, TLS"));
    }
    authority.issue(&site, "next", &["renewed.test"]);
    std::fs::rename(site.path("next.pem"), site.path("site.pem")).unwrap();
    gateway.wait_for_log("does not match");
    assert!(handshake(&gateway, "").contains("subject=CN=localhost"));
    std::fs::rename(site.path("next.key"), site.path("site.key")).unwrap();
    gateway.wait_for_log("configuration reloaded");
    assert!(handshake(&gateway, "").contains("subject=CN=renewed.test"));
    for version in ["tls1_2", "tls1_3"] {
        assert!(handshake(&gateway, &format!("-{version} -sess_in {version}")).contains("Reused, TLS"), "{version}");
    }

    site.configure("routes: nonsense");
    gateway.wait_for_log("gateway.yaml:1");
    authority.issue(&site, "site", &["despite.test"]);
    eventually("a bad file holds up no renewal", || handshake(&gateway, "").contains("subject=CN=despite.test"));
}

#[test]
#[ignore = "needs curl and openssl"]
fn keys_load_in_every_usual_pem_form() {
    for generate in [
        "genrsa -traditional -out site.key 2048",
        "genpkey -algorithm RSA -out site.key",
        "ecparam -genkey -name prime256v1 -out site.key",
        "ecparam -genkey -name secp521r1 -noout -out site.key",
        "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -out site.key",
        "genpkey -algorithm ed25519 -out site.key",
    ] {
        let site = site();
        run(&site, "openssl", generate);
        run(&site, "openssl", "req -x509 -key site.key -subj /CN=a -addext subjectAltName=IP:127.0.0.1 -out ca.pem");
        // One file for both, as Windows saves it.
        let both = ["site.key", "ca.pem"].map(|file| std::fs::read_to_string(site.path(file)).unwrap()).concat();
        let both = format!("\u{feff}{}", both.replace('\n', "\r\n"));
        let gateway = site.file("site.key", &both).file("site.pem", &both).serve();
        assert_eq!(curl(&gateway, &format!("--cacert ca.pem https://{}/", gateway.address)).stdout, "ok", "{generate}");
    }
}

#[test]
fn a_key_that_does_not_match_its_certificate_stops_the_start() {
    let site = site();
    Authority::of(&site).issue(&site, "other", &["other.test"]);
    std::fs::rename(site.path("other.key"), site.path("site.key")).unwrap();
    for command in ["serve", "check"] {
        let ran = site.run(&[command]);
        assert!(ran.status == 1 && ran.stderr.contains("site.key does not match the first certificate"), "{ran:?}");
    }
}

#[test]
fn plain_http_is_redirected_or_told_that_the_port_wants_tls() {
    let site = Site::new(&format!("listen: [{{address: '127.0.0.1:0', redirect_https: true}}, {TLS_LISTENER}]"));
    Authority::of(&site);
    let gateway = site.serve();
    let secure = gateway.listener(1);
    let reply = gateway.post("/a?b=%2F").send();
    assert_eq!((reply.status, reply.header("Location")), (308, Some(&*format!("https://{secure}/a?b=%2F"))));
    assert_eq!(gateway.get("/").header("Host", "a.test").send().header("Location"), Some("https://a.test/"));
    let reply = Request::new(secure, "GET", "/").send();
    assert!(reply.verdict() == "400 bad_request" && reply.text().contains("HTTPS"), "{reply:?}");
}

#[test]
#[ignore = "needs nginx"]
fn an_https_app_is_verified_against_ca_or_the_system_roots() {
    let port = free_port();
    let site = Site::new(&format!(
        "
        upstreams:
          trusted: {{servers: 'https://localhost:{port}', ca: ca.pem}}
          misnamed: {{servers: 'https://127.0.0.1:{port}', ca: ca.pem}}
          renamed: {{servers: 'https://127.0.0.1:{port}', ca: ca.pem, server_name: localhost}}
          system: https://localhost:{port}
        defaults: {{auth: public}}
        routes: [{{path: /trusted, upstream: trusted}}, {{path: /misnamed, upstream: misnamed}}, {{path: /system, upstream: system}},
                 {{path: /renamed, upstream: renamed}}]
        "
    ));
    Authority::of(&site).issue(&site, "app", &["localhost"]);
    let server = "ssl http2; ssl_certificate app.pem; ssl_certificate_key app.key; return 200 '$server_protocol $ssl_server_name $host';";
    let _app = nginx(&site, port, &format!("listen 127.0.0.1:{port} {server}"));
    let gateway = site.serve();
    assert_eq!(gateway.get("/trusted").header("Host", "a.test").send().text(), "HTTP/2.0 localhost a.test");
    assert_eq!(gateway.get("/renamed").header("Host", "a.test").send().text(), "HTTP/2.0 localhost a.test");
    let websocket = gateway.get("/trusted").header("Connection", "Upgrade").header("Upgrade", "websocket");
    assert_eq!(websocket.send().text(), "HTTP/1.1 localhost 127.0.0.1");
    for path in ["/misnamed", "/system"] {
        assert_eq!(gateway.get(path).send().verdict(), "502 upstream_failed");
        assert!(gateway.logged(path)["cause"].as_str().unwrap().contains("certificate"));
    }
    assert_eq!(site.env("SSL_CERT_FILE", "ca.pem").serve().get("/system").send().status, 200);
}

#[test]
#[ignore = "needs nginx and openssl"]
fn ca_may_be_the_self_signed_certificate_of_the_app_itself() {
    let port = free_port();
    let yaml = |host, ca| format!("upstreams: {{app: {{servers: 'https://{host}:{port}', ca: {ca}.pem}}}}\n{PUBLIC}");
    let site = Site::new(&yaml("localhost", "app"));
    for file in ["app", "other"] {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        let name = "-subj /CN=a -addext subjectAltName=DNS:localhost";
        run(&site, "openssl", &format!("req -x509 {key} {name} -keyout {file}.key -out {file}.pem"));
    }
    let server = "ssl; ssl_certificate app.pem; ssl_certificate_key app.key; return 200;";
    let _app = nginx(&site, port, &format!("listen 127.0.0.1:{port} {server}"));
    let gateway = site.serve();
    assert_eq!(gateway.get("/").send().status, 200);
    for (host, ca, verdict) in [("localhost", "other", "502 upstream_failed"), ("127.0.0.1", "app", "200")] {
        gateway.reload(&yaml(host, ca));
        assert_eq!(gateway.get("/").send().verdict(), verdict, "{host} {ca}");
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_self_signed_certificate_still_expires() {
    let port = free_port();
    let mut params = rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    params.not_after = rcgen::date_time_ymd(2020, 1, 1);
    let key = rcgen::KeyPair::generate().unwrap();
    let site =
        Site::new(&format!("upstreams: {{app: {{servers: 'https://localhost:{port}', ca: app.pem}}}}\n{PUBLIC}"));
    let site = site.file("app.pem", params.self_signed(&key).unwrap().pem()).file("app.key", key.serialize_pem());
    let server = "ssl; ssl_certificate app.pem; ssl_certificate_key app.key; return 200;";
    let _app = nginx(&site, port, &format!("listen 127.0.0.1:{port} {server}"));
    let gateway = site.serve();
    assert_eq!(gateway.get("/").send().status, 502);
    gateway.wait_for_log("expired");
}
