//! Finds a request's credential, and its principal: from the cache, or by verifying it.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use http::StatusCode;
use http::request::Parts;
use moka::policy::EvictionPolicy;
use tokio::task::JoinSet;

use super::accounts::Accounts;
use super::cache::{Lookup, TokenCache};
use super::credentials::{self, KINDS};
use super::issuer::{BuildContext, Issuer};
use super::issuer_set::{Found, IssuerSet};
use super::jwt::SignedToken;
use super::location::Location;
use super::oidc::ProviderLogin;
use super::principal::Principal;
use super::source::CredentialSource;
use super::verdict::{Presented, Purpose, Rejection, TokenLimits, Verdict};
use crate::clock::Now;
use crate::config::{self, Limits, Located, Problems};
use crate::identity::Claims;
use crate::policy::Needs;
use crate::refusal::{Refusal, TokenFault};
use crate::revocation::Revocations;

/// How many more cookies are tried after one is refused. Each may cost a signature check.
const MORE_COOKIES: usize = 3;

/// Part of a snapshot, so a reload starts with an empty cache and no entry outlives its settings.
pub struct Authenticator {
    pub issuers: Vec<Arc<Issuer>>,
    pub revocations: Arc<Revocations>,
    pub limits: TokenLimits,
    needs: Arc<Needs>,
    cache: TokenCache,
    /// Makes requests with the same password wait for the first of them, so that it is hashed once.
    password_locks: moka::sync::Cache<u64, Arc<tokio::sync::Mutex<()>>>,
}

/// A credential that was accepted.
pub struct Accepted<'a> {
    pub caller: Arc<Principal>,
    pub source: &'a CredentialSource,
    pub from_cache: bool,
}

pub fn compile_issuer(
    name: &str,
    written: &Located<config::Issuer>,
    context: BuildContext,
    problems: &mut Problems,
) -> Issuer {
    credentials::check(written, problems);
    Issuer::compile(name, written, context, problems)
}

impl Authenticator {
    pub fn new(issuers: Vec<Arc<Issuer>>, revocations: Arc<Revocations>, needs: Needs, limits: &Limits) -> Self {
        Self {
            issuers,
            revocations,
            limits: TokenLimits::new(limits),
            needs: Arc::new(needs),
            cache: TokenCache::new(limits.token_cache),
            password_locks: moka::sync::Cache::builder()
                .max_capacity(1024)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        }
    }

    /// The top-level claims that some rule or header reads.
    pub fn used_claims(&self) -> HashSet<String> {
        self.needs.claim_uses.top_names()
    }

    /// `None` when the request has no credential where these issuers look.
    pub async fn accept<'a>(
        &self,
        issuer_set: &'a IssuerSet,
        request: &Parts,
        client: IpAddr,
        now: Now,
    ) -> Result<Option<Accepted<'a>>, Rejection> {
        let Some((source, token)) = issuer_set.find(request)? else { return Ok(None) };
        match self.accept_token(source, &token, client, now).await {
            Err(rejection) if source.location.is_cookie() => {
                Box::pin(self.accept_any(issuer_set.later_cookies(source, request), rejection, client, now))
                    .await
                    .map(Some)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Like [`Self::accept`] for the cookie of a session alone, given its whole value.
    pub async fn accept_session<'a>(
        &self,
        issuer_set: &'a IssuerSet,
        value: &[u8],
        client: IpAddr,
    ) -> Result<Accepted<'a>, Rejection> {
        self.accept_token(issuer_set.session_source()?, value, client, Now::read()).await
    }

    /// None unless the issuer has a `login` at an OpenID provider.
    pub fn provider_login<'a>(&'a self, issuer: &'a Arc<Issuer>) -> Option<ProviderLogin<'a>> {
        ProviderLogin::of(issuer, &self.needs, &self.revocations)
    }

    async fn accept_token<'a>(
        &self,
        source: &'a CredentialSource,
        token: &[u8],
        client: IpAddr,
        now: Now,
    ) -> Result<Accepted<'a>, Rejection> {
        let (caller, from_cache) = match self.cache.get(self.cache.namespace(source, client), token, now) {
            Lookup::Hit(caller) => (caller, true),
            // Boxed, so that a hit does not carry the state of a miss.
            Lookup::Miss(previous) => (Box::pin(self.verify(source, token, previous, client, now)).await?, false),
        };
        match caller.check(now, &self.revocations) {
            Ok(()) => Ok(Accepted { caller, source, from_cache }),
            Err(refusal) => Err(Rejection::of(caller.identity.label(), refusal)),
        }
    }

    /// A browser sends a stale cookie before a fresh one when their domains or paths differ.
    async fn accept_any<'a>(
        &self,
        cookies: Vec<Found<'a, '_>>,
        first: Rejection,
        client: IpAddr,
        now: Now,
    ) -> Result<Accepted<'a>, Rejection> {
        // A cookie that could not be judged may be good, and another user's.
        let is_bad = |rejection: &Rejection| rejection.refusal.status() == StatusCode::UNAUTHORIZED;
        for (source, token) in cookies.into_iter().take(MORE_COOKIES).filter(|_| is_bad(&first)) {
            match self.accept_token(source, &token, client, now).await {
                Err(rejection) if is_bad(&rejection) && !source.is_impersonation_cookie() => {}
                outcome => return outcome,
            }
        }
        Err(first)
    }

    /// Only credentials that verify are cached, so bad ones cannot push good ones out.
    async fn verify(
        &self,
        source: &CredentialSource,
        token: &[u8],
        mut previous: Option<Arc<Principal>>,
        client: IpAddr,
        now: Now,
    ) -> Result<Arc<Principal>, Rejection> {
        let namespace = self.cache.namespace(source, client);
        let mut _lock = None;
        if source.takes_passwords {
            _lock =
                Some(self.password_locks.get_with(self.cache.hash(namespace, token), Arc::default).lock_owned().await);
            match self.cache.get(namespace, token, Now::read()) {
                Lookup::Hit(caller) => return Ok(caller),
                Lookup::Miss(outdated) => previous = outdated,
            }
        }
        let was_complete = self.revocations.is_complete();
        let presented =
            Presented { previous: previous.as_deref(), ..self.present(token, Purpose::Access, client, now) };
        let caller = Arc::new(source.verify(presented).await?.for_cache(namespace, &self.needs));
        // Until then it is not known whether a revocation is stored under the user's name.
        if was_complete {
            self.cache.insert(caller.clone());
        }
        Ok(caller)
    }

    pub fn present<'a>(&'a self, token: &'a [u8], purpose: Purpose, client: IpAddr, now: Now) -> Presented<'a> {
        Presented {
            token,
            purpose,
            client,
            now,
            previous: None,
            limits: self.limits,
            needs: &self.needs,
            revocations: &self.revocations,
        }
    }

    /// Verifies a credential of any kind that an operator has pasted, with or without its scheme. Nothing is cached.
    pub async fn examine(&self, issuers: &[Arc<Issuer>], text: &str, purpose: Purpose) -> Result<Principal, Rejection> {
        let token = text.split_whitespace().last().unwrap_or_default().as_bytes();
        let presented = self.present(token, purpose, Ipv4Addr::UNSPECIFIED.into(), Now::read());
        let mut reasons = Vec::new();
        for kind in KINDS {
            let issuers: Vec<_> = issuers.iter().filter(|issuer| kind.is_taken_by(&issuer.config)).cloned().collect();
            if issuers.is_empty() {
                continue;
            }
            match kind.verify(&issuers, presented).await {
                Verdict::Accepted(principal) => {
                    let issuer = issuers.iter().find(|issuer| issuer.name == principal.identity.issuer);
                    let locations =
                        issuer.map(|issuer| kind.locations(&issuer.name, &issuer.config)).unwrap_or_default();
                    let taken: Vec<_> = locations.iter().filter_map(Location::scheme).collect();
                    let is_wrong =
                        |scheme: &&str| !taken.is_empty() && !taken.iter().any(|own| own.eq_ignore_ascii_case(scheme));
                    return match text
                        .split_whitespace()
                        .nth_back(1)
                        .filter(|_| purpose == Purpose::Access)
                        .filter(is_wrong)
                    {
                        Some(scheme) => {
                            let cause = format!("this {} goes after {}, not {scheme}", kind.name(), taken.join(" or "));
                            Err(Rejection::of(principal.identity.label(), Refusal::WrongScheme(cause.into())))
                        }
                        None => Ok(*principal),
                    };
                }
                Verdict::Rejected(rejection) => return Err(rejection),
                Verdict::NotMine(reason) => reasons.push((kind.name(), reason)),
            }
        }
        Err(match <[_; 1]>::try_from(reasons) {
            Ok([(_, reason)]) => reason.into(),
            Err(reasons) => {
                let reasons: Vec<_> = reasons.iter().map(|(kind, reason)| format!("{kind}: {reason}")).collect();
                TokenFault::NoKind(reasons.join(" / ")).into()
            }
        })
    }

    /// A sample of the users of an issuer whose credentials are in the cache.
    pub fn some_cached_users(&self, issuer: &str) -> Vec<Box<str>> {
        let callers = self.cache.sample().filter(|caller| *caller.identity.issuer == *issuer);
        callers.filter_map(|caller| caller.identity.user.clone()).collect()
    }

    /// Makes `token` pass wherever `issuer`'s tokens do, as if it had signed `claims`. For policy tests.
    pub fn pretend(&self, issuer_set: &IssuerSet, issuer: &Arc<Issuer>, token: &[u8], claims: &Claims) {
        for source in
            issuer_set.sources.iter().filter(|source| source.claim_issuers().any(|it| Arc::ptr_eq(it, issuer)))
        {
            let caller = SignedToken::assume(issuer, claims.clone(), token);
            self.cache.insert(Arc::new(caller.for_cache(source.id, &self.needs)));
        }
    }

    /// Starts each issuer's background work, on the control runtime.
    pub fn start(&self, tasks: &mut JoinSet<()>) {
        self.issuers.iter().for_each(|issuer| issuer.keys.start());
        self.start_directories();
        tasks.spawn(self.cache.maintain());
    }

    /// Lets users be looked up, on the current runtime.
    pub fn start_directories(&self) {
        self.issuers.iter().filter_map(|issuer| issuer.directory()).for_each(|directory| directory.start());
    }

    /// Judges tokens without their users, for a command that stays offline.
    pub fn skip_directories(&self) {
        self.issuers.iter().flat_map(|issuer| &issuer.accounts).for_each(Accounts::skip);
    }
}
