//! Signs tokens that an issuer accepts.

use std::sync::Arc;
use std::time::Duration;

use super::compact::{HEADER_TIMES, Jwt};
use crate::auth::issuer::Issuer;
use crate::auth::keys::Signer;
use crate::identity::Claims;
use crate::preset::TYPE_CLAIM;
use crate::random;
use crate::thread_pool::ThreadPool;
use crate::users::User;

/// Its own pool, so that a refresh does not wait behind a flood of passwords.
static SIGNING: ThreadPool = ThreadPool::new("signing");

impl Issuer {
    /// A token for somebody who need not be in any directory. `extra` goes over the claims that are filled in.
    pub fn mint(
        &self,
        user: Option<&str>,
        scopes: &[String],
        lifetime: Duration,
        extra: Claims,
    ) -> Result<String, String> {
        let mut claims = Claims::new();
        if let Some(user) = user {
            self.user_claims.set_stated(&mut claims, user.into());
            claims.extend(self.preset.username_claim.map(|claim| (claim.to_owned(), user.into())));
        }
        claims.extend(self.preset.access_type.map(|name| (TYPE_CLAIM.to_owned(), name.into())));
        claims.insert("jti".into(), random::hex::<16>().into());
        self.sign(&self.complete(claims, scopes, lifetime, extra), None)
    }

    /// Adds the scopes, the times and whatever the issuer demands of every token.
    pub fn complete(&self, mut claims: Claims, scopes: &[String], lifetime: Duration, extra: Claims) -> Claims {
        let issued = crate::clock::unix_time() as u64;
        if let Some(path) = self.scope_claims.first().filter(|_| !scopes.is_empty()) {
            path.set(&mut claims, scopes.join(" ").into());
        }
        claims.extend(self.rules.iss.first().map(|iss| ("iss".to_owned(), iss.clone().into())));
        for (path, wanted) in self.rules.audience.iter().chain(&self.rules.demands) {
            path.set(&mut claims, wanted.first().cloned().unwrap_or_default());
        }
        claims.insert("iat".into(), issued.into());
        claims.insert("exp".into(), (issued + lifetime.as_secs()).into());
        claims.extend(extra);
        claims
    }

    pub fn can_sign(&self) -> bool {
        self.keys.signer().is_some() || self.own_secrets().is_some()
    }

    /// [`Self::sign`] for a worker, which a private key would hold up.
    pub async fn sign_off_worker(self: &Arc<Self>, claims: &Claims, user: Option<&User>) -> Result<String, String> {
        if !self.keys.signer().is_some_and(Signer::is_slow) {
            return self.sign(claims, user);
        }
        let (issuer, claims) = (self.clone(), claims.clone());
        let signed = SIGNING.run(move || issuer.sign(&claims, None)).await;
        signed.unwrap_or_else(|| Err("no thread could sign the token".to_owned()))
    }

    /// Signs `claims` as they are. `user` is needed where each user has a secret.
    pub fn sign(&self, claims: &Claims, user: Option<&User>) -> Result<String, String> {
        let own;
        let signer = match (self.own_secrets(), user) {
            (Some(secrets), Some(user)) => {
                own = secrets.signer(user).ok_or_else(|| format!("user {} has no secret to sign with", user.id))?;
                &own
            }
            (Some(_), None) => {
                return Err(format!("issuer `{}` signs with each user's secret, so it needs a user", self.name));
            }
            (None, _) => self
                .keys
                .signer()
                .ok_or_else(|| format!("issuer `{}` has no `secret` or `private_key` to sign with", self.name))?,
        };
        let (mut header, mut claims) = (Claims::new(), claims.clone());
        let typ = self.rules.types.first().map(String::as_str).or((!self.preset.times_in_header).then_some("JWT"));
        header.extend(typ.map(|typ| ("typ".to_owned(), typ.into())));
        if self.preset.times_in_header {
            header.extend(
                HEADER_TIMES.into_iter().filter_map(|name| Some((name.to_owned(), claims.shift_remove(name)?))),
            );
        }
        Jwt::sign(signer, header, &claims)
    }
}
