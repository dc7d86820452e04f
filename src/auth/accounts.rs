//! Ties an issuer's credentials to the rows of its user table.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;

use super::own_secrets::OwnSecrets;
use super::user_claims::UserClaims;
use crate::config::{self, Problems};
use crate::identity::{Claims, id_text};
use crate::refusal::{Refusal, TokenFault};
use crate::revocation::{Revocations, any_spelling, usual_spelling};
use crate::users::{By, Directory, IdType, Needs, User, UserHandle};

pub struct Accounts {
    pub directory: Arc<Directory>,
    pub own_secrets: Option<OwnSecrets>,
    issuer: Box<str>,
    user_claims: UserClaims,
    password_claim: Option<&'static str>,
    is_skipped: AtomicBool,
}

/// What is asked of the users who impersonate a token's user.
#[derive(Clone, Copy, PartialEq)]
pub enum ActorCheck {
    /// Only that they are not revoked. A provider's actor may be a service, which has no row.
    Revocations,
    /// Also that their row is an active superuser's.
    Row,
    /// The same, as the database has it now.
    FreshRow,
}

impl Accounts {
    pub fn compile(
        name: &str,
        written: &config::Issuer,
        claims: HashSet<String>,
        base: &Path,
        previous: Option<&Self>,
        problems: &mut Problems,
    ) -> Option<Self> {
        let (users, preset) = (written.users.as_ref()?, written.preset());
        let endpoints = written.endpoints.as_deref();
        let needs = Needs {
            claims,
            password: written.has_form_login() || endpoints.is_some_and(|endpoints| endpoints.obtain.is_some()),
            columns: endpoints.iter().flat_map(|endpoints| endpoints.columns()).map(|name| name.value).collect(),
            optional_columns: endpoints.iter().map(|_| "email".to_owned()).collect(),
            blacklist: preset.blacklist.as_ref(),
            renews_tokens: endpoints.is_some_and(|endpoints| endpoints.refresh.is_some()),
            primary_key: preset.username_claim.is_some() && users.columns.username.is_some(),
        };
        if users.revoke_on_password_change && preset.password_claim.is_none() {
            problems.error(users.place, "`revoke_on_password_change` needs a simplejwt preset");
        }
        let user_claims = UserClaims::new(written);
        if user_claims.minted().1 == By::Username && users.columns.username.is_none() {
            problems.warn(
                users.place,
                "tokens name their user by name, but `columns.username` is null; no token will pass",
            );
        }
        Some(Self {
            own_secrets: users.secret_column.as_ref().map(|column| OwnSecrets::new(written, column, problems)),
            issuer: name.into(),
            user_claims,
            password_claim: preset.password_claim.filter(|_| users.revoke_on_password_change),
            is_skipped: AtomicBool::new(false),
            directory: Directory::new(name, users, needs, base, previous.map(|old| &old.directory), problems)?,
        })
    }

    pub fn skip(&self) {
        self.is_skipped.store(true, Relaxed);
    }

    pub fn is_skipped(&self) -> bool {
        self.is_skipped.load(Relaxed)
    }

    /// The row that `claims` name, unless `judge` refuses it.
    pub async fn find(
        &self,
        claims: &Claims,
        token: &[u8],
        judge: impl Fn(&User) -> Result<(), Refusal>,
    ) -> Result<Option<UserHandle>, Refusal> {
        let (by, value) = self.user_claims.find(claims).ok_or(TokenFault::NoUser)?;
        self.directory.find_and_check(by, value, token, judge).await
    }

    /// The row of a verified token's user, and whether that user may use the token.
    /// `signer` is the row whose secret signed it, if one did.
    pub async fn owner(
        &self,
        claims: &Claims,
        token: &[u8],
        signer: Option<UserHandle>,
    ) -> (Option<UserHandle>, Result<(), Refusal>) {
        let row = match signer {
            // Another copy of the same row may have another secret.
            Some(signer) => Ok(Some(signer)),
            None => match self.find(claims, token, |user| self.judge(user, claims)).await {
                // The row is wanted all the same, to say whose token this is.
                Err(Refusal::UserInactive | Refusal::PasswordChanged) => self.find(claims, token, |_| Ok(())).await,
                found => found,
            },
        };
        match row {
            Ok(Some(row)) if self.is_named(row.user(), claims) => {
                let standing = self.judge(row.user(), claims);
                (Some(row), standing)
            }
            Ok(_) => (None, Err(Refusal::UserUnknown)),
            Err(refusal) => (None, Err(refusal)),
        }
    }

    /// The row of a user who impersonates another. They must still be an active superuser.
    pub async fn actor(&self, id: &str, token: &[u8], check: ActorCheck) -> Result<UserHandle, Refusal> {
        if check == ActorCheck::FreshRow {
            self.directory.read(By::Id, id).await?;
        }
        let judge = |user: &User| if user.is_active && user.is_superuser { Ok(()) } else { Err(Refusal::ActorRevoked) };
        self.directory.find_and_check(By::Id, id, token, judge).await?.ok_or(Refusal::ActorRevoked)
    }

    /// The user's id, and any other text that one of their revocations is stored under.
    pub async fn revocation_names(&self, user: &User, revocations: &Revocations) -> Result<Vec<Box<str>>, Refusal> {
        let has_typed_id = self.directory.id_type() != Some(IdType::Text) && usual_spelling(&user.id).is_some();
        let mut names = vec![user.id.clone()];
        names.extend(has_typed_id.then(|| any_spelling(&user.id).into()));
        for name in user.names() {
            // A record under a name that could be an id belongs to the user with that id.
            let is_only_a_name = match self.directory.canonical(By::Id, name) {
                None => true,
                Some(_) if has_typed_id && usual_spelling(name).is_some() => false,
                Some(_) => {
                    revocations.names_user(&self.issuer, name) && self.directory.get(By::Id, name).await?.is_none()
                }
            };
            names.extend(is_only_a_name.then(|| name.into()));
        }
        Ok(names)
    }

    /// The user whom `claims` name, as far as that can be told without a query.
    pub fn user_without_query(&self, claims: &Claims) -> Option<Box<str>> {
        let (by, value) = self.user_claims.find(claims)?;
        if by == By::Id {
            return self.directory.canonical(by, value).or_else(|| Some(value.into()));
        }
        let known =
            self.directory.peek(by, value).filter(|user| self.is_named(user, claims)).map(|user| user.id.clone());
        // Marked, since a name may look like another user's id.
        known.or_else(|| Some(format!("name:{value}").into()))
    }

    fn judge(&self, user: &User, claims: &Claims) -> Result<(), Refusal> {
        let stamp_fits = |claim| {
            let stamp = claims.get(claim).and_then(Value::as_str);
            stamp.is_some() && user.password_stamp().as_deref() == stamp
        };
        if !self.is_named(user, claims) {
            Err(Refusal::UserUnknown)
        } else if !user.is_active {
            Err(Refusal::UserInactive)
        } else if !self.password_claim.is_none_or(stamp_fits) {
            Err(Refusal::PasswordChanged)
        } else {
            Ok(())
        }
    }

    /// False if the token's name has passed to another user since it was issued.
    fn is_named(&self, user: &User, claims: &Claims) -> bool {
        self.user_claims.id_stated_beside_name(claims).is_none_or(|stated| match primary_key_like(user, stated) {
            Some(key) => stated == key || usual_spelling(stated).as_deref() == Some(key),
            None => self.directory.canonical(By::Id, stated).as_ref() == Some(&user.id),
        })
    }
}

/// The user's primary key, where the library goes by that and not by the id, and `text` has the form of one.
pub fn primary_key_like<'u>(user: &'u User, text: &str) -> Option<&'u str> {
    let form = |text: &str| usual_spelling(text).map(|usual| usual.parse::<i64>().is_ok());
    user.primary_key.as_deref().and_then(id_text).filter(|key| form(key) == form(text))
}
