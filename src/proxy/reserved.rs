//! The header names that only the gateway may set.

use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

use crate::net::names::{fold, same_name};

/// Fields by which frameworks let a request name another method than its own.
pub const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// Apps take these for the signed-in user, whether or not the gateway sets them.
const USER_FIELDS: [&str; 7] =
    ["x-user-id", "x-user-issuer", "x-user-email", "x-user-scopes", "remote-user", "x-remote-user", "x-forwarded-user"];

/// CGI turns `proxy` into the variable HTTP_PROXY.
const REROUTING_FIELDS: [&str; 5] = ["script-name", "path-info", "x-original-url", "x-rewrite-url", "proxy"];

#[derive(Default)]
pub struct Reserved {
    /// Indexed by length, so that most names are passed over without a comparison.
    by_length: Vec<Vec<Box<str>>>,
    /// `keep_headers`. Only these very spellings pass.
    kept: Vec<HeaderName>,
}

impl Reserved {
    pub fn new<'a>(configured: impl Iterator<Item = &'a str>, kept: Vec<HeaderName>) -> Self {
        let mut by_length: Vec<Vec<Box<str>>> = Vec::new();
        for name in configured.chain(USER_FIELDS).chain(REROUTING_FIELDS) {
            by_length.resize(by_length.len().max(name.len() + 1), Vec::new());
            if !by_length[name.len()].iter().any(|known| same_name(name, known)) {
                by_length[name.len()].push(name.into());
            }
        }
        Self { by_length, kept }
    }

    /// Whether the client's field is removed. Forwarding fields are, unless a trusted proxy wrote them.
    pub fn removes(&self, name: &HeaderName, from_trusted_proxy: bool) -> bool {
        let text = name.as_str();
        let is_listed = self.by_length.get(text.len()).is_some_and(|known| known.iter().any(|it| same_name(text, it)));
        (is_listed || is_untrusted_forwarding(name, from_trusted_proxy)) && !self.kept.contains(name)
    }

    pub fn remove_from(&self, headers: &mut HeaderMap, from_trusted_proxy: bool) {
        let forged = headers.keys().filter(|name| self.removes(name, from_trusted_proxy));
        for name in forged.cloned().collect::<SmallVec<[_; 4]>>() {
            headers.remove(name);
        }
    }
}

pub fn is_untrusted_forwarding(name: &HeaderName, from_trusted_proxy: bool) -> bool {
    const PREFIX: &str = "x-forwarded-";
    let name = name.as_str();
    let is_forwarding = name == "forwarded"
        || same_name(name, "x-real-ip")
        || name.get(..PREFIX.len()).is_some_and(|start| same_name(start, PREFIX));
    // A proxy passes on other spellings untouched, so it vouches only for the one with hyphens.
    is_forwarding && !(from_trusted_proxy && name.bytes().all(|byte| byte == fold(byte)))
}

/// Whether a field can make an app serve another path than the one that was checked, or call another server.
pub fn is_rerouting(name: &HeaderName) -> bool {
    REROUTING_FIELDS.iter().any(|known| same_name(name.as_str(), known))
}
