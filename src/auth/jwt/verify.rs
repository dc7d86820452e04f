//! The slow path: finds the issuer whose key signed a token.

use std::borrow::Cow;
use std::sync::Arc;

use futures_util::future::join_all;

use super::compact::{Jwt, TokenLimits};
use crate::auth::accounts::{Accounts, OwnSecrets};
use crate::auth::issuer::Issuer;
use crate::auth::keys::{Key, KeySet};
use crate::auth::validity::Validity;
use crate::auth::verified::Verified;
use crate::clock::Now;
use crate::identity::Claims;
use crate::refusal::{Refusal, TokenFault};
use crate::users::{User, UserHandle};

/// What a token is checked for.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Access,
    Inspection,
    Revocation,
}

/// How far one issuer got with a token, least far first. The furthest explains a refusal best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Progress {
    OtherIssuer,
    NoKey,
    BadSignature,
    Undecided,
    Signed,
}

struct Rejection {
    progress: Progress,
    refusal: Refusal,
    /// A key that the issuer has not fetched yet may still verify the token.
    may_be_new_key: bool,
}

struct Found<'a> {
    issuer: &'a Arc<Issuer>,
    key: Option<Arc<Key>>,
    validity: Validity,
    /// Where they differ from the payload.
    claims: Option<Claims>,
    /// The record whose secret verified the token.
    owner: Option<UserHandle>,
}

/// Accepts an access token of an active user.
pub async fn verify(issuers: &[Arc<Issuer>], token: &[u8], limits: TokenLimits, now: Now) -> Result<Verified, Refusal> {
    let jwt = Jwt::parse(token, limits)?;
    let Found { issuer, key, validity, claims, owner } = search(issuers, &jwt, token, Purpose::Access, now).await?;
    let claims = claims.unwrap_or(jwt.claims);
    issuer.check_names_user(&claims)?;
    let account = match issuer.accounts.as_ref().filter(|accounts| !accounts.is_skipped()) {
        Some(accounts) => Some(accounts.admit(&claims, token, owner).await?),
        None => None,
    };
    Ok(Verified::new(issuer.clone(), claims, jwt.signed.as_bytes(), validity, key, account))
}

/// Accepts a token of any type, without asking after its user.
pub async fn inspect(issuer: &Arc<Issuer>, token: &[u8], limits: TokenLimits, now: Now) -> Result<Verified, Refusal> {
    examine(issuer, token, limits, Purpose::Inspection, now).await
}

/// Accepts any token that the issuer signed, whatever the time: its login may outlive it.
pub async fn recognise(issuer: &Arc<Issuer>, token: &[u8], limits: TokenLimits) -> Result<Verified, Refusal> {
    examine(issuer, token, limits, Purpose::Revocation, Now::read()).await
}

async fn examine(
    issuer: &Arc<Issuer>,
    token: &[u8],
    limits: TokenLimits,
    purpose: Purpose,
    now: Now,
) -> Result<Verified, Refusal> {
    let jwt = Jwt::parse(token, limits)?;
    let found = search(std::slice::from_ref(issuer), &jwt, token, purpose, now).await?;
    let claims = found.claims.unwrap_or(jwt.claims);
    Ok(Verified::new(issuer.clone(), claims, jwt.signed.as_bytes(), found.validity, found.key, None))
}

async fn search<'a>(
    issuers: &'a [Arc<Issuer>],
    jwt: &Jwt<'_>,
    token: &[u8],
    purpose: Purpose,
    now: Now,
) -> Result<Found<'a>, Refusal> {
    jwt.algorithm()?;
    // No extension is understood, so any that must be is one too many (RFC 7515, section 4.1.11).
    if jwt.header.contains_key("crit") {
        return Err(TokenFault::Critical.into());
    }
    let mut rejections = match try_each(issuers, jwt, token, purpose, now).await {
        Ok(found) => return Ok(found),
        Err(rejections) => rejections,
    };
    let is_signed =
        |rejections: &[Rejection]| rejections.iter().any(|rejection| rejection.progress == Progress::Signed);
    let behind: Vec<_> = issuers
        .iter()
        .zip(&rejections)
        .filter(|(_, rejection)| rejection.may_be_new_key)
        .map(|(issuer, _)| issuer)
        .collect();
    if !behind.is_empty() && !is_signed(&rejections) {
        let answered = join_all(behind.iter().map(|issuer| issuer.keys.refetch(jwt.kid()))).await;
        rejections = match try_each(issuers, jwt, token, purpose, Now::read()).await {
            Ok(found) => return Ok(found),
            Err(rejections) => rejections,
        };
        if let Some(silent) = answered.iter().position(|answered| !answered).filter(|_| !is_signed(&rejections)) {
            return Err(Refusal::Unavailable(
                format!("the keys of issuer `{}` cannot be fetched", behind[silent].name).into(),
            ));
        }
    }
    let furthest = rejections.into_iter().rev().max_by_key(|rejection| rejection.progress);
    Err(furthest.map_or(TokenFault::Issuer.into(), |rejection| rejection.refusal))
}

async fn try_each<'a>(
    issuers: &'a [Arc<Issuer>],
    jwt: &Jwt<'_>,
    token: &[u8],
    purpose: Purpose,
    now: Now,
) -> Result<Found<'a>, Vec<Rejection>> {
    let mut rejections = Vec::new();
    for issuer in issuers {
        match try_issuer(issuer, jwt, token, purpose, now).await {
            Ok(found) => return Ok(found),
            Err(rejection) => rejections.push(rejection),
        }
    }
    Err(rejections)
}

async fn try_issuer<'a>(
    issuer: &'a Arc<Issuer>,
    jwt: &Jwt<'_>,
    token: &[u8],
    purpose: Purpose,
    now: Now,
) -> Result<Found<'a>, Rejection> {
    let keys = issuer.keys.current();
    if !issuer.may_have_issued(jwt, keys.as_deref()) {
        return Err(Rejection::new(Progress::OtherIssuer, TokenFault::Issuer));
    }
    let claims = issuer.claims_of(jwt).map_err(|fault| Rejection::new(Progress::OtherIssuer, fault))?;
    if issuer.requires_kid && jwt.kid().is_none() {
        return Err(Rejection::new(Progress::NoKey, TokenFault::MissingKid));
    }
    let (key, owner) = match issuer.accounts.as_ref().zip(issuer.own_secrets()) {
        Some((accounts, secrets)) => (None, Some(signing_user(accounts, secrets, jwt, &claims, token).await?)),
        None => (Some(issuers_key(issuer, keys, jwt)?), None),
    };
    let signed = |fault| Rejection::new(Progress::Signed, fault);
    let validity = issuer.check(&jwt.header, &claims).map_err(signed)?;
    if purpose != Purpose::Revocation {
        validity.check(now).and_then(|()| issuer.check_habits(&claims)).map_err(signed)?;
    }
    if purpose == Purpose::Access {
        issuer.check_access(&claims, now).map_err(signed)?;
    }
    let claims = matches!(claims, Cow::Owned(_)).then(|| claims.into_owned());
    Ok(Found { issuer, key, validity, claims, owner })
}

/// An unknown user looks like a bad signature, so that a stranger cannot probe for names.
async fn signing_user(
    accounts: &Accounts,
    secrets: &OwnSecrets,
    jwt: &Jwt<'_>,
    claims: &Claims,
    token: &[u8],
) -> Result<UserHandle, Rejection> {
    let algorithm = jwt.algorithm().ok().filter(|algorithm| secrets.algorithms.contains(algorithm));
    let algorithm = algorithm.ok_or(Rejection::new(Progress::NoKey, TokenFault::Algorithm))?;
    let has_signed = |user: &User| match secrets.key(user) {
        Some(key) if key.verify(algorithm, jwt.signed.as_bytes(), jwt.signature) => Ok(()),
        _ => Err(TokenFault::Signature.into()),
    };
    match accounts.find(claims, token, has_signed).await {
        Ok(Some(owner)) => Ok(owner),
        Err(refusal @ Refusal::Unavailable(_)) => Err(Rejection::new(Progress::Undecided, refusal)),
        _ => Err(Rejection::new(Progress::BadSignature, TokenFault::Signature)),
    }
}

fn issuers_key(issuer: &Issuer, keys: Option<Arc<KeySet>>, jwt: &Jwt) -> Result<Arc<Key>, Rejection> {
    let keys =
        keys.ok_or(Rejection { may_be_new_key: true, ..Rejection::new(Progress::NoKey, TokenFault::UnknownKid) })?;
    signing_key(&keys, jwt).map_err(|(progress, fault)| {
        let is_known = |kid| keys.keys.iter().any(|key| key.kid() == Some(kid));
        let may_be_new_key = issuer.keys_rotate && !jwt.kid().map_or(fault == TokenFault::Algorithm, is_known);
        Rejection { may_be_new_key, ..Rejection::new(progress, fault) }
    })
}

/// The key decides which algorithms it takes, so a public key is never used as an HMAC secret.
fn signing_key(keys: &KeySet, jwt: &Jwt) -> Result<Arc<Key>, (Progress, TokenFault)> {
    let algorithm = jwt.algorithm().map_err(|fault| (Progress::NoKey, fault))?;
    let has_the_kid = |key: &&Arc<Key>| key.kid().zip(jwt.kid()).is_none_or(|(own, named)| own == named);
    let mut named = keys.keys.iter().filter(has_the_kid).peekable();
    named.peek().ok_or((Progress::NoKey, TokenFault::UnknownKid))?;
    let mut fitting = named.filter(|key| key.takes(algorithm)).peekable();
    fitting.peek().ok_or((Progress::NoKey, TokenFault::Algorithm))?;
    let signer = fitting.find(|key| key.verify(algorithm, jwt.signed.as_bytes(), jwt.signature));
    signer.cloned().ok_or((Progress::BadSignature, TokenFault::Signature))
}

impl Rejection {
    fn new(progress: Progress, refusal: impl Into<Refusal>) -> Self {
        Self { progress, refusal: refusal.into(), may_be_new_key: false }
    }
}
