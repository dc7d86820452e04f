//! From a token whose signature and claims hold to its principal.

use std::sync::Arc;

use serde_json::Value;

use crate::auth::accounts::{Accounts, ActorCheck};
use crate::auth::issuer::Issuer;
use crate::auth::keys::Key;
use crate::auth::principal::{Principal, Proof};
use crate::auth::session::Session;
use crate::auth::validity::Validity;
use crate::identity::{Claims, id_text};
use crate::preset::{REFRESH_TYPE, TYPE_CLAIM};
use crate::refusal::{Refusal, TokenFault};
use crate::revocation::{Lifetimes, Revocations, Subject, UserRole};
use crate::users::{By, UserHandle};

/// Names whoever is acting as the token's user (RFC 8693, section 4.1).
pub const ACTOR: &str = "act";

pub struct SignedToken<'a> {
    pub issuer: &'a Issuer,
    pub claims: Claims,
    pub(super) token: &'a [u8],
    /// `header.payload`.
    pub(super) signed: &'a [u8],
    pub(super) validity: Validity,
    pub(super) signed_by: SignedBy<'a>,
    pub(super) actor_check: ActorCheck,
}

pub(super) enum SignedBy<'a> {
    Key(Arc<Key>),
    /// The secret in this row.
    User(UserHandle),
    /// The provider of this session, whose cookie holds the claims.
    Session(&'a Session),
    /// A made-up token of `explain` or `test`.
    Nobody,
}

impl Proof for Key {
    fn check_unchanged(&self) -> Result<(), Refusal> {
        if self.is_retired() { Err(TokenFault::UnknownKid.into()) } else { Ok(()) }
    }
}

impl<'a> SignedToken<'a> {
    /// The principal that `token` would give if `issuer` had signed `claims`. No row is read.
    pub fn assume(issuer: &'a Issuer, claims: Claims, token: &'a [u8]) -> Principal {
        let (validity, signed_by) = (Validity::ALWAYS, SignedBy::Nobody);
        Self { issuer, claims, token, signed: token, validity, signed_by, actor_check: ActorCheck::Revocations }
            .without_rows()
    }

    /// The claims that a session has kept of its ID token.
    pub(in crate::auth) fn of_session(
        issuer: &'a Issuer,
        session: &'a Session,
        claims: Claims,
        token: &'a [u8],
    ) -> Self {
        let (validity, signed_by) = (Validity::ALWAYS, SignedBy::Session(session));
        Self { issuer, claims, token, signed: token, validity, signed_by, actor_check: ActorCheck::Revocations }
    }

    /// An impersonation is renewed only for actors who could begin one now.
    pub fn for_renewal(self) -> Self {
        Self { actor_check: ActorCheck::FreshRow, ..self }
    }

    /// The principal, and whether its user may use it. One that is refused still tells whom to log and what to revoke.
    pub async fn into_principal(self, revocations: &Revocations) -> (Principal, Result<(), Refusal>) {
        let issuer = self.issuer;
        let names_user = issuer.user_claims.check(&self.claims).map_err(Refusal::from);
        let accounts = issuer.accounts.as_ref().filter(|accounts| !accounts.is_skipped());
        let Some(accounts) = accounts else { return (self.without_rows(), names_user) };

        let (row, mut standing) = match (&self.signed_by, issuer.user_claims.stated(&self.claims)) {
            (SignedBy::User(signer), _) => accounts.owner(&self.claims, self.token, Some(signer.clone())).await,
            (_, Some(_)) if names_user.is_ok() => accounts.owner(&self.claims, self.token, None).await,
            _ => (None, names_user),
        };
        let user = row.as_ref().map(|row| row.user().id.clone()).or_else(|| accounts.user_without_query(&self.claims));
        let mut subject = self.subject(user.as_deref());
        match (&row, &user) {
            (Some(row), _) => {
                standing = standing.and(issuer.add_user(&mut subject, row.user(), UserRole::Owner, revocations).await)
            }
            (None, Some(user)) => subject.add_user(user, UserRole::Owner),
            (None, None) => {}
        }
        let (actors, actors_standing) = match self.add_actors(accounts, &mut subject, revocations).await {
            Ok(actors) => (actors, Ok(())),
            Err(refusal) => (Box::default(), Err(refusal)),
        };
        let blacklist = accounts.directory.blacklist_check_for(self.token, &self.claims).map(Box::new);
        // Without a row, nothing has waited for the list yet.
        if blacklist.is_some() && row.is_none() {
            standing = accounts.directory.await_blacklist().await.and(standing);
        }
        (Principal { actors, blacklist, ..self.principal(user, row, subject) }, standing.and(actors_standing))
    }

    fn without_rows(self) -> Principal {
        let user = self.issuer.user_claims.stated(&self.claims);
        let mut subject = self.subject(user);
        user.into_iter().for_each(|user| subject.add_user(user, UserRole::Owner));
        self.actor_ids().flatten().for_each(|actor| subject.add_user(actor, UserRole::Actor));
        let user = user.map(Box::from);
        self.principal(user, None, subject)
    }

    fn principal(self, user: Option<Box<str>>, row: Option<UserHandle>, subject: Subject) -> Principal {
        let identity = self.issuer.identify(user, self.claims, row.as_ref().map(|row| &**row.user()));
        let proof = match self.signed_by {
            SignedBy::Key(key) if self.issuer.keys.is_published() => Some(key as Arc<dyn Proof>),
            _ => None,
        };
        Principal { user: row, proof, ..Principal::new(identity, self.validity, subject, self.token) }
    }

    fn subject(&self, user: Option<&str>) -> Subject {
        let Issuer { name, rules, config, .. } = self.issuer;
        if let SignedBy::Session(session) = self.signed_by {
            return session.subject(name, user);
        }
        // `max_lifetime` does not bound a refresh token, so it tells nothing of its age.
        let is_refresh = self.claims.get(TYPE_CLAIM).is_some_and(|stated| stated == REFRESH_TYPE);
        let lifetimes =
            Lifetimes { token: rules.max_lifetime.filter(|_| !is_refresh), renewal: config.renewal_limits() };
        Subject::of_jwt(name, user, &self.claims, self.signed, lifetimes)
    }

    /// Puts `subject` under the actors' revocations, and returns the rows that were checked.
    async fn add_actors(
        &self,
        accounts: &Accounts,
        subject: &mut Subject,
        revocations: &Revocations,
    ) -> Result<Box<[UserHandle]>, Refusal> {
        let mut rows = Vec::new();
        for id in self.actor_ids() {
            if self.actor_check != ActorCheck::Revocations {
                let row = accounts.actor(id.ok_or(Refusal::ActorRevoked)?, self.token, self.actor_check).await?;
                self.issuer.add_user(subject, row.user(), UserRole::Actor, revocations).await?;
                rows.push(row);
            } else if let Some(id) = id {
                subject.add_user(accounts.directory.canonical(By::Id, id).as_deref().unwrap_or(id), UserRole::Actor);
            }
        }
        Ok(rows.into())
    }

    /// The present actor first. None for one without a `sub`.
    fn actor_ids(&self) -> impl Iterator<Item = Option<&str>> {
        let acts = std::iter::successors(self.claims.get(ACTOR), |act| act.get(ACTOR));
        acts.filter(|act| !Value::is_null(act)).map(|act| act.get("sub").and_then(id_text))
    }
}
