//! A gateway with all five endpoints, over a SQLite user table.

use std::num::NonZeroU32;

use aws_lc_rs::pbkdf2;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};

use crate::harness::{Gateway, Reply, Request, Site, Value, json, token};

pub const PASSWORD: &str = "correct horse";

pub const OLD_JWT: Library = Library { preset: "djangorestframework-jwt", scheme: "JWT", ..PLAIN.single() };
pub const DRF_JWT: Library = Library { preset: "drf-jwt", success: 201, ..PLAIN.single() };
pub const SIMPLEJWT: Library = Library { preset: "simplejwt", access: "access", ..PLAIN };
pub const SLIDING: Library = Library { preset: "simplejwt-sliding", ..PLAIN.single() };
pub const ITSDANGEROUS: Library = Library { preset: "itsdangerous", ..PLAIN };
pub const PLAIN: Library = Library { preset: "", scheme: "Bearer", success: 200, access: "token", renewing: "refresh" };
pub const ALL: [Library; 6] = [PLAIN, OLD_JWT, DRF_JWT, SIMPLEJWT, SLIDING, ITSDANGEROUS];

/// What a client must know of a preset.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Library {
    pub preset: &'static str,
    pub scheme: &'static str,
    pub success: u16,
    /// The fields for the access token, and for the token that `refresh` takes.
    pub access: &'static str,
    pub renewing: &'static str,
}

/// Further keys for each section, in YAML's flow style.
#[derive(Clone, Copy, Default)]
pub struct With<'a> {
    pub top: &'a str,
    pub issuer: &'a str,
    pub users: &'a str,
    pub endpoints: &'a str,
}

pub struct Login {
    pub gateway: Gateway,
    pub library: Library,
}

impl Library {
    const fn single(self) -> Self {
        Self { renewing: "token", ..self }
    }

    pub fn start(self) -> Login {
        self.start_with(With::default())
    }

    pub fn start_with(self, with: With) -> Login {
        self.serve(&self.site(with))
    }

    pub fn serve(self, site: &Site) -> Login {
        Login { gateway: site.serve(), library: self }
    }

    /// Users: 1 root (a superuser), 2 alice (staff), 3 bob, 4 gone (inactive), 5 admin (a superuser).
    pub fn site(self, with: With) -> Site {
        let With { top, issuer, users, endpoints } = with;
        let preset = if self == PLAIN { String::new() } else { format!("preset: {},", self.preset) };
        let most = if self == ITSDANGEROUS { "max_lifetime: 1hour," } else { "" };
        let has_key = issuer.contains("secret:") || issuer.contains("private_key:");
        let key = if has_key { "" } else { r#"secret: "${JWT_SECRET}","# };
        let paths = "obtain: /obtain/, refresh: /refresh/, verify: /verify/, logout: /logout/, impersonate: /as/";
        let site = Site::new(&format!(
            "trusted_proxies: 127.0.0.1\n\
             issuers: {{app: {{{preset} {most} {key} users: {{database: 'sqlite:app.db', refresh: 1s, {users}}}, \
             endpoints: {{{paths}, {endpoints}}}, {issuer}}}}}\n{top}"
        ));
        let hash = hash(PASSWORD, 1);
        let rows = format!(
            "CREATE TABLE auth_user (id integer PRIMARY KEY, username varchar(150) UNIQUE, is_superuser bool,
                 is_staff bool, is_active bool, mobile varchar(20), email varchar(254), team integer DEFAULT 7,
                 password varchar(128) DEFAULT '{hash}', jwt_secret varchar(64) DEFAULT '');
             INSERT INTO auth_user (id, username, is_superuser, is_staff, is_active, mobile) VALUES
                 (1, 'root', 1, 1, 1, NULL), (2, 'alice', 0, 1, 1, '+15550100'), (3, 'bob', 0, 0, 1, NULL),
                 (4, 'gone', 0, 0, 0, NULL), (5, 'admin', 1, 1, 1, NULL);
             UPDATE auth_user SET email = username || '@example.com';"
        );
        sql(&site, &rows);
        site
    }
}

impl Login {
    pub fn post(&self, path: &str, body: Value) -> Reply {
        self.gateway.post(path).json(&body).send()
    }

    pub fn obtain(&self, name: &str, password: &str) -> Reply {
        self.post("/obtain/", json!({"username": name, "password": password}))
    }

    /// The access token, and the token that `refresh` takes.
    #[track_caller]
    pub fn log_in(&self, name: &str) -> (String, String) {
        let reply = self.obtain(name, PASSWORD);
        (self.access(&reply), self.member(&reply, self.library.renewing))
    }

    pub fn refresh(&self, token: &str) -> Reply {
        self.post("/refresh/", json!({self.library.renewing: token}))
    }

    pub fn verify(&self, token: &str) -> Reply {
        self.post("/verify/", json!({"token": token}))
    }

    pub fn impersonate(&self, caller: &str, user: Value) -> Reply {
        self.authorized(self.gateway.post("/as/"), caller).json(&json!({"user": user})).send()
    }

    pub fn authorized(&self, request: Request, token: &str) -> Request {
        request.header("Authorization", &format!("{} {token}", self.library.scheme))
    }

    /// The user whom the app is told of, if the token passes.
    pub fn user_of(&self, token: &str) -> Option<String> {
        let reply = self.authorized(self.gateway.get("/api"), token).send();
        assert!(matches!(reply.status, 200 | 401 | 403), "{}", said(&reply));
        (reply.status == 200).then(|| self.gateway.app().last().header("x-user-id").unwrap().to_owned())
    }

    #[track_caller]
    pub fn access(&self, reply: &Reply) -> String {
        self.member(reply, self.library.access)
    }

    #[track_caller]
    pub fn member(&self, reply: &Reply, name: &str) -> String {
        assert_eq!(reply.status, self.library.success, "{:?}: {}", self.library, reply.text());
        reply.json()[name].as_str().unwrap().to_owned()
    }

    pub fn sql(&self, statements: &str) {
        sql(&self.gateway.site, statements);
    }
}

pub fn endpoints(endpoints: &str) -> With<'_> {
    With { endpoints, ..With::default() }
}

pub fn users(users: &str) -> With<'_> {
    With { users, ..With::default() }
}

/// The status and body, as one text.
pub fn said(reply: &Reply) -> String {
    format!("{} {}", reply.status, reply.text())
}

pub fn header_of(token: &str) -> Value {
    part(token, 0)
}

pub fn claims_of(token: &str) -> Value {
    part(token, 1)
}

/// The members of an object, in order.
pub fn names(object: &Value) -> String {
    object.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
}

/// The token with some claims changed, and signed again. Null removes one.
pub fn altered(original: &str, changes: Value) -> String {
    let mut claims = claims_of(original).as_object().unwrap().clone();
    claims.extend(changes.as_object().unwrap().clone());
    claims.retain(|_, value| !value.is_null());
    token(claims.into())
}

pub fn hash(password: &str, iterations: u32) -> String {
    let (mut derived, count) = ([0; 32], NonZeroU32::new(iterations).unwrap());
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, count, b"salt", password.as_bytes(), &mut derived);
    format!("pbkdf2_sha256${iterations}$salt${}", BASE64_STANDARD.encode(derived))
}

pub fn sql(site: &Site, statements: &str) {
    rusqlite::Connection::open(site.path("app.db")).unwrap().execute_batch(statements).unwrap();
}

/// Sends all the requests at once.
pub fn race(requests: impl IntoIterator<Item = Request>) -> Vec<Reply> {
    let requests: Vec<_> = requests.into_iter().collect();
    let start = std::sync::Barrier::new(requests.len());
    let send = |request: &Request| {
        start.wait();
        request.send()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = requests.iter().map(|request| scope.spawn(move || send(request))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn part(token: &str, index: usize) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap()).unwrap()
}
