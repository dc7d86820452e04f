//! The cookies that the gateway sets for itself. None of them reaches the app.

use std::time::Duration;

use http::{HeaderMap, HeaderValue};

use crate::auth::cookies;
use crate::digest::{fingerprint, hex_digits};

const PREFIX: &str = "tollgate_";
/// A browser takes a cookie of this name only from its own host, over HTTPS, so a sibling domain cannot plant one.
pub(super) const HOST_ONLY: &str = "__Host-";
const SECURE_ONLY: &str = "__Secure-";

/// Browsers drop a cookie whose name and value are over 4,096 bytes.
pub const MAX_VALUE: usize = 3900;
const LONGEST_SUFFIX: usize = 40;

#[derive(Clone, Debug, PartialEq)]
pub struct OwnCookie {
    /// Without the prefix that HTTPS adds.
    pub(super) name: String,
    path: &'static str,
}

impl OwnCookie {
    /// `suffix` may be any text, such as an issuer's name.
    pub fn new(kind: &str, suffix: &str) -> Self {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
        let digest = hex_digits(fingerprint(suffix.as_bytes()));
        let fits = suffix.len() <= LONGEST_SUFFIX && suffix.bytes().all(is_plain);
        let suffix = if fits { suffix } else { str::from_utf8(&digest[..16]).unwrap_or_default() };
        Self { name: format!("{PREFIX}{kind}_{suffix}"), path: "/" }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Sent only to `path`, so that other requests stay small.
    pub fn only_for(self, path: &'static str) -> Self {
        Self { path, ..self }
    }

    /// The cookies of one kind in a request, each with its value.
    pub fn all_in<'h>(headers: &'h HeaderMap, kind: &str, is_https: bool) -> Vec<(Self, &'h [u8])> {
        let start = format!("{}{PREFIX}{kind}_", if is_https { HOST_ONLY } else { "" });
        let of_kind = |(name, value): (&[u8], _)| {
            Some((Self::new(kind, str::from_utf8(name.strip_prefix(start.as_bytes())?).ok()?), value))
        };
        cookies::pairs(headers).filter_map(cookies::split).filter_map(of_kind).collect()
    }

    pub fn read<'h>(&self, headers: &'h HeaderMap, is_https: bool) -> Option<&'h [u8]> {
        let prefix = self.prefix(is_https).as_bytes();
        let is_own = |name: &[u8]| name.strip_prefix(prefix) == Some(self.name.as_bytes());
        cookies::pairs(headers)
            .filter_map(cookies::split)
            .find(|(name, value)| is_own(name) && !value.is_empty())
            .map(|it| it.1)
    }

    /// A `Set-Cookie` field. Without `max_age`, the cookie ends with the browser.
    pub fn set(&self, value: &str, max_age: Option<Duration>, is_https: bool) -> HeaderValue {
        let Self { name, path } = self;
        let max_age = max_age.map(|age| format!("; Max-Age={}", age.as_secs())).unwrap_or_default();
        let (prefix, secure) = (self.prefix(is_https), if is_https { "; Secure" } else { "" });
        let field = format!("{prefix}{name}={value}; Path={path}{max_age}; HttpOnly; SameSite=Lax{secure}");
        let mut field = HeaderValue::try_from(field).unwrap_or(HeaderValue::from_static(""));
        field.set_sensitive(true);
        field
    }

    pub fn clear(&self, is_https: bool) -> HeaderValue {
        self.set("", Some(Duration::ZERO), is_https)
    }

    /// The cookie for a later part of a long value.
    pub(super) fn chunk(&self, index: usize) -> Self {
        if index == 0 { self.clone() } else { Self { name: format!("{}.{index}", self.name), path: self.path } }
    }

    fn prefix(&self, is_https: bool) -> &'static str {
        match (is_https, self.path) {
            (false, _) => "",
            (true, "/") => HOST_ONLY,
            (true, _) => SECURE_ONLY,
        }
    }
}

/// Tells whether there was any.
pub fn remove_own_cookies(headers: &mut HeaderMap) -> bool {
    cookies::remove(headers, |pair| {
        let bare = [HOST_ONLY, SECURE_ONLY].iter().find_map(|prefix| pair.strip_prefix(prefix.as_bytes()));
        bare.unwrap_or(pair).starts_with(PREFIX.as_bytes())
    })
}
