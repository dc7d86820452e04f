//! HTTP Basic (RFC 7617): a name and a password from the app's user table.

use std::net::IpAddr;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::future::BoxFuture;
use http::header::AUTHORIZATION;

use super::kind::{CredentialKind, one_word};
use crate::auth::issuer::Issuer;
use crate::auth::location::Location;
use crate::auth::principal::{Principal, Proof};
use crate::auth::verdict::{Presented, Purpose, Rejection, Verdict};
use crate::clock::Now;
use crate::config;
use crate::refusal::{BasicFault, Refusal};
use crate::revocation::Subject;
use crate::users::{By, Directory, User};

pub struct Basic;

/// A password that was right. It lets a changed user be read again without another hash.
#[derive(Clone)]
struct CheckedPassword {
    issuer: Arc<str>,
    directory: Arc<Directory>,
    name: Box<str>,
    client: IpAddr,
    /// The row that the password was checked against.
    user: Arc<User>,
}

impl CredentialKind for Basic {
    fn name(&self) -> &'static str {
        "Basic"
    }

    fn is_taken_by(&self, issuer: &config::Issuer) -> bool {
        issuer.users.as_ref().is_some_and(|users| users.basic)
    }

    fn locations(&self, _: &str, _: &config::Issuer) -> Vec<Location> {
        vec![Location::Header { name: AUTHORIZATION, scheme: "Basic".to_owned() }]
    }

    fn verify<'a>(&self, issuers: &'a [Arc<Issuer>], presented: Presented<'a>) -> BoxFuture<'a, Verdict> {
        Box::pin(async move {
            match decode(presented.token) {
                Ok((name, password)) => authenticate(issuers, &name, &password, presented).await.into(),
                Err(fault) => Verdict::NotMine(fault.into()),
            }
        })
    }

    fn is_password(&self) -> bool {
        true
    }

    fn challenge(&self, scheme: &str, _: &Refusal) -> String {
        format!("{scheme} realm=\"api\"")
    }
}

impl Proof for CheckedPassword {
    /// A guesser who is throttled must not learn from the cache that a guess was right.
    fn check(&self, now: Now) -> Result<(), Refusal> {
        self.directory.guard().check_known(self.client, &self.name, now.uptime)
    }
}

/// What revokes a user's present password. It goes by the salted hash, so the store learns nothing of the password.
pub fn password_subject(issuer: &str, user: &User) -> Subject {
    let secret = format!("password {} {}", user.id, user.password().unwrap_or_default());
    Subject::of_secret(issuer, &user.id, secret.as_bytes(), Some(f64::INFINITY))
}

async fn authenticate(
    issuers: &[Arc<Issuer>],
    name: &str,
    password: &str,
    presented: Presented<'_>,
) -> Result<Principal, Rejection> {
    if let Some(checked) = presented.previous.and_then(Principal::proof::<CheckedPassword>)
        && let Some(issuer) = issuers.iter().find(|issuer| issuer.name == checked.issuer)
        && let Some(principal) = resume(issuer, checked.clone(), presented).await?
    {
        return Ok(principal);
    }
    let mut rejection = Rejection::from(Refusal::WrongPassword);
    for (issuer, directory) in issuers.iter().filter_map(|issuer| Some((issuer, issuer.directory()?))) {
        match directory.log_in(presented.client, name, password).await {
            Ok(Some(user)) => {
                let owner = issuer.label(&user.id);
                let (directory, client) = (directory.clone(), presented.client);
                let checked =
                    CheckedPassword { issuer: issuer.name.clone(), directory, name: name.into(), client, user };
                match resume(issuer, checked, presented).await? {
                    Some(principal) => return Ok(principal),
                    None => rejection.user = Some(Box::new(owner)),
                }
            }
            Ok(None) => {}
            Err(refusal) => rejection = refusal.into(),
        }
    }
    Err(rejection)
}

/// None once the name or the password has changed, or the user is no longer active.
async fn resume(
    issuer: &Issuer,
    checked: CheckedPassword,
    presented: Presented<'_>,
) -> Result<Option<Principal>, Refusal> {
    let still_fits = |user: &User| {
        let may_enter = user.is_active || presented.purpose == Purpose::Revocation;
        if may_enter && user.has_login_of(&checked.user) { Ok(()) } else { Err(Refusal::WrongPassword) }
    };
    // The cached user may be stale, so allow one re-read for each hash.
    let credential = [presented.token, checked.user.password().unwrap_or_default().as_bytes()].concat();
    let row = match checked.directory.find_and_check(By::Id, &checked.user.id, &credential, still_fits).await {
        Ok(Some(row)) => row,
        Ok(None) | Err(Refusal::WrongPassword) => return Ok(None),
        Err(refusal) => return Err(refusal),
    };
    let subject = password_subject(&issuer.name, row.user());
    let principal = issuer.principal_of(row, subject, presented).await?;
    Ok(Some(Principal { proof: Some(Arc::new(checked)), ..principal }))
}

/// Old clients send Latin-1 (RFC 7617, appendix B.2).
fn decode(encoded: &[u8]) -> Result<(String, String), BasicFault> {
    let encoded = one_word(encoded, BasicFault::Empty, BasicFault::HasSpaces)?;
    let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| BasicFault::NotBase64)?;
    let text =
        String::from_utf8(bytes).unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect());
    let (name, password) = text.split_once(':').ok_or(BasicFault::NotBase64)?;
    Ok((name.to_owned(), password.to_owned()))
}
