//! A route's issuers, arranged by where their tokens arrive.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::request::Parts;
use http::{HeaderValue, StatusCode};

use super::issuer::Issuer;
use super::location::{Credential, Location};
use crate::preset::{Preset, Reply};
use crate::refusal::Refusal;

pub struct IssuerSet {
    pub issuers: Vec<Arc<Issuer>>,
    /// In the order in which they are searched.
    pub sources: Vec<CredentialSource>,
}

/// A location, and the issuers whose tokens may come through it.
pub struct CredentialSource {
    pub location: Location,
    pub issuers: Vec<Arc<Issuer>>,
    /// Those whose API keys may.
    pub(super) key_issuers: Vec<Arc<Issuer>>,
    /// Those whose users' passwords may.
    pub(super) password_issuers: Vec<Arc<Issuer>>,
    /// The library that reads this location, if its issuers agree on one.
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

/// A token, and the source that it came through.
type Presented<'issuer_set, 'request> = (&'issuer_set CredentialSource, Cow<'request, [u8]>);

impl IssuerSet {
    fn new(issuers: Vec<Arc<Issuer>>) -> Self {
        let mut sources: Vec<CredentialSource> = Vec::new();
        for issuer in &issuers {
            for (location, credential) in &issuer.locations {
                let preset = if *credential == Credential::Jwt { issuer.preset } else { Preset::of(None) };
                let index = sources.iter().position(|source| source.location == *location).unwrap_or_else(|| {
                    sources.push(CredentialSource::new(location.clone(), preset));
                    sources.len() - 1
                });
                sources[index].open_to(issuer, *credential, preset);
            }
        }
        sources.sort_by_key(|source| source.location.rank());
        Self { issuers, sources }
    }

    pub(super) fn find<'a>(&self, request: &'a Parts) -> Result<Option<Presented<'_, 'a>>, Refusal> {
        for source in &self.sources {
            if let Some(token) = source.location.find(request, source.preset)? {
                return Ok(Some((source, token)));
            }
        }
        Ok(None)
    }

    /// Removes every token but `kept`, so that the app cannot prefer one that was not checked.
    /// Tells whether there was any.
    pub fn remove_tokens(&self, request: &mut Parts, kept: Option<&[u8]>) -> bool {
        // A repeated header was refused, so a lone header holds nothing else.
        if kept.is_some() && matches!(&*self.sources, [CredentialSource { location: Location::Header { .. }, .. }]) {
            return false;
        }
        self.sources.iter().filter(|source| source.location.remove(request, kept)).count() > 0
    }

    /// A refusal's status and body as the clients of this gate's first issuer expect them, and its `WWW-Authenticate`.
    pub fn word(&self, refusal: &Refusal) -> (Reply, Option<HeaderValue>) {
        let preset = self.issuers.first().map_or(Preset::of(None), |issuer| issuer.preset);
        let reply = preset.reply(refusal);
        let scheme = self.sources.iter().find_map(|source| source.location.scheme()).unwrap_or("Bearer");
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

impl CredentialSource {
    fn new(location: Location, preset: &'static Preset) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Self { location, issuers: Vec::new(), key_issuers: Vec::new(), password_issuers: Vec::new(), preset, id }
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

    /// What `token` is taken for. Keys and JWTs may share a location, and only a JWT has three parts.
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
