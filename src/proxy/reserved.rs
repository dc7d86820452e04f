//! The header names that only the gateway may set.

use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

use crate::net::names::{fold, same_name};

/// Fields by which frameworks let a request name another method than its own.
pub const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

const ALWAYS: [&str; 12] = [
    "x-user-id",
    "x-user-issuer",
    "x-user-email",
    "x-user-scopes",
    "remote-user",
    "x-remote-user",
    "x-forwarded-user",
    // These make an app serve another path than the one that was checked.
    "script-name",
    "path-info",
    "x-original-url",
    "x-rewrite-url",
    // CGI turns this one into the variable HTTP_PROXY.
    "proxy",
];

pub struct Reserved {
    /// Indexed by length, so that most names are passed over without a comparison.
    by_length: Vec<Vec<Box<str>>>,
}

impl Reserved {
    pub fn new<'a>(configured: impl Iterator<Item = &'a str>) -> Self {
        let mut by_length: Vec<Vec<Box<str>>> = Vec::new();
        for name in configured.chain(ALWAYS) {
            by_length.resize(by_length.len().max(name.len() + 1), Vec::new());
            if !by_length[name.len()].iter().any(|known| same_name(name, known)) {
                by_length[name.len()].push(name.into());
            }
        }
        Self { by_length }
    }

    pub fn contains(&self, name: &HeaderName) -> bool {
        let name = name.as_str();
        self.by_length.get(name.len()).is_some_and(|known| known.iter().any(|known| same_name(name, known)))
    }

    /// Removes the client's own copies, and the forwarding fields unless a trusted proxy wrote them.
    pub fn remove_from(&self, headers: &mut HeaderMap, from_trusted_proxy: bool) {
        // A proxy passes on other spellings untouched, so only the plain one is its own word.
        let is_vouched = |name: &str| from_trusted_proxy && name.bytes().all(|byte| byte == fold(byte));
        let is_forged =
            |name: &&HeaderName| self.contains(name) || (is_forwarding(name.as_str()) && !is_vouched(name.as_str()));
        for name in headers.keys().filter(is_forged).cloned().collect::<SmallVec<[_; 4]>>() {
            headers.remove(name);
        }
    }
}

fn is_forwarding(name: &str) -> bool {
    const PREFIX: &str = "x-forwarded-";
    name == "forwarded"
        || same_name(name, "x-real-ip")
        || name.get(..PREFIX.len()).is_some_and(|start| same_name(start, PREFIX))
}
