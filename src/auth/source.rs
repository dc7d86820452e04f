//! One location in a request, and the credentials that are taken there.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::credentials::{CredentialKind, KINDS};
use super::issuer::Issuer;
use super::location::Location;
use super::principal::Principal;
use super::verdict::{Presented, Rejection, Verdict};
use crate::preset::Preset;
use crate::refusal::Refusal;

pub struct CredentialSource {
    pub location: Location,
    /// In the order of [`KINDS`], each with the issuers that take it here. Never empty.
    pub(super) kinds: Vec<(&'static dyn CredentialKind, Vec<Arc<Issuer>>)>,
    /// The library that reads this location, if its issuers agree on one.
    pub(super) preset: &'static Preset,
    pub(super) takes_passwords: bool,
    /// Never reused. A token's verdict depends on the issuers, so it is cached under this.
    pub(super) id: u64,
}

impl CredentialSource {
    /// The locations of `issuers`, in the order in which a request is searched.
    pub(super) fn all_of(issuers: &[Arc<Issuer>]) -> Vec<Self> {
        let mut locations: Vec<Location> = Vec::new();
        for location in issuers.iter().flat_map(|issuer| KINDS.iter().flat_map(|kind| locations_of(*kind, issuer))) {
            if !locations.contains(&location) {
                locations.push(location);
            }
        }
        locations.sort_by_key(Location::rank);
        locations.into_iter().map(|location| Self::new(location, issuers)).collect()
    }

    fn new(location: Location, issuers: &[Arc<Issuer>]) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let takers = |&kind: &&'static dyn CredentialKind| {
            let takes_it_here = |issuer: &&Arc<Issuer>| locations_of(kind, issuer).contains(&location);
            (kind, issuers.iter().filter(takes_it_here).cloned().collect::<Vec<_>>())
        };
        let kinds: Vec<_> = KINDS.iter().map(takers).filter(|(_, issuers)| !issuers.is_empty()).collect();
        let habits =
            |preset: &Preset| (preset.scheme_keeps_case, preset.ignores_malformed_header, preset.header_hides_cookie);
        let mut presets = kinds.iter().flat_map(|(kind, issuers)| issuers.iter().map(|issuer| kind.preset(issuer)));
        let agreed = presets.next().filter(|first| presets.all(|other| habits(first) == habits(other)));
        Self {
            location,
            preset: agreed.unwrap_or(Preset::of(None)),
            takes_passwords: kinds.iter().any(|(kind, _)| kind.is_password()),
            kinds,
            id: NEXT_ID.fetch_add(1, Relaxed),
        }
    }

    /// The issuers whose credentials with claims of their own may come through here.
    pub fn claim_issuers(&self) -> impl Iterator<Item = &Arc<Issuer>> {
        self.kinds.iter().filter(|(kind, _)| kind.has_claims()).flat_map(|(_, issuers)| issuers)
    }

    /// Whether a browser attaches this credential by itself, even to a request that another site's page makes.
    pub fn is_ambient(&self) -> bool {
        self.takes_passwords || self.location.is_cookie()
    }

    pub(super) fn is_impersonation_cookie(&self) -> bool {
        let Location::Cookie(name) = &self.location else { return false };
        self.claim_issuers().any(|issuer| issuer.config.impersonation_cookie() == Some(name))
    }

    /// Asks each kind in turn.
    pub(super) async fn verify(&self, presented: Presented<'_>) -> Result<Principal, Rejection> {
        let mut refusal = Refusal::NotAuthenticated;
        for (kind, issuers) in &self.kinds {
            match kind.verify(issuers, presented).await {
                Verdict::Accepted(principal) => return Ok(*principal),
                Verdict::Rejected(rejection) => return Err(rejection),
                Verdict::NotMine(reason) => refusal = reason,
            }
        }
        Err(refusal.into())
    }

    /// The `WWW-Authenticate` that asks for this source's credential.
    pub(super) fn challenge(&self, refusal: &Refusal) -> Option<String> {
        Some(self.kinds.first()?.0.challenge(self.location.scheme().unwrap_or("Bearer"), refusal))
    }
}

fn locations_of(kind: &dyn CredentialKind, issuer: &Issuer) -> Vec<Location> {
    if kind.is_taken_by(&issuer.config) { kind.locations(&issuer.name, &issuer.config) } else { Vec::new() }
}
