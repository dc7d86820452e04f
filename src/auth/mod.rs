//! Authenticate: who is calling?

mod accounts;
mod cache;
mod issuer;
mod issuer_set;
mod jwt;
pub mod keys;
mod local_cache;
mod location;
mod opaque;
mod principal;
mod settings;
mod validity;
mod verified;

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use moka::policy::EvictionPolicy;
use tokio::task::JoinSet;

use accounts::Accounts;
use cache::{Lookup, TokenCache};
pub use issuer::{BuildContext, Issuer};
pub use issuer_set::{CredentialSource, IssuerSet, IssuerSets};
pub use jwt::{Jwt, TokenLimits, inspect, recognise, verify};
pub use location::{Credential, Location, remove_query};
pub use principal::Principal;
pub use verified::Verified;

use crate::clock::Now;
use crate::config::Limits;
use crate::identity::Claims;
use crate::policy::Needs;
use crate::refusal::Refusal;
use crate::revocation::Revocations;

/// Part of a snapshot, so a reload starts with an empty cache and no entry outlives its settings.
pub struct Authenticator {
    pub issuers: Vec<Arc<Issuer>>,
    pub revocations: Arc<Revocations>,
    pub limits: TokenLimits,
    needs: Needs,
    cache: TokenCache,
    /// Makes requests with the same password wait for the first of them.
    password_turns: moka::sync::Cache<u64, Arc<tokio::sync::Mutex<()>>>,
}

/// Credentials that were accepted.
pub struct Accepted<'a> {
    pub caller: Arc<Principal>,
    pub location: &'a Location,
    pub from_cache: bool,
}

impl Accepted<'_> {
    /// Whether a browser attaches this credential by itself, whichever site's page makes the request.
    pub fn is_ambient(&self) -> bool {
        matches!(self.location, Location::Cookie(_)) || self.caller.login.is_some()
    }
}

impl Authenticator {
    pub fn new(issuers: Vec<Arc<Issuer>>, revocations: Arc<Revocations>, needs: Needs, limits: &Limits) -> Self {
        Self {
            issuers,
            revocations,
            limits: TokenLimits::new(limits),
            needs,
            cache: TokenCache::new(limits.token_cache),
            password_turns: moka::sync::Cache::builder()
                .max_capacity(1024)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        }
    }

    /// `None` when the request has no credentials where the gate looks.
    pub async fn accept<'a>(
        &self,
        issuer_set: &'a IssuerSet,
        request: &Parts,
        client: IpAddr,
        now: Now,
    ) -> Result<Option<Accepted<'a>>, Refusal> {
        let Some((source, token)) = issuer_set.find(request)? else { return Ok(None) };
        let namespace = self.cache.namespace(source, client);
        let (caller, from_cache) = match self.cache.get(namespace, &token, now) {
            Lookup::Hit(caller) => (caller, true),
            // Boxed, so that a hit does not carry the state of a miss.
            Lookup::Miss(_) => (Box::pin(self.admit(source, &token, client, now)).await?, false),
        };
        caller.check(now, &self.revocations)?;
        Ok(Some(Accepted { caller, location: &source.location, from_cache }))
    }

    /// Only credentials that verify are cached, so bad ones cannot push good ones out.
    async fn admit(
        &self,
        source: &CredentialSource,
        token: &[u8],
        client: IpAddr,
        now: Now,
    ) -> Result<Arc<Principal>, Refusal> {
        let verified = match source.credential(token) {
            Credential::Jwt => verify(&source.issuers, token, self.limits, now).await?,
            Credential::ApiKey => opaque::verify_key(&source.key_issuers, token).await?,
            Credential::Password => return self.admit_password(source, token, client).await,
        };
        Ok(self.keep(Principal::new(verified, token, source.id, None, &self.needs)))
    }

    /// A password is hashed once, however many requests bring it and however often the user's record changes.
    async fn admit_password(
        &self,
        source: &CredentialSource,
        token: &[u8],
        client: IpAddr,
    ) -> Result<Arc<Principal>, Refusal> {
        let namespace = self.cache.namespace(source, client);
        let turns = self.password_turns.get_with(self.cache.hash(namespace, token), Arc::default);
        let _turn = turns.lock().await;
        let earlier = match self.cache.get(namespace, token, Now::read()) {
            Lookup::Hit(caller) => return Ok(caller),
            Lookup::Miss(outdated) => outdated.and_then(|caller| caller.login.as_deref().cloned()),
        };
        let resumed = match earlier {
            Some(login) => login.resume(token).await?.map(|verified| (verified, login)),
            None => None,
        };
        let (verified, login) = match resumed {
            Some(resumed) => resumed,
            None => opaque::verify_basic(&source.password_issuers, token, client).await?,
        };
        Ok(self.keep(Principal::new(verified, token, namespace, Some(login), &self.needs)))
    }

    fn keep(&self, caller: Principal) -> Arc<Principal> {
        let caller = Arc::new(caller);
        self.cache.insert(caller.clone());
        caller
    }

    /// Makes `token` pass this gate as if `issuer` had signed `claims`. For policy tests, which have no keys.
    pub fn pretend(&self, issuer_set: &IssuerSet, issuer: &Arc<Issuer>, token: &[u8], claims: &Claims) {
        for source in
            issuer_set.sources.iter().filter(|source| source.issuers.iter().any(|other| Arc::ptr_eq(other, issuer)))
        {
            let verified = Verified::assumed(issuer.clone(), claims.clone());
            self.keep(Principal::new(verified, token, source.id, None, &self.needs));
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
        self.issuers.iter().flat_map(|issuer| &issuer.directory).for_each(|directory| directory.start());
    }

    /// Judges tokens without their users, for a command that stays offline.
    pub fn skip_directories(&self) {
        self.issuers.iter().flat_map(|issuer| &issuer.accounts).for_each(Accounts::skip);
    }
}
