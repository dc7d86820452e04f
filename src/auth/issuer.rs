//! An issuer: its keys, its users, and what it demands of a token.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use super::accounts::Accounts;
use super::claim_rules::ClaimRules;
use super::keys::KeyRing;
use super::own_secrets::OwnSecrets;
use super::principal::Principal;
use super::provider_client::ProviderClient;
use super::session::{IssuerSessions, Sessions};
use super::user_claims::UserClaims;
use super::validity::Validity;
use super::verdict::Presented;
use super::warnings::Warnings;
use crate::config::{self, Limits, Located, Problems};
use crate::identity::{ClaimPath, Claims, Identity, UserLabel, scopes_in};
use crate::preset::Preset;
use crate::refusal::Refusal;
use crate::revocation::{Revocations, Subject, UserRole};
use crate::users::{Directory, User, UserHandle};

pub struct Issuer {
    pub name: Arc<str>,
    /// Its section of the file.
    pub config: config::Issuer,
    pub keys: Arc<KeyRing>,
    pub preset: &'static Preset,
    pub rules: ClaimRules,
    pub user_claims: UserClaims,
    /// Only with `login`.
    pub sessions: Option<IssuerSessions>,
    pub provider_client: Option<ProviderClient>,
    pub(super) scope_claims: Vec<ClaimPath>,
    pub(super) accounts: Option<Accounts>,
    pub(super) warnings: Warnings,
}

/// What compiling an issuer needs besides its own section.
#[derive(Clone, Copy)]
pub struct BuildContext<'a> {
    /// Where relative paths start.
    pub directory: &'a Path,
    pub limits: &'a Limits,
    /// The top-level claims that some rule or header reads.
    pub used_claims: &'a HashSet<String>,
    pub sessions: Option<&'a Arc<Sessions>>,
    /// The issuers of the configuration that this one replaces.
    pub previous: &'a [Arc<Issuer>],
}

impl Issuer {
    pub(super) fn compile(
        name: &str,
        written: &Located<config::Issuer>,
        context: BuildContext,
        problems: &mut Problems,
    ) -> Self {
        let previous = context.previous.iter().find(|issuer| *issuer.name == *name);
        let (old_keys, old_accounts) = (previous.map(|old| &old.keys), previous.and_then(|old| old.accounts.as_ref()));
        let preset = written.preset();
        let rules = ClaimRules::compile(written, problems);
        if let Some(salt) = written.salt.as_ref().filter(|_| preset.salted_key.is_none()) {
            problems.error(salt.place, "`salt` has no effect without `preset: itsdangerous`");
        }
        let meaning = |issuer: &config::Issuer| {
            issuer.users.as_ref().map(|users| (users.table.clone(), users.columns.id.clone()))
        };
        if let Some(users) = written
            .users
            .as_ref()
            .filter(|_| previous.and_then(|old| meaning(&old.config)).is_some_and(|old| Some(old) != meaning(written)))
        {
            problems.warn(users.place, "`table` or `columns.id` has changed; tokens and revocations keep their old ids, which may now be other users'");
        }
        let scope_claims = written.scope_claim.as_deref().map_or(vec!["scope", "scp"], |claim| vec![claim]);
        let scope_claims: Vec<_> = scope_claims.into_iter().map(ClaimPath::new).collect();
        let mut claims = context.used_claims.clone();
        claims.extend(scope_claims.iter().map(|path| path.top().to_owned()));
        Self {
            name: name.into(),
            config: written.value.clone(),
            accounts: Accounts::compile(name, written, claims, context.directory, old_accounts, problems),
            keys: KeyRing::load(name, written, context.directory, context.limits, old_keys, problems),
            sessions: written
                .login
                .as_ref()
                .and(context.sessions)
                .map(|shared| IssuerSessions::new(name, written, shared.clone())),
            provider_client: ProviderClient::compile(written, problems),
            preset,
            rules,
            user_claims: UserClaims::new(written),
            scope_claims,
            warnings: Warnings::new(written),
        }
    }

    pub fn directory(&self) -> Option<&Arc<Directory>> {
        self.accounts.as_ref().map(|accounts| &accounts.directory)
    }

    pub(super) fn own_secrets(&self) -> Option<&OwnSecrets> {
        self.accounts.as_ref()?.own_secrets.as_ref()
    }

    pub fn label(&self, user: &str) -> UserLabel {
        UserLabel { issuer: self.name.clone(), user: user.into() }
    }

    /// The user whom a genuine token names, as far as that can be told without a query.
    pub(super) fn user_without_query(&self, claims: &Claims) -> Option<Box<str>> {
        match self.accounts.as_ref().filter(|accounts| !accounts.is_skipped()) {
            Some(accounts) => accounts.user_without_query(claims),
            None => self.user_claims.stated(claims).map(Box::from),
        }
    }

    /// The claims from the user's `row` replace those of the token.
    pub(super) fn identify(&self, user: Option<Box<str>>, mut claims: Claims, row: Option<&User>) -> Identity {
        claims.extend(row.into_iter().flat_map(|row| row.claims().clone()));
        let scopes = scopes_in(self.scope_claims.iter().find_map(|path| path.find(&claims)));
        Identity::new(self.name.clone(), user, scopes, claims)
    }

    /// The user's id, and any other text that one of their revocations is stored under.
    pub async fn revocation_names(&self, user: &User, revocations: &Revocations) -> Result<Vec<Box<str>>, Refusal> {
        match &self.accounts {
            Some(accounts) => accounts.revocation_names(user, revocations).await,
            None => Ok(vec![user.id.clone()]),
        }
    }

    /// Puts `subject` under every cut-off and `disable` of `user`.
    pub async fn add_user(
        &self,
        subject: &mut Subject,
        user: &User,
        role: UserRole,
        revocations: &Revocations,
    ) -> Result<(), Refusal> {
        self.revocation_names(user, revocations).await?.iter().for_each(|name| subject.add_user(name, role));
        Ok(())
    }

    /// Neither the app nor the admin API has disabled the user, or revoked `login`, which they log in with.
    pub async fn may_log_in(
        &self,
        user: &User,
        mut login: Subject,
        revocations: &Revocations,
    ) -> Result<bool, Refusal> {
        self.add_user(&mut login, user, UserRole::Owner, revocations).await?;
        match revocations.check(&login) {
            Err(refusal @ Refusal::Unavailable(_)) => Err(refusal),
            outcome => Ok(user.is_active && outcome.is_ok()),
        }
    }

    /// For a credential that has no claims of its own, such as a key or a password.
    pub(super) async fn principal_of(
        &self,
        row: UserHandle,
        mut subject: Subject,
        presented: Presented<'_>,
    ) -> Result<Principal, Refusal> {
        let user = row.user();
        self.add_user(&mut subject, user, UserRole::Owner, presented.revocations).await?;
        let named = |(claim, field): (&str, _)| Some((claim.to_owned(), user.field(field)?));
        let claims = [("user_id", "id"), ("username", "username")].into_iter().filter_map(named).collect();
        let identity = self.identify(Some(user.id.clone()), claims, Some(user));
        Ok(Principal { user: Some(row), ..Principal::new(identity, Validity::ALWAYS, subject, presented.token) })
    }
}
