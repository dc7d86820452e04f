//! A sealed session as one or more cookies.
//!
//! The value is `s` or `p` (made for HTTPS, or for plain HTTP), the number of cookies that it spans, a dot, and the
//! sealed session. Cookies past that number are left over from a longer value, and are ignored.

use std::borrow::Cow;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};

use super::own_cookies::{HOST_ONLY, MAX_VALUE, OwnCookie};
use crate::auth::cookies;
use crate::refusal::SessionFault;

/// A 401 must name a scheme, and none is registered for cookies.
pub const CHALLENGE: &str = "Cookie realm=\"api\"";

const MAX_CHUNKS: usize = 4;
const HEAD: usize = "s1.".len();

/// Each issuer has its own, so that signing in to one does not sign out of another.
#[derive(Clone, Debug, PartialEq)]
pub struct SessionCookie(OwnCookie);

impl SessionCookie {
    pub fn of(issuer: &str) -> Self {
        Self(OwnCookie::new("session", issuer))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The whole value. A missing chunk leaves it cut short, so that it does not open.
    pub fn find<'h>(&self, headers: &'h HeaderMap) -> Option<Cow<'h, [u8]>> {
        let mut found: Option<&[u8]> = None;
        for (name, value) in cookies::pairs(headers).filter_map(cookies::split) {
            let bare = name.strip_prefix(HOST_ONLY.as_bytes());
            // A session for HTTPS counts only under the name that a sibling domain cannot set, and goes first.
            if bare.unwrap_or(name) == self.0.name.as_bytes()
                && !value.is_empty()
                && is_for_https(value) == bare.is_some()
            {
                found = found.filter(|earlier| is_for_https(earlier) || bare.is_none()).or(Some(value));
            }
        }
        let mut value = Cow::Borrowed(found?);
        for index in 1..chunks(&value) {
            let chunk = self.0.chunk(index).read(headers, is_for_https(&value));
            value.to_mut().extend_from_slice(chunk.unwrap_or_default());
        }
        Some(value)
    }

    /// The `Set-Cookie` fields that store `value` in place of `replaced`.
    pub fn set(&self, value: &str, replaced: &[u8], max_age: Option<Duration>) -> Vec<HeaderValue> {
        let is_https = is_for_https(value.as_bytes());
        let parts = value.as_bytes().chunks(MAX_VALUE).map(String::from_utf8_lossy).enumerate();
        let stored = parts.map(|(index, part)| self.0.chunk(index).set(&part, max_age, is_https));
        stored
            .chain((chunks(value.as_bytes())..chunks(replaced)).map(|index| self.0.chunk(index).clear(is_https)))
            .collect()
    }

    /// The `Set-Cookie` fields that remove all of it that a request carries.
    pub fn clear(&self, headers: &HeaderMap) -> Vec<HeaderValue> {
        let all = (0..MAX_CHUNKS).flat_map(|index| [true, false].map(|is_https| (self.0.chunk(index), is_https)));
        all.filter(|(chunk, is_https)| chunk.read(headers, *is_https).is_some())
            .map(|(chunk, is_https)| chunk.clear(is_https))
            .collect()
    }
}

/// Puts the head before a sealed session.
pub(super) fn wrap(sealed: &str, is_https: bool) -> Result<String, SessionFault> {
    let count = (HEAD + sealed.len()).div_ceil(MAX_VALUE);
    (count <= MAX_CHUNKS)
        .then(|| format!("{}{count}.{sealed}", if is_https { 's' } else { 'p' }))
        .ok_or(SessionFault::TooLarge)
}

/// The sealed session, and whether it claims to be for HTTPS.
pub(super) fn unwrap(value: &[u8]) -> Option<(&[u8], bool)> {
    let [b's' | b'p', _, b'.', sealed @ ..] = value else { return None };
    Some((sealed, is_for_https(value)))
}

fn is_for_https(value: &[u8]) -> bool {
    value.first() == Some(&b's')
}

fn chunks(value: &[u8]) -> usize {
    value.get(1).and_then(|digit| char::from(*digit).to_digit(10)).map_or(1, |count| (count as usize).min(MAX_CHUNKS))
}
