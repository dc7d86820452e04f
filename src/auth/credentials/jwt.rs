//! Signed tokens, as a kind of credential.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::header::AUTHORIZATION;

use super::kind::{CredentialKind, check_words};
use crate::auth::issuer::Issuer;
use crate::auth::jwt::{self, SignedToken};
use crate::auth::location::Location;
use crate::auth::principal::Principal;
use crate::auth::verdict::{Presented, Purpose, Rejection, Verdict};
use crate::config::{self, Problems};
use crate::preset::Preset;
use crate::refusal::TokenFault;

pub struct Jwt;

impl CredentialKind for Jwt {
    fn name(&self) -> &'static str {
        "JWT"
    }

    fn is_taken_by(&self, issuer: &config::Issuer) -> bool {
        issuer.takes_jwts()
    }

    fn locations(&self, _: &str, issuer: &config::Issuer) -> Vec<Location> {
        let (written, endpoints) = (&issuer.token, issuer.endpoints.as_deref());
        let name = written.header.as_ref().map_or(AUTHORIZATION, |name| name.0.clone());
        let default = [if name == AUTHORIZATION { issuer.preset().scheme } else { "" }.to_owned()];
        let schemes = written.schemes.as_deref().unwrap_or(&default);
        let cookies =
            [issuer.impersonation_cookie(), written.cookie.as_deref(), endpoints.and_then(|it| it.cookie_name())];
        let headers = schemes.iter().map(|scheme| Location::Header { name: name.clone(), scheme: scheme.clone() });
        headers
            .chain(cookies.into_iter().flatten().map(|name| Location::Cookie(name.to_owned())))
            .chain(written.query.clone().map(Location::Query))
            .chain(written.subprotocol.clone().map(Location::Subprotocol))
            .collect()
    }

    fn verify<'a>(&self, issuers: &'a [Arc<Issuer>], presented: Presented<'a>) -> BoxFuture<'a, Verdict> {
        Box::pin(async move {
            let is_jwt = || match jwt::Jwt::parse(presented.token, presented.limits) {
                Ok(_) => true,
                Err(TokenFault::Malformed(_)) => false,
                Err(_) => memchr::memchr_iter(b'.', presented.token).count() == 2,
            };
            match authenticate(issuers, presented).await {
                Err(rejection) if !is_jwt() => Verdict::NotMine(rejection.refusal),
                outcome => outcome.into(),
            }
        })
    }

    fn check(&self, issuer: &config::Issuer, problems: &mut Problems) {
        let written = &issuer.token;
        let schemes = written.schemes.iter().flat_map(|schemes| schemes.iter()).filter(|scheme| !scheme.is_empty());
        check_words(schemes.chain(&written.cookie).chain(&written.subprotocol), written.place, problems);
        if self.locations("", issuer).is_empty() {
            problems.error(written.place, "this leaves no place for a token; give a scheme, a cookie or a query name");
        }
    }

    fn has_claims(&self) -> bool {
        true
    }

    fn preset(&self, issuer: &Issuer) -> &'static Preset {
        issuer.preset
    }
}

async fn authenticate(issuers: &[Arc<Issuer>], presented: Presented<'_>) -> Result<Principal, Rejection> {
    let token = SignedToken::verify(issuers, presented).await?;
    let issuer = token.issuer;
    match token.into_principal(presented.revocations).await {
        (principal, _) if presented.purpose == Purpose::Revocation => Ok(principal),
        (principal, Ok(())) => {
            issuer.warnings.note_accepted(&principal.identity);
            Ok(principal)
        }
        (principal, Err(refusal)) => Err(Rejection::of(principal.identity.label(), refusal)),
    }
}
