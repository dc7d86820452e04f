//! A route's issuers, arranged by where their tokens arrive.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::request::Parts;
use http::{HeaderValue, StatusCode};

use super::issuer::Issuer;
use super::location::{Credential, Place};
use crate::preset::{Preset, Reply};
use crate::refusal::Refusal;

pub struct IssuerSet {
    pub issuers: Vec<Arc<Issuer>>,
    /// In the order in which they are searched.
    pub doors: Vec<Door>,
}

/// A place, and the issuers whose tokens may come through it.
pub struct Door {
    pub place: Place,
    pub issuers: Vec<Arc<Issuer>>,
    /// Those whose API keys may.
    pub(super) key_issuers: Vec<Arc<Issuer>>,
    /// Those whose users' passwords may.
    pub(super) password_issuers: Vec<Arc<Issuer>>,
    /// The library that reads this place, if its issuers agree on one.
    preset: &'static Preset,
    /// Never reused. A token's verdict depends on the issuers, so it is cached under this.
    pub(super) id: u64,
}

/// Routes with the same issuers share one gate, and so their cached tokens.
#[derive(Default)]
pub struct IssuerSets(Vec<Arc<IssuerSet>>);

impl IssuerSets {
    pub fn get(&mut self, issuers: Vec<Arc<Issuer>>) -> Arc<IssuerSet> {
        let same = |issuer_set: &&Arc<IssuerSet>| {
            issuer_set.issuers.iter().map(Arc::as_ptr).eq(issuers.iter().map(Arc::as_ptr))
        };
        self.0.iter().find(same).cloned().unwrap_or_else(|| {
            let issuer_set = Arc::new(IssuerSet::new(issuers));
            self.0.push(issuer_set.clone());
            issuer_set
        })
    }
}

/// A token, and the door that it came through.
type Presented<'issuer_set, 'request> = (&'issuer_set Door, Cow<'request, [u8]>);

impl IssuerSet {
    fn new(issuers: Vec<Arc<Issuer>>) -> Self {
        let mut doors: Vec<Door> = Vec::new();
        for issuer in &issuers {
            for (place, credential) in &issuer.places {
                let preset = if *credential == Credential::Jwt { issuer.preset } else { Preset::of(None) };
                let index = doors.iter().position(|door| door.place == *place).unwrap_or_else(|| {
                    doors.push(Door::new(place.clone(), preset));
                    doors.len() - 1
                });
                doors[index].open_to(issuer, *credential, preset);
            }
        }
        doors.sort_by_key(|door| door.place.rank());
        Self { issuers, doors }
    }

    pub(super) fn find<'a>(&self, request: &'a Parts) -> Result<Option<Presented<'_, 'a>>, Refusal> {
        for door in &self.doors {
            if let Some(token) = door.place.find(request, door.preset)? {
                return Ok(Some((door, token)));
            }
        }
        Ok(None)
    }

    /// Removes every token but `kept`, so that the app cannot prefer one that was not checked.
    /// Tells whether there was any.
    pub fn remove_tokens(&self, request: &mut Parts, kept: Option<&[u8]>) -> bool {
        // A repeated header was refused, so a lone header holds nothing else.
        if kept.is_some() && matches!(&*self.doors, [Door { place: Place::Header { .. }, .. }]) {
            return false;
        }
        self.doors.iter().filter(|door| door.place.remove(request, kept)).count() > 0
    }

    /// A refusal's status and body as the clients of this gate's first issuer expect them, and its `WWW-Authenticate`.
    pub fn word(&self, refusal: &Refusal) -> (Reply, Option<HeaderValue>) {
        let preset = self.issuers.first().map_or(Preset::of(None), |issuer| issuer.preset);
        let reply = preset.reply(refusal);
        let scheme = self.doors.iter().find_map(|door| door.place.scheme()).unwrap_or("Bearer");
        let challenge = match (reply.status, preset.challenge(scheme)) {
            (StatusCode::UNAUTHORIZED, Some(challenge)) => Some(challenge),
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, None) => Self::challenge(scheme, refusal),
            _ => None,
        };
        (reply, challenge)
    }

    /// RFC 6750, section 3.
    fn challenge(scheme: &str, refusal: &Refusal) -> Option<HeaderValue> {
        let mut challenge = format!("{scheme} realm=\"api\"");
        if let Some(error) = refusal.bearer_error() {
            challenge += &format!(", error=\"{error}\"");
        }
        match refusal {
            Refusal::InsufficientScope { scopes, .. } => {
                challenge += &format!(", scope=\"{}\"", scopes.escape_default())
            }
            Refusal::Token(_) | Refusal::Revoked => {
                challenge += &format!(", error_description=\"{}\"", refusal.detail())
            }
            _ => {}
        }
        challenge.try_into().ok()
    }
}

impl Door {
    fn new(place: Place, preset: &'static Preset) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Self { place, issuers: Vec::new(), key_issuers: Vec::new(), password_issuers: Vec::new(), preset, id }
    }

    fn open_to(&mut self, issuer: &Arc<Issuer>, credential: Credential, preset: &'static Preset) {
        let issuers = match credential {
            Credential::Jwt => &mut self.issuers,
            Credential::ApiKey => &mut self.key_issuers,
            Credential::Password => &mut self.password_issuers,
        };
        if !issuers.iter().any(|other| Arc::ptr_eq(other, issuer)) {
            issuers.push(issuer.clone());
        }
        let habits =
            |preset: &Preset| (preset.scheme_keeps_case, preset.ignores_malformed_header, preset.header_hides_cookie);
        if habits(self.preset) != habits(preset) {
            self.preset = Preset::of(None);
        }
    }

    /// What `token` is taken for. Keys and JWTs may share a place, and only a JWT has three parts.
    pub(super) fn credential(&self, token: &[u8]) -> Credential {
        let has_three_parts = || token.iter().filter(|&&byte| byte == b'.').count() == 2;
        if !self.password_issuers.is_empty() {
            Credential::Password
        } else if self.key_issuers.is_empty() || (!self.issuers.is_empty() && has_three_parts()) {
            Credential::Jwt
        } else {
            Credential::ApiKey
        }
    }
}
