//! Finds the issuer whose key signed a token, and checks the token's claims.

use std::borrow::Cow;
use std::sync::Arc;

use futures_util::future::join_all;

use super::compact::{HEADER_TIMES, Jwt, NOT_AN_OBJECT};
use super::signed_token::{SignedBy, SignedToken};
use crate::auth::accounts::{Accounts, ActorCheck};
use crate::auth::issuer::Issuer;
use crate::auth::keys::{Key, KeySet};
use crate::auth::own_secrets::OwnSecrets;
use crate::auth::validity::Validity;
use crate::auth::verdict::{Presented, Purpose, Rejection};
use crate::clock::Now;
use crate::identity::{Claims, id_text};
use crate::refusal::{Refusal, TokenFault};
use crate::users::{User, UserHandle};

/// How far one issuer got with a token, least far first. The furthest explains a refusal best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Progress {
    OtherIssuer,
    NoKey,
    BadSignature,
    Undecided,
    Signed,
}

/// Why one issuer does not take a token.
struct Miss {
    progress: Progress,
    rejection: Rejection,
    /// A key that the issuer has not fetched yet may still verify the token.
    may_be_new_key: bool,
}

struct Match<'a> {
    issuer: &'a Issuer,
    signed_by: SignedBy<'a>,
    validity: Validity,
    /// Where they differ from the payload.
    claims: Option<Claims>,
}

impl<'a> SignedToken<'a> {
    /// Takes the first of `issuers` that accepts the token. Its user is not looked at yet.
    pub async fn verify(issuers: &'a [Arc<Issuer>], presented: Presented<'a>) -> Result<Self, Rejection> {
        let jwt = Jwt::parse(presented.token, presented.limits)?;
        let Match { issuer, signed_by, validity, claims } = search(issuers, &jwt, presented).await?;
        let impersonates = issuer.config.endpoints.as_ref().is_some_and(|endpoints| endpoints.impersonate.is_some());
        Ok(Self {
            issuer,
            claims: claims.unwrap_or(jwt.claims),
            token: presented.token,
            signed: jwt.signed.as_bytes(),
            validity,
            signed_by,
            actor_check: if impersonates { ActorCheck::Row } else { ActorCheck::Revocations },
        })
    }
}

async fn search<'a>(
    issuers: &'a [Arc<Issuer>],
    jwt: &Jwt<'_>,
    presented: Presented<'_>,
) -> Result<Match<'a>, Rejection> {
    jwt.algorithm()?;
    // The gateway understands no extension, so `crit` always refuses (RFC 7515, section 4.1.11).
    if jwt.header.contains_key("crit") {
        return Err(TokenFault::Critical.into());
    }
    let mut misses = match try_each(issuers, jwt, presented).await {
        Ok(found) => return Ok(found),
        Err(misses) => misses,
    };
    let is_signed = |misses: &[Miss]| misses.iter().any(|miss| miss.progress == Progress::Signed);
    let outdated: Vec<_> =
        issuers.iter().zip(&misses).filter(|(_, miss)| miss.may_be_new_key).map(|(issuer, _)| issuer).collect();
    if !outdated.is_empty() && !is_signed(&misses) {
        let answered = join_all(outdated.iter().map(|issuer| issuer.keys.refetch(jwt.kid()))).await;
        misses = match try_each(issuers, jwt, Presented { now: Now::read(), ..presented }).await {
            Ok(found) => return Ok(found),
            Err(misses) => misses,
        };
        if let Some(silent) = answered.iter().position(|answered| !answered).filter(|_| !is_signed(&misses)) {
            let cause = format!("the keys of issuer `{}` cannot be fetched", outdated[silent].name);
            return Err(Refusal::Unavailable(cause.into()).into());
        }
    }
    let furthest = misses.into_iter().rev().max_by_key(|miss| miss.progress);
    Err(furthest.map_or(TokenFault::Issuer.into(), |miss| miss.rejection))
}

async fn try_each<'a>(
    issuers: &'a [Arc<Issuer>],
    jwt: &Jwt<'_>,
    presented: Presented<'_>,
) -> Result<Match<'a>, Vec<Miss>> {
    let mut misses = Vec::new();
    for issuer in issuers {
        match try_issuer(issuer, jwt, presented).await {
            Ok(found) => return Ok(found),
            Err(miss) => misses.push(miss),
        }
    }
    Err(misses)
}

async fn try_issuer<'a>(issuer: &'a Issuer, jwt: &Jwt<'_>, presented: Presented<'_>) -> Result<Match<'a>, Miss> {
    let keys = issuer.keys.current();
    if !issuer.rules.accepts_iss(&jwt.claims, keys.as_ref().map_or(&[], |keys| keys.issuer.as_slice())) {
        return Err(Miss::new(Progress::OtherIssuer, TokenFault::Issuer));
    }
    let claims = claims_of(issuer, jwt).map_err(|fault| Miss::new(Progress::OtherIssuer, fault))?;
    if issuer.config.require_kid && jwt.kid().is_none() {
        return Err(Miss::new(Progress::NoKey, TokenFault::MissingKid));
    }
    let signed_by = match issuer.accounts.as_ref().zip(issuer.own_secrets()) {
        Some((accounts, secrets)) => {
            SignedBy::User(signing_user(accounts, secrets, jwt, &claims, presented.token).await?)
        }
        None => SignedBy::Key(issuers_key(issuer, keys, jwt)?),
    };
    let validity = check_claims(issuer, &jwt.header, &claims, presented).map_err(|fault| {
        let user = issuer.user_without_query(&claims).map(|user| issuer.label(&user));
        Miss::new(Progress::Signed, Rejection::of(user, fault))
    })?;
    let claims = matches!(claims, Cow::Owned(_)).then(|| claims.into_owned());
    Ok(Match { issuer, signed_by, validity, claims })
}

fn check_claims(
    issuer: &Issuer,
    header: &Claims,
    claims: &Claims,
    presented: Presented,
) -> Result<Validity, TokenFault> {
    if presented.purpose == Purpose::Login {
        return issuer.rules.check_for_login(claims, presented.now);
    }
    let validity = issuer.rules.check(header, claims)?;
    if presented.purpose != Purpose::Revocation {
        validity.check(presented.now)?;
        issuer.rules.check_use(header, claims)?;
    }
    if presented.purpose == Purpose::Access {
        issuer.rules.check_access(claims, presented.now)?;
    }
    Ok(validity)
}

/// The token's claims, wherever the issuer's library puts them.
fn claims_of<'a>(issuer: &Issuer, jwt: &'a Jwt) -> Result<Cow<'a, Claims>, TokenFault> {
    if !issuer.preset.times_in_header {
        return if jwt.bare.is_some() { Err(NOT_AN_OBJECT) } else { Ok(Cow::Borrowed(&jwt.claims)) };
    }
    let mut claims = jwt.claims.clone();
    if let Some(user) = jwt.bare.as_ref().filter(|bare| id_text(bare).is_some()) {
        issuer.user_claims.set_stated(&mut claims, user.clone());
    }
    for name in HEADER_TIMES {
        claims.shift_remove(name);
        claims.extend(jwt.header.get(name).map(|time| (name.to_owned(), time.clone())));
    }
    Ok(Cow::Owned(claims))
}

/// An unknown user looks like a bad signature, so that a stranger cannot probe for names.
async fn signing_user(
    accounts: &Accounts,
    secrets: &OwnSecrets,
    jwt: &Jwt<'_>,
    claims: &Claims,
    token: &[u8],
) -> Result<UserHandle, Miss> {
    let algorithm = jwt.algorithm().ok().filter(|algorithm| secrets.algorithms.contains(algorithm));
    let algorithm = algorithm.ok_or(Miss::new(Progress::NoKey, TokenFault::Algorithm))?;
    let has_signed = |user: &User| match secrets.key(user) {
        Some(key) if key.verify(algorithm, jwt.signed.as_bytes(), jwt.signature) => Ok(()),
        _ => Err(TokenFault::Signature.into()),
    };
    match accounts.find(claims, token, has_signed).await {
        Ok(Some(owner)) => Ok(owner),
        Err(refusal @ Refusal::Unavailable(_)) => Err(Miss::new(Progress::Undecided, refusal)),
        _ => Err(Miss::new(Progress::BadSignature, TokenFault::Signature)),
    }
}

fn issuers_key(issuer: &Issuer, keys: Option<Arc<KeySet>>, jwt: &Jwt) -> Result<Arc<Key>, Miss> {
    let keys = keys.ok_or(Miss { may_be_new_key: true, ..Miss::new(Progress::NoKey, TokenFault::UnknownKid) })?;
    signing_key(&keys, jwt).map_err(|(progress, fault)| {
        let is_known = |kid| keys.keys.iter().any(|key| key.kid() == Some(kid));
        let may_be_new_key = issuer.keys.is_published() && !jwt.kid().map_or(fault == TokenFault::Algorithm, is_known);
        Miss { may_be_new_key, ..Miss::new(progress, fault) }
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
    let iss = jwt.claims.get("iss").and_then(|iss| iss.as_str());
    let mut entitled = fitting.filter(|key| key.signs_for(iss)).peekable();
    entitled.peek().ok_or((Progress::NoKey, TokenFault::KeyIssuer))?;
    let signer = entitled.find(|key| key.verify(algorithm, jwt.signed.as_bytes(), jwt.signature));
    let signer = signer.ok_or((Progress::BadSignature, TokenFault::Signature))?;
    match iss.zip(jwt.claims.get("tid").and_then(|tid| tid.as_str())) {
        Some((iss, tid)) if signer.sees_two_tenants(iss, tid) => Err((Progress::Signed, TokenFault::Tenant)),
        _ => Ok(signer.clone()),
    }
}

impl Miss {
    fn new(progress: Progress, rejection: impl Into<Rejection>) -> Self {
        Self { progress, rejection: rejection.into(), may_be_new_key: false }
    }
}
