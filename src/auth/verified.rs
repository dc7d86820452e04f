//! Credentials that hold, and what is left to ask of them.

use std::sync::Arc;

use serde_json::Value;

use super::accounts::Account;
use super::issuer::Issuer;
use super::keys::Key;
use super::validity::Validity;
use crate::identity::{Claims, Identity};
use crate::refusal::Refusal;
use crate::revocation::{Revocations, Subject};
use crate::users::{User, UserHandle};

/// Whether they are revoked has not been asked.
pub struct Verified {
    pub issuer: Arc<Issuer>,
    pub identity: Identity,
    pub validity: Validity,
    pub subject: Subject,
    pub(super) key: Option<Arc<Key>>,
    pub(super) account: Option<Account>,
}

impl Verified {
    pub(super) fn new(
        issuer: Arc<Issuer>,
        claims: Claims,
        signed: &[u8],
        validity: Validity,
        key: Option<Arc<Key>>,
        account: Option<Account>,
    ) -> Self {
        let identity = issuer.identify(claims, account.as_ref().map(|account| &**account.handle.user()));
        let expires = identity.claims.get("exp").and_then(Value::as_f64);
        let subject = Subject::new(
            &issuer.name,
            identity.user.as_deref(),
            &identity.claims,
            signed,
            expires,
            issuer.max_lifetime,
        );
        Self { issuer, identity, validity, subject, key, account }
    }

    /// For an API key or a password, which have no claims of their own. `issued` is as for [`Subject::of_user`].
    pub(super) fn of_user(issuer: Arc<Issuer>, handle: UserHandle, issued: Option<f64>) -> Self {
        let user = handle.user();
        let named = |(claim, field): (&str, _)| Some((claim.to_owned(), user.field(field)?.clone()));
        let claims = [("user_id", "id"), ("username", "username")].into_iter().filter_map(named).collect();
        Self {
            identity: issuer.identify(claims, Some(user)),
            validity: Validity::ALWAYS,
            subject: Subject::of_user(&issuer.name, &user.id, issued),
            key: None,
            account: Some(Account { handle, blacklist_check: None }),
            issuer,
        }
    }

    pub(super) fn assumed(issuer: Arc<Issuer>, claims: Claims) -> Self {
        Self::new(issuer, claims, b"", Validity::ALWAYS, None, None)
    }

    /// Asks the gateway's revocations and the library's blacklist.
    pub async fn check_revoked(&self, token: &[u8], revocations: &Revocations) -> Result<(), Refusal> {
        revocations.check(&self.subject)?;
        match &self.issuer.directory {
            Some(directory) if directory.is_blacklisted(token, &self.identity.claims).await? => Err(Refusal::Revoked),
            _ => Ok(()),
        }
    }

    /// The token's user, who must be active. None where the issuer has no directory.
    pub async fn user(&self) -> Result<Option<Arc<User>>, Refusal> {
        let claims = &self.identity.claims;
        self.issuer.check_names_user(claims)?;
        let Some(accounts) = &self.issuer.accounts else { return Ok(None) };
        let token = Value::from(claims.clone()).to_string();
        Ok(Some(accounts.admit(claims, token.as_bytes(), None).await?.handle.user().clone()))
    }
}
