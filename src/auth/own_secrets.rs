//! Keys made from a secret in each user's row.

use super::keys::{Key, Signer};
use crate::config::{self, Algorithm, Located, Problems};
use crate::preset::SaltedKey;
use crate::users::User;

pub struct OwnSecrets {
    pub algorithms: Vec<Algorithm>,
    salt: Option<(SaltedKey, String)>,
}

impl OwnSecrets {
    pub fn new(written: &config::Issuer, column: &Located<String>, problems: &mut Problems) -> Self {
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
        if let Some(optional) = written.require_user.as_ref().filter(|required| !required.value) {
            problems.error(optional.place, "with `secret_column`, a token that names no user has no key to verify it");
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
