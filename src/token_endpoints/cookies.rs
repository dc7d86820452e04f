//! The login and impersonation cookies.

use std::time::{Duration, SystemTime};

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use super::mint::is_remembered;
use crate::auth::ACTOR;
use crate::clock;
use crate::config::endpoints::{self, Cookie, SameSite};
use crate::config::{Located, Problems, Short};
use crate::identity::Claims;

/// In seconds. Browsers keep no cookie for longer than 400 days.
const LONGEST_AGE: u64 = 400 * 86_400;

pub struct Cookies {
    login: Option<String>,
    impersonation: Option<String>,
    /// All but the times, ready to append.
    attributes: String,
    lifetime: Duration,
}

/// What a successful request does to the cookies.
#[derive(Clone, Copy)]
pub enum Change {
    None,
    /// Stores the token.
    Keep,
    /// The same, and ends an impersonation.
    LogIn,
    LogOut,
}

impl Cookies {
    pub fn compile(config: &endpoints::Endpoints, lifetime: Duration, problems: &mut Problems) -> Self {
        let cookie = config.cookie.clone().map(|Located { place, value }| match value {
            Short::Brief(name) => Located { place, value: Cookie { name, ..Cookie::default() } },
            Short::Full(value) => Located { place, value },
        });
        if let Some(cookie) = &cookie {
            problems.take(cookie.place, check(&cookie.name, cookie));
        }
        let settings = cookie.as_ref().map(|cookie| cookie.value.clone()).unwrap_or_default();
        if let Some(name) = &config.impersonation_cookie {
            problems.take(name.place, check(name, &settings));
            if name.value == settings.name {
                problems.error(name.place, "the two cookies need different names");
            }
        }
        Self {
            login: cookie.map(|cookie| cookie.value.name),
            impersonation: config.impersonation_cookie.as_ref().map(|name| name.value.clone()),
            attributes: attributes(&settings),
            lifetime,
        }
    }

    /// The `Set-Cookie` fields that make `change` for a token.
    pub fn fields(&self, change: Change, token: &str, claims: &Claims, request: &HeaderMap) -> Vec<HeaderValue> {
        let is_impersonation = claims.contains_key(ACTOR);
        let expires = claims.get("exp").and_then(|exp| exp.as_u64()).filter(|_| is_remembered(claims));
        let left =
            |expires: u64| Duration::from_secs(expires.saturating_sub(clock::unix_time() as u64).min(LONGEST_AGE));
        let lifetime = expires.map_or(self.lifetime, left);
        let own = if is_impersonation { &self.impersonation } else { &self.login }.as_deref();
        let held_impersonation = self.impersonation.as_deref().filter(|name| carries(request, name));
        let set = |name| self.field(name, token, SystemTime::now() + lifetime, lifetime);
        let clear = |name| self.field(name, "", SystemTime::UNIX_EPOCH, Duration::ZERO);
        let fields = match change {
            Change::None => [None, None],
            Change::Keep => [own.and_then(set), None],
            Change::LogIn => [own.and_then(set), held_impersonation.and_then(clear)],
            Change::LogOut => [own.and_then(clear), held_impersonation.filter(|_| !is_impersonation).and_then(clear)],
        };
        fields.into_iter().flatten().collect()
    }

    fn field(&self, name: &str, value: &str, expires: SystemTime, max_age: Duration) -> Option<HeaderValue> {
        let (expires, max_age) = (httpdate::fmt_http_date(expires), max_age.as_secs());
        format!("{name}={value}; expires={expires}; HttpOnly; Max-Age={max_age}{}", self.attributes).try_into().ok()
    }
}

fn carries(request: &HeaderMap, name: &str) -> bool {
    let mut pairs = request.get_all(COOKIE).iter().flat_map(|field| field.as_bytes().split(|byte| *byte == b';'));
    pairs.any(|pair| pair.trim_ascii().strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"=")))
}

fn attributes(cookie: &Cookie) -> String {
    let domain = cookie.domain.as_ref().map(|domain| format!("; Domain={domain}")).unwrap_or_default();
    let path = cookie.path.as_deref().unwrap_or("/");
    let same_site = match cookie.same_site {
        None | Some(SameSite::Lax) => "Lax",
        Some(SameSite::Strict) => "Strict",
        Some(SameSite::None) => "None",
    };
    let secure = if cookie.secure == Some(false) { "" } else { "; Secure" };
    format!("{domain}; Path={path}; SameSite={same_site}{secure}")
}

/// Refuses what browsers would drop without a word.
fn check(name: &str, cookie: &Cookie) -> Result<(), String> {
    let is_attribute =
        |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b';');
    let path = cookie.path.as_deref().unwrap_or("/");
    let needs_secure =
        cookie.same_site == Some(SameSite::None) || name.starts_with("__Secure-") || name.starts_with("__Host-");
    // Cookies and header fields take the same characters in their names.
    if name.parse::<http::HeaderName>().is_err() {
        Err(format!("`{name}` is not a valid cookie name"))
    } else if !cookie.domain.as_deref().is_none_or(is_attribute) {
        Err("the cookie's `domain` must be a host name".into())
    } else if !is_attribute(path) || !path.starts_with('/') {
        Err("the cookie's `path` must start with `/`, and hold no `;` or space".into())
    } else if needs_secure && cookie.secure == Some(false) {
        Err("browsers take this cookie only with `secure: true`".into())
    } else if name.starts_with("__Host-") && (cookie.domain.is_some() || path != "/") {
        Err("browsers take a `__Host-` cookie only with no `domain`, and the path `/`".into())
    } else {
        Ok(())
    }
}
