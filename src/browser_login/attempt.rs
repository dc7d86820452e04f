//! A login that has gone to the provider. The browser keeps all of it, so one that nobody finishes costs nothing.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::paths::Target;
use super::visit::Visit;
use crate::auth::session::OwnCookie;
use crate::{clock, random};

const KIND: &str = "login";
const LIFETIME: Duration = Duration::from_secs(15 * 60);
/// The oldest cookies are cleared past these bounds, since every request carries them all.
const MAX_COOKIES: usize = 5;
const MAX_BYTES: usize = 6000;
/// Providers bound the length of `state`.
const LONGEST_TARGET_IN_STATE: usize = 300;

/// Sealed, this is the `state` parameter. It is enough to start again when the cookie is gone.
#[derive(Deserialize, Serialize)]
pub struct State {
    id: String,
    pub issuer: String,
    pub retry: Retry,
    next: String,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
pub enum Retry {
    No,
    Once,
    /// Once, and the provider is asked for a fresh login.
    Fresh,
}

/// Sealed, this is the cookie that ties a login to its browser.
#[derive(Deserialize, Serialize)]
pub struct Attempt {
    pub nonce: String,
    /// For PKCE (RFC 7636).
    pub verifier: String,
    next: String,
    /// Milliseconds since 1970.
    began: u64,
}

impl State {
    pub fn next(&self) -> Target {
        Target::new(&self.next, "")
    }

    pub fn cookie(&self) -> OwnCookie {
        OwnCookie::new(KIND, &self.id)
    }
}

impl Attempt {
    pub fn next(&self) -> Target {
        Target::new(&self.next, "")
    }
}

impl Visit<'_> {
    /// Gives the attempt, its sealed state, and the `Set-Cookie` fields.
    pub(super) fn begin_attempt(
        &self,
        issuer: &str,
        next: &Target,
        retry: Retry,
    ) -> (Attempt, String, Vec<HeaderValue>) {
        let secret = || BASE64_URL_SAFE_NO_PAD.encode(random::bytes::<32>());
        let (next, began) = (next.as_str(), (clock::unix_time() * 1e3) as u64);
        let attempt = Attempt { nonce: secret(), verifier: secret(), next: next.to_owned(), began };
        let short = [next, next.split('?').next().unwrap_or_default()]
            .into_iter()
            .find(|it| it.len() <= LONGEST_TARGET_IN_STATE);
        let state =
            State { id: random::hex::<6>(), issuer: issuer.to_owned(), retry, next: short.unwrap_or("/").to_owned() };
        let value = self.seal(state.cookie().name(), &attempt);

        let mut earlier = OwnCookie::all_in(&self.head.headers, KIND, self.is_https());
        earlier.sort_by_cached_key(|(cookie, value)| {
            std::cmp::Reverse(self.open::<Attempt>(cookie.name(), value).map(|it| it.began))
        });
        let mut fields = vec![state.cookie().set(&value, Some(LIFETIME), self.is_https())];
        let mut bytes = value.len();
        for (index, (cookie, value)) in earlier.iter().enumerate() {
            bytes += value.len();
            fields.extend((index + 1 >= MAX_COOKIES || bytes > MAX_BYTES).then(|| cookie.clear(self.is_https())));
        }
        (attempt, self.seal("state", &state), fields)
    }

    pub(super) fn read_state(&self) -> Option<State> {
        self.open("state", self.query().get("state")?.as_bytes())
    }

    /// None unless this browser began the login, and lately.
    pub(super) fn read_attempt(&self, state: &State) -> Option<Attempt> {
        let cookie = state.cookie();
        let attempt: Attempt = self.open(cookie.name(), cookie.read(&self.head.headers, self.is_https())?)?;
        (clock::unix_time() < attempt.began as f64 / 1e3 + LIFETIME.as_secs_f64()).then_some(attempt)
    }

    fn seal(&self, purpose: &str, contents: &impl Serialize) -> String {
        self.site.sessions.seal.seal(purpose, serde_json::to_vec(contents).unwrap_or_default())
    }

    fn open<T: serde::de::DeserializeOwned>(&self, purpose: &str, sealed: &[u8]) -> Option<T> {
        serde_json::from_slice(&self.site.sessions.seal.open(purpose, sealed)?.contents).ok()
    }
}
