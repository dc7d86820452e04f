//! A real token library under gunicorn, with a gateway that shares its database and secret.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::process::Command;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::harness::*;

pub const PASSWORD: &str = "correct horse";

/// Ids from `tests/django/project/seed.py`.
pub const ALICE: u32 = 1;
pub const BOB: u32 = 2;
pub const INACTIVE: u32 = 3;

/// The same settings, in the library's words and in the gateway's.
#[derive(Default)]
pub struct Setup {
    pub preset: &'static str,
    /// `JWT_AUTH` or `SIMPLE_JWT`.
    pub library: Option<Value>,
    /// A user model with a UUID key and a login by email.
    pub custom_user: bool,
    /// PEM. Without one, tokens are signed with the secret.
    pub private_key: Option<String>,
    /// Further YAML entries for the issuer, for its `users` and `endpoints`, and for `routes` and `throttles`.
    pub issuer: &'static str,
    pub users: &'static str,
    pub endpoints: &'static str,
    pub routes: &'static str,
    pub throttles: &'static str,
}

/// Differences are collected, and fail the test together when this is dropped.
pub struct Pair {
    pub library: Side,
    pub gateway: Side,
    differences: RefCell<Vec<String>>,
    _servers: (Gateway, Process),
}

pub struct Side {
    address: SocketAddr,
    name: &'static str,
    pub scheme: &'static str,
    login_field: &'static str,
}

impl Pair {
    pub fn start(setup: Setup) -> Self {
        let port = free_port();
        let site = Site::new(&setup.yaml(port)).file("key.pem", setup.private_key.as_deref().unwrap_or_default());
        let database = json!({"ENGINE": "django.db.backends.sqlite3", "NAME": site.path("db.sqlite3")});
        let bind = format!("127.0.0.1:{port}");
        let mut command = setup.python(&database);
        command.args(["-m", "gunicorn", "--preload", "--no-control-socket", "--bind", &bind, "project.wsgi:seeded()"]);
        let mut app = Process::spawn(&mut command);
        eventually("Django starts", || {
            assert!(!app.has_exited(), "Django exited: {}", app.stderr());
            app.stderr().contains("Listening at")
        });
        let gateway = site.serve();
        let side = |name, address| Side {
            address,
            name,
            scheme: if setup.preset == "djangorestframework-jwt" { "JWT" } else { "Bearer" },
            login_field: if setup.custom_user { "email" } else { "username" },
        };
        Self {
            library: side("library", bind.parse().unwrap()),
            gateway: side("gateway", gateway.address),
            differences: RefCell::default(),
            _servers: (gateway, app),
        }
    }

    pub fn sides(&self) -> [&Side; 2] {
        [&self.library, &self.gateway]
    }

    /// Both sides answer with this status, the same body and the same challenge.
    pub fn same(&self, status: u16, request: impl Fn(&Side) -> Request) {
        self.compare(request, |library, gateway| library.status == status && outline(library) == outline(gateway));
    }

    /// A difference that the docs list.
    pub fn differs(&self, statuses: (u16, u16), request: impl Fn(&Side) -> Request) {
        self.compare(request, |library, gateway| (library.status, gateway.status) == statuses);
    }

    pub fn compare(&self, request: impl Fn(&Side) -> Request, holds: impl Fn(&Reply, &Reply) -> bool) {
        let [(_, library), (sent, gateway)] =
            self.sides().map(request).map(|request| (request.bytes(), request.send()));
        if !holds(&library, &gateway) {
            let sent = outline_tokens(&String::from_utf8_lossy(&sent).replace("\r\n", " | "));
            let report = format!("{sent}\n  library: {}\n  gateway: {}", outline(&library), outline(&gateway));
            self.differences.borrow_mut().push(report);
        }
    }

    /// Waits for the gateway to read a change that Django made.
    pub fn becomes(&self, status: u16, request: impl Fn(&Side) -> Request) {
        eventually("the gateway sees the change", || request(&self.gateway).send().status == status);
        self.same(status, request);
    }

    pub fn change_user(&self, id: &Value, fields: Value) {
        let target = format!("/change/{}/", id.to_string().trim_matches('"'));
        assert_eq!(Request::new(self.library.address, "POST", &target).json(&fields).send().status, 200);
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        let differences = self.differences.take().join("\n\n");
        eprintln!("{differences}");
        assert!(differences.is_empty() || std::thread::panicking(), "the answers above are not as expected");
    }
}

impl Setup {
    /// Python, with the library installed and the project's settings chosen.
    pub fn python(&self, database: &Value) -> Command {
        let age = if matches!(self.preset, "djangorestframework-jwt" | "itsdangerous") { "old" } else { "new" };
        let mut command = Command::new(tool(&format!("django-{age}/bin/python")));
        command.current_dir(repository("tests/django")).env("LIBRARY", self.preset);
        command.env("LIBRARY_SETTINGS", self.library.as_ref().unwrap_or(&json!({})).to_string());
        command.env("USER_MODEL", if self.custom_user { "project.Member" } else { "auth.User" });
        command.env("DATABASE", database.to_string()).env("JWT_SECRET", SECRET).env("TOLLGATE_KEY", "the-key");
        command
    }

    /// The app has no endpoints under `/gateway`, so those answers can only be the gateway's.
    fn yaml(&self, port: u16) -> String {
        let Self { preset, issuer, users, endpoints, routes, throttles, .. } = self;
        let table = if self.custom_user { "table: project_member, columns: {username: email}," } else { "" };
        let key = if self.private_key.is_some() { "private_key: {first: key.pem}" } else { "secret: ${JWT_SECRET}" };
        format!(
            r#"
            trusted_proxies: 127.0.0.1
            upstreams:
              app: {{servers: "http://127.0.0.1:{port}", headers: {{X-Gateway-Key: {{secret: the-key}}}}}}
            issuers:
              app:
                preset: {preset}
                {key}
                {issuer}
                users: {{database: "sqlite:db.sqlite3", refresh: 1s, wrong_passwords: {{by_address: unlimited}}, {table} {users}}}
                endpoints: {{obtain: /gateway/obtain/, refresh: /gateway/refresh/, verify: /gateway/verify/, {endpoints}}}
            headers: {{X-User-Id: user, X-User-Staff: {{claim: is_staff}}}}
            throttles: {{{throttles}}}
            routes: [{{path: /gateway/me}}, {{path: /gateway/anyone, auth: optional}}, {routes}]
            "#
        )
    }
}

impl Side {
    pub fn request(&self, method: &str, view: &str) -> Request {
        let (view, query) = view.split_at(view.find('?').unwrap_or(view.len()));
        Request::new(self.address, method, &format!("/{}/{view}/{query}", self.name))
    }

    pub fn post(&self, view: &str, body: Value) -> Request {
        self.request("POST", view).json(&body)
    }

    pub fn with_token(&self, method: &str, view: &str, token: &str) -> Request {
        self.request(method, view).header("Authorization", &format!("{} {token}", self.scheme))
    }

    pub fn me(&self, token: &str) -> Request {
        self.with_token("GET", "me", token)
    }

    pub fn obtain(&self, name: &str, password: &str) -> Request {
        self.post("obtain", json!({self.login_field: name, "password": password}))
    }

    /// The token for routes.
    #[track_caller]
    pub fn login(&self, name: &str) -> String {
        access_token(&self.obtain(name, PASSWORD).send())
    }
}

#[track_caller]
pub fn access_token(reply: &Reply) -> String {
    member(reply, if reply.json().get("access").is_some() { "access" } else { "token" })
}

#[track_caller]
pub fn member(reply: &Reply, name: &str) -> String {
    reply.json()[name].as_str().unwrap_or_else(|| panic!("no {name} in {} {}", reply.status, reply.text())).to_owned()
}

pub fn claims(token: &str) -> Value {
    decode(token.split('.').nth(1).unwrap()).unwrap()
}

/// The token signed again, with these claims changed. Null removes one.
pub fn altered(token: &str, changes: Value) -> String {
    let mut claims = claims(token);
    let members = claims.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    sign(&json!({"alg": "HS256", "typ": "JWT"}), &claims, SECRET)
}

pub fn in_seconds(seconds: i64) -> i64 {
    now() as i64 + seconds
}

fn decode(part: &str) -> Option<Value> {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok()
}

/// What a client can tell two replies apart by.
fn outline(reply: &Reply) -> String {
    let [challenge, kind] = ["www-authenticate", "content-type"].map(|name| reply.header(name).unwrap_or("-"));
    let mut body = outline_tokens(&reply.text());
    // drf-jwt's `pk` is the time of issue.
    if let Some(time) = serde_json::from_slice::<Value>(&reply.body).ok().and_then(|body| body["pk"].as_i64()) {
        body = body.replace(&time.to_string(), &outline_time(time));
    }
    format!("{} [{challenge}] [{kind}] {body}", reply.status)
}

/// Puts its claims in the place of each token, leaving out what differs from one login to the next.
fn outline_tokens(text: &str) -> String {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"-_.".contains(letter));
    words.fold(text.to_owned(), |text, word| match word.split('.').nth(1).and_then(decode) {
        Some(Value::Object(claims)) if word.starts_with("eyJ") => {
            let mut claims: Vec<_> = claims.iter().filter_map(|(name, value)| outline_claim(name, value)).collect();
            claims.sort();
            text.replace(word, &format!("<{}>", claims.join(" ")))
        }
        _ => text,
    })
}

fn outline_claim(name: &str, value: &Value) -> Option<String> {
    Some(match (name, value.as_i64(), value.as_str()) {
        // The gateway's own additions, which the docs list.
        ("act" | "tollgate_rotation" | "tollgate_until", ..) => return None,
        ("iat" | "exp" | "orig_iat" | "refresh_exp", Some(time), _) => format!("{name}={}", outline_time(time)),
        ("jti" | "orig_jti", _, Some(id)) => format!("{name}=({} characters)", id.len()),
        _ => format!("{name}={value}"),
    })
}

/// To the nearest five minutes, which every time in these tests is a multiple of.
fn outline_time(time: i64) -> String {
    format!("now{:+}min", ((time as f64 - now()) / 300.0).round() as i64 * 5)
}
