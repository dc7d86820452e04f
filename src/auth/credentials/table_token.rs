//! Opaque keys in one of the app's tables, such as those of Django REST framework's `TokenAuthentication`.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::header::AUTHORIZATION;

use super::kind::{CredentialKind, check_words, one_word};
use crate::auth::issuer::Issuer;
use crate::auth::jwt::Jwt;
use crate::auth::location::Location;
use crate::auth::verdict::{Presented, Purpose, Rejection, Verdict};
use crate::config::users::ApiTokenTable;
use crate::config::{self, Problems};
use crate::refusal::{KeyFault, Refusal};
use crate::revocation::Subject;
use crate::users::{By, User};

pub struct TableToken;

impl CredentialKind for TableToken {
    fn name(&self) -> &'static str {
        "API key"
    }

    fn is_taken_by(&self, issuer: &config::Issuer) -> bool {
        table(issuer).is_some()
    }

    fn locations(&self, _: &str, issuer: &config::Issuer) -> Vec<Location> {
        let Some(table) = table(issuer) else { return Vec::new() };
        let header = Location::Header { name: AUTHORIZATION, scheme: table.scheme.clone() };
        [header].into_iter().chain(table.query.clone().map(Location::Query)).collect()
    }

    fn verify<'a>(&self, issuers: &'a [Arc<Issuer>], presented: Presented<'a>) -> BoxFuture<'a, Verdict> {
        Box::pin(async move {
            let key = one_word(presented.token, KeyFault::Empty, KeyFault::HasSpaces);
            let key = match key.and_then(|key| str::from_utf8(key).map_err(|_| KeyFault::NotText)) {
                Ok(key) => key,
                Err(fault) => return Verdict::NotMine(fault.into()),
            };
            let mut verdict = Verdict::NotMine(
                if Jwt::parse(presented.token, presented.limits).is_ok() { KeyFault::IsJwt } else { KeyFault::Unknown }
                    .into(),
            );
            for issuer in issuers {
                match look_up(issuer, key, presented).await {
                    Some(accepted @ Verdict::Accepted(_)) => return accepted,
                    Some(rejected) => verdict = rejected,
                    None => {}
                }
            }
            verdict
        })
    }

    fn check(&self, issuer: &config::Issuer, problems: &mut Problems) {
        let schemes = table(issuer).map(|table| &table.scheme).filter(|scheme| !scheme.is_empty());
        check_words(schemes.into_iter(), issuer.users.as_ref().map(|users| users.place).unwrap_or_default(), problems);
    }
}

fn table(issuer: &config::Issuer) -> Option<&ApiTokenTable> {
    issuer.users.as_ref()?.api_tokens.0.as_ref()
}

/// None if this issuer's table lacks the key.
async fn look_up(issuer: &Issuer, key: &str, presented: Presented<'_>) -> Option<Verdict> {
    let directory = issuer.directory()?;
    let is_active = |user: &User| match user.is_active || presented.purpose == Purpose::Revocation {
        true => Ok(()),
        false => Err(Refusal::from(KeyFault::Inactive)),
    };
    let row = match directory.find_and_check(By::ApiKey, key, presented.token, is_active).await {
        Ok(row) => row?,
        Err(refusal) => {
            let owner = directory.peek(By::ApiKey, key).map(|user| issuer.label(&user.id));
            return Some(Verdict::Rejected(Rejection::of(owner, refusal)));
        }
    };
    // A UUID has several spellings, and revoking one must cover them all.
    let secret = format!("key {}", directory.canonical(By::ApiKey, key)?);
    let created = row.user().key_created.map(|seconds| seconds as f64);
    let subject = Subject::of_secret(&issuer.name, &row.user().id, secret.as_bytes(), created);
    Some(issuer.principal_of(row, subject, presented).await.map_err(Rejection::from).into())
}
