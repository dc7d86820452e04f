//! The recipes in `examples/forward-auth`, with only their ports changed, in the real servers.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::read;
use crate::harness::*;

const GATEWAY: &str = "
    listen: {address: '127.0.0.1:0', mode: forward-auth}
    trusted_proxies: 127.0.0.1
    upstreams: {}
    throttles: {twice: {rate: 2/hour, message: 'Zoë says \"wait\".'}}
    routes:
      - path: /
      - {path: /static, auth: public}
      - {path: /read, methods: GET, auth: public}
      - {path: /billing, require: {scopes: billing}}
      - {path: /office, auth: public, require: {ip: 10.0.0.0/8}}
      - {path: /reports, auth: public, throttle: twice}
      - {path: /, host: open.example, auth: public}";

/// A recipe's file, and the command that serves its text.
pub type Proxy = (&'static str, fn(&Site, String) -> Command);

pub const NGINX: Proxy = ("nginx.conf", |site, recipe| {
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path t;"));
    let http = format!("access_log off; {}\n{recipe}", paths.concat());
    site.write("nginx.conf", format!("daemon off; pid nginx.pid; events {{}} http {{ {http} }}"));
    // Under root, the workers run as another user.
    std::fs::set_permissions(site.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    let mut command = Command::new("nginx");
    command.env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin");
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(site.path(""));
    command
});

pub const CADDY: Proxy = ("Caddyfile", |site, recipe| {
    site.write("Caddyfile", format!("{{\n\tadmin off\n}}\n{recipe}"));
    let mut command = Command::new("caddy");
    command.args(["run", "--config", "Caddyfile"]).current_dir(site.path(""));
    command.envs(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, site.path(""))));
    command
});

pub struct Front {
    // First, so that it ends before its folder goes.
    _proxy: Process,
    pub gateway: Gateway,
    pub address: SocketAddr,
}

impl Front {
    pub fn before(gateway: Gateway, port: u16, (recipe, command): Proxy) -> Self {
        let recipe = read(&format!("examples/forward-auth/{recipe}"))
            .replace("listen 8080", &format!("listen 127.0.0.1:{port}"))
            .replace(":8080 {", &format!(":{port} {{\n\tbind 127.0.0.1"))
            .replace("127.0.0.1:8081", &gateway.address.to_string())
            .replace("127.0.0.1:8000", &gateway.app().address.to_string());
        let proxy = Process::spawn(&mut command(&gateway.site, recipe));
        wait_for_port(port);
        Self { _proxy: proxy, gateway, address: ([127, 0, 0, 1], port).into() }
    }

    fn nginx() -> Self {
        Self::before(Gateway::start(GATEWAY), free_port(), NGINX)
    }

    fn caddy() -> Self {
        Self::before(Gateway::start(GATEWAY), free_port(), CADDY)
    }

    fn get(&self, target: &str) -> Request {
        Request::new(self.address, "GET", target)
    }

    fn post(&self, target: &str) -> Request {
        Request::new(self.address, "POST", target)
    }

    /// What the app got of a request, which must pass.
    #[track_caller]
    fn pass(&self, request: Request) -> Message {
        assert_eq!(request.send().verdict(), "200");
        self.gateway.app().last()
    }
}

/// Runs each rule against both servers.
macro_rules! through_each_proxy {
    ($($rule:ident)*) => {
        through_each_proxy!(@nginx, "needs nginx", $($rule)*);
        through_each_proxy!(@caddy, "needs Caddy", $($rule)*);
    };
    (@$proxy:ident, $need:literal, $($rule:ident)*) => {
        mod $proxy {$(
            #[test]
            #[ignore = $need]
            fn $rule() {
                super::$rule(super::Front::$proxy());
            }
        )*}
    };
}

through_each_proxy! {
    the_app_gets_the_request_and_its_user
    refusals_reach_the_client_as_the_gateway_made_them
    a_429_stays_a_429
    the_app_gets_the_host_as_sent_websockets_and_large_requests
    no_forged_user_header_reaches_the_app
    a_client_cannot_drop_a_user_header
    a_client_cannot_describe_its_own_request
    the_app_gets_the_target_that_was_checked
    nothing_passes_while_the_gateway_is_away
}

fn the_app_gets_the_request_and_its_user(front: Front) {
    let token = token(json!({"sub": "42", "email": "zoë@example.com", "scope": "a b"}));
    let seen = front.pass(front.post("/orders?a=1").bearer(&token).body(vec![b'x'; 100_000]));
    assert_eq!((seen.target(), seen.body.len()), ("/orders?a=1", 100_000));
    let told = ["X-User-Id", "X-User-Issuer", "X-User-Email", "X-User-Scopes"].map(|name| seen.all(name));
    assert_eq!(told, [["42"], ["app"], ["zo%C3%AB@example.com"], ["a b"]]);
    assert_eq!(front.gateway.logged("/orders")["method"], "POST");

    let scopes = "scope ".repeat(900) + "last";
    let large = crate::harness::token(json!({"sub": "42", "scope": scopes}));
    assert_eq!(front.pass(front.get("/").bearer(&large)).header("X-User-Scopes"), Some(scopes.as_str()));
}

fn refusals_reach_the_client_as_the_gateway_made_them(front: Front) {
    for (request, verdict, field, value) in [
        (front.get("/page.html"), "401 not_authenticated", "WWW-Authenticate", "Bearer"),
        (front.post("/a").body("a"), "401 not_authenticated", "WWW-Authenticate", "Bearer"),
        (front.get("/billing").bearer(&token_for("42")), "403 insufficient_scope", "WWW-Authenticate", "billing"),
        (front.post("/read").body("a"), "405 method_not_allowed", "Allow", "GET"),
        (front.get("/static/..%2Fbilling"), "400 ambiguous_path", "Content-Type", "json"),
    ] {
        let reply = request.send();
        assert_eq!((reply.verdict().as_str(), reply.header("Content-Type")), (verdict, Some("application/json")));
        assert!(matches!(reply.all(field)[..], [only] if only.contains(value)), "{reply:?}");
    }
    assert!(front.gateway.app().seen().is_empty());
}

fn the_app_gets_the_host_as_sent_websockets_and_large_requests(front: Front) {
    assert_eq!(front.pass(front.get("/static").header("Host", "App.Example:8443")).all("Host"), ["App.Example:8443"]);
    let absolute = front.get("http://open.example/").header("Host", "closed.example");
    assert_eq!(front.pass(absolute).all("Host"), ["open.example"]);
    let websocket = front.get("/static").header("Connection", "Upgrade").header("Upgrade", "websocket");
    assert_eq!(front.pass(websocket).all("Upgrade"), ["websocket"]);
    let large = token(json!({"sub": "42", "padding": "x".repeat(20_000)}));
    assert_eq!(front.pass(front.post("/").bearer(&large).body(vec![0; 3_000_000])).body.len(), 3_000_000);
}

fn a_429_stays_a_429(front: Front) {
    let replies = [(); 3].map(|()| front.get("/reports").send());
    assert_eq!(replies.each_ref().map(Reply::verdict), ["200", "200", "429 throttled"]);
    assert!(replies[2].header("Retry-After").unwrap().parse::<u32>().unwrap() > 3000);
    assert!(replies[2].header("RateLimit").unwrap().starts_with("\"twice\";r=0"));
    assert_eq!(replies[2].json()["detail"], "Zoë says \"wait\".");
}

fn no_forged_user_header_reaches_the_app(front: Front) {
    let names = "X-User-Id x-user-id X-User-Issuer X-User-Email X-User-Scopes X_User_Id X-User_Id X.User.Id \
        Remote-User Remote_User X-Forwarded-User X-Original-URL X-Rewrite-URL SCRIPT_NAME Proxy \
        X-Forwarded-For X_Forwarded_For X-Forwarded-Host X-Forwarded-Proto X-Forwarded-Prefix X-Real-IP Forwarded";
    for name in names.split(' ') {
        for request in [front.get("/static"), front.get("/").bearer(&token_for("42"))] {
            let twice = request.header(name, "forged").header(name, "forged");
            for request in [twice.clone(), twice.header("Connection", name)] {
                let reply = request.send();
                assert!(matches!(reply.status, 200 | 400), "{name}: {reply:?}");
            }
        }
    }
    let seen = front.gateway.app().seen();
    assert!(seen.len() >= 20);
    for request in seen {
        // A placeholder that Caddy cannot fill would arrive as its own text.
        assert!(
            request.headers.iter().all(|(_, value)| !value.contains("forged") && !value.contains('{')),
            "{request:?}"
        );
    }
}

fn a_client_cannot_drop_a_user_header(front: Front) {
    let seen = front.pass(front.get("/").bearer(&token_for("42")).header("Connection", "X-User-Id"));
    assert_eq!(seen.all("X-User-Id"), ["42"]);
}

fn a_client_cannot_describe_its_own_request(front: Front) {
    assert_eq!(front.get("/").header("Host", "open.example").send().verdict(), "200");
    for (request, name, value, status) in [
        (front.get("/"), "X-Forwarded-Uri", "/static", 401),
        (front.get("/"), "X-Forwarded-Host", "open.example", 401),
        (front.get("http://closed.example/"), "Host", "open.example", 401),
        (front.post("/read"), "X-Forwarded-Method", "GET", 405),
        (front.get("/office"), "X-Forwarded-For", "10.0.0.1", 403),
    ] {
        assert_eq!(request.header(name, value).send().status, status, "{name}");
    }
}

fn the_app_gets_the_target_that_was_checked(front: Front) {
    for target in ["/static/a%2Fb", "/static//a", "/static/a/../b", "/static/a;b?c=%2F&d"] {
        assert_eq!(front.pass(front.get(target)).target(), target);
    }
    for target in ["/static/../a", "/a/../static", "//static", "/static/%2e%2e/a", "/static#/../a", "/static\\..\\a"] {
        assert!(matches!(front.get(target).send().status, 400 | 401), "{target}");
    }
    assert_ne!(front.get("/_tollgate").send().status, 200);
    assert_eq!(front.gateway.app().seen().len(), 4);
}

fn nothing_passes_while_the_gateway_is_away(mut front: Front) {
    front.gateway.process.signal(rustix::process::Signal::KILL);
    front.gateway.process.wait();
    assert!(matches!(front.get("/static").send().status, 502 | 503));
    assert!(front.gateway.app().seen().is_empty());
}
