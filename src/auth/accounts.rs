//! Ties an issuer's tokens to the users in its directory.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;

use super::keys::{Key, Signer};
use crate::config::{self, Algorithm, Located, Problems};
use crate::identity::{ClaimPath, Claims, id_text};
use crate::preset::SaltedKey;
use crate::refusal::{Refusal, TokenFault};
use crate::users::{BlacklistCheck, By, Directory, Needs, User, UserHandle};

/// Claims that hold a name, where others hold an id.
const NAME_CLAIMS: [&str; 2] = ["username", "preferred_username"];

pub struct Accounts {
    pub directory: Arc<Directory>,
    pub own_secrets: Option<OwnSecrets>,
    /// The first of these that a token has finds its user.
    finders: Vec<(ClaimPath, By)>,
    /// A claim that must agree with the id of a user who is found by name.
    id_claim: Option<ClaimPath>,
    password_claim: Option<&'static str>,
    is_skipped: AtomicBool,
}

/// How a user's own secret becomes a key.
pub struct OwnSecrets {
    pub algorithms: Vec<Algorithm>,
    salt: Option<(SaltedKey, String)>,
}

/// The user behind a credential, with what must be asked again on each use.
pub struct Account {
    pub handle: UserHandle,
    pub blacklist_check: Option<BlacklistCheck>,
}

impl Accounts {
    pub fn compile(
        name: &str,
        written: &config::Issuer,
        base: &Path,
        previous: Option<&Self>,
        problems: &mut Problems,
    ) -> Option<Self> {
        let (users, preset) = (written.users.as_ref()?, written.preset());
        let endpoints = written.endpoints.as_deref();
        let needs = Needs {
            password: endpoints.is_some_and(|endpoints| endpoints.obtain.is_some()),
            columns: endpoints.iter().flat_map(|endpoints| endpoints.columns()).map(|name| name.value).collect(),
            optional_columns: endpoints.iter().map(|_| "email".to_owned()).collect(),
            blacklist: preset.blacklist.as_ref(),
        };
        if users.revoke_on_password_change && preset.password_claim.is_none() {
            problems.error(users.place, "`revoke_on_password_change` needs a simplejwt preset");
        }
        let username_column = users.columns.username.as_deref();
        let by = |claim: &str| match NAME_CLAIMS.contains(&claim) || username_column == Some(claim) {
            true => By::Username,
            false => By::Id,
        };
        let claims = written.user_claims();
        let by_name = preset.username_claim.filter(|_| written.user_claim.is_none() && username_column.is_some());
        let finders = by_name.as_ref().map_or(&claims[..], std::slice::from_ref);
        Some(Self {
            own_secrets: users.secret_column.as_ref().map(|column| OwnSecrets::new(written, column, problems)),
            finders: finders.iter().map(|claim| (ClaimPath::new(claim), by(claim))).collect(),
            id_claim: claims.iter().find(|claim| by(claim) == By::Id).map(|claim| ClaimPath::new(claim)),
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

    /// The user of a verified token, who must be active. `owner` is the record whose secret signed it, if one did.
    pub async fn admit(&self, claims: &Claims, token: &[u8], owner: Option<UserHandle>) -> Result<Account, Refusal> {
        let judge = |user: &User| self.judge(user, claims);
        let handle = match owner {
            // Another record of the same user may have another secret.
            Some(owner) => judge(owner.user()).map(|()| owner)?,
            None => self.find(claims, token, judge).await?.ok_or(Refusal::UserUnknown)?,
        };
        Ok(Account { handle, blacklist_check: self.directory.blacklist_check_for(token, claims) })
    }

    /// The user whom `claims` name, unless `judge` refuses them.
    pub async fn find(
        &self,
        claims: &Claims,
        token: &[u8],
        judge: impl Fn(&User) -> Result<(), Refusal>,
    ) -> Result<Option<UserHandle>, Refusal> {
        let named = self.finders.iter().find_map(|(claim, by)| Some((*by, id_text(claim.find(claims)?)?)));
        let (by, value) = named.ok_or(TokenFault::NoUser)?;
        self.directory.find_and_check(by, value, token, judge).await
    }

    fn judge(&self, user: &User, claims: &Claims) -> Result<(), Refusal> {
        if !user.is_active {
            return Err(Refusal::UserInactive);
        }
        // The name may have passed to somebody else since the token was issued.
        let stated = self.id_claim.as_ref().and_then(|claim| id_text(claim.find(claims)?));
        if stated.is_some_and(|id| !self.directory.is_id_of(id, user)) {
            return Err(Refusal::UserUnknown);
        }
        let stamp_fits = |claim| {
            claims
                .get(claim)
                .and_then(Value::as_str)
                .is_some_and(|stamp| user.password_stamp().as_deref() == Some(stamp))
        };
        if !self.password_claim.is_none_or(stamp_fits) {
            return Err(Refusal::PasswordChanged);
        }
        Ok(())
    }
}

impl OwnSecrets {
    fn new(written: &config::Issuer, column: &Located<String>, problems: &mut Problems) -> Self {
        let hmac = [Algorithm::HS256, Algorithm::HS384, Algorithm::HS512];
        let algorithms = Some(written.secret_algorithms()).filter(|named| !named.is_empty()).unwrap_or(&hmac).to_vec();
        if written.has_asymmetric_keys() || !algorithms.iter().all(|named| hmac.contains(named)) {
            problems.error(
                column.place,
                "a secret per user is for HS256, HS384 and HS512 only; give other keys an issuer of their own",
            );
        } else if let Some((_, secret)) = written.secret.first() {
            problems.warn(secret.place, "this secret is not used: with `secret_column`, only a user's own verifies");
        }
        Self { algorithms, salt: written.preset().salted_key.zip(written.salt.as_deref().cloned()) }
    }

    pub fn key(&self, user: &User) -> Option<Key> {
        Key::from_secret(&self.bytes(user)?, &self.algorithms)
    }

    pub fn signer(&self, user: &User) -> Option<Signer> {
        Signer::from_secret(&self.bytes(user)?, *self.algorithms.first()?)
    }

    fn bytes(&self, user: &User) -> Option<Vec<u8>> {
        let secret = user.secret()?.as_bytes();
        Some(self.salt.as_ref().map_or_else(|| secret.to_vec(), |(derive, salt)| derive(salt.as_bytes(), secret)))
    }
}
