//! One key that verifies signatures.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use aws_lc_rs::hmac;
use aws_lc_rs::signature::ParsedPublicKey;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::material::Material;
use super::tenant;
use crate::config::Algorithm;

pub struct Key {
    kid: Option<String>,
    /// The `iss` that the key signs for, where its key set says.
    issuer: Option<String>,
    material: Material,
    /// Never empty, and all of them fit the material.
    algorithms: Vec<Algorithm>,
    /// A public key, parsed on first use for each of `algorithms`.
    parsed: Vec<OnceLock<Option<ParsedPublicKey>>>,
    retired: AtomicBool,
}

impl Key {
    /// A secret from outside the configuration. An empty `algorithms` allows all that fit.
    pub fn from_secret(secret: &[u8], algorithms: &[Algorithm]) -> Option<Self> {
        Self::new(None, Material::secret(secret).ok()?).limited_to(algorithms).ok()
    }

    pub(super) fn new(kid: Option<String>, material: Material) -> Self {
        Self::for_algorithms(kid, material.algorithms().to_vec(), material)
    }

    fn for_algorithms(kid: Option<String>, algorithms: Vec<Algorithm>, material: Material) -> Self {
        let parsed = algorithms.iter().map(|_| OnceLock::new()).collect();
        Self { kid, issuer: None, material, algorithms, parsed, retired: AtomicBool::new(false) }
    }

    /// Keeps the algorithms that are in `allowed`, in its order. An empty list is no limit.
    pub(super) fn limited_to(self, allowed: &[Algorithm]) -> Result<Self, String> {
        if allowed.is_empty() {
            return Ok(self);
        }
        let algorithms: Vec<_> = allowed.iter().copied().filter(|&algorithm| self.takes(algorithm)).collect();
        if algorithms.is_empty() {
            return Err(format!("the key ({self}) cannot be used with {}", names(allowed)));
        }
        Ok(Self::for_algorithms(self.kid, algorithms, self.material).for_issuer(self.issuer))
    }

    pub(super) fn for_issuer(self, issuer: Option<String>) -> Self {
        Self { issuer, ..self }
    }

    /// Whether the key may vouch for a token with this `iss`.
    pub fn signs_for(&self, iss: Option<&str>) -> bool {
        self.issuer.as_deref().is_none_or(|own| iss.is_some_and(|iss| tenant::key_covers(own, iss)))
    }

    /// Whether a token that this key signed has a `tid` that contradicts its `iss`.
    pub fn sees_two_tenants(&self, iss: &str, tid: &str) -> bool {
        tenant::names_two_tenants(iss, tid, self.issuer.is_some())
    }

    pub fn kid(&self) -> Option<&str> {
        self.kid.as_deref()
    }

    pub fn takes(&self, algorithm: Algorithm) -> bool {
        self.algorithms.contains(&algorithm)
    }

    /// Whether `signature`, in base64url, is this key's over `message`.
    pub fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &str) -> bool {
        let Some(index) = self.algorithms.iter().position(|&own| own == algorithm) else { return false };
        let Ok(signature) = BASE64_URL_SAFE_NO_PAD.decode(signature) else { return false };
        if let (Material::Secret(secret), Some(algorithm)) = (&self.material, hmac_algorithm(algorithm)) {
            return hmac::verify(&hmac::Key::new(algorithm, secret), message, &signature).is_ok();
        }
        let key = self.parsed[index].get_or_init(|| self.material.parse_for(algorithm));
        key.as_ref().is_some_and(|key| key.verify_sig(message, &signature).is_ok())
    }

    /// Whether the key has left its set, which ends the tokens that it verified.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }

    pub(super) fn retire(&self) {
        self.retired.store(true, Ordering::Relaxed);
    }

    /// The algorithm to sign with.
    pub(super) fn preferred(&self) -> Algorithm {
        self.algorithms[0]
    }
}

/// Equal keys accept the same tokens.
impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        (&self.kid, &self.issuer, &self.algorithms, &self.material)
            == (&other.kid, &other.issuer, &other.algorithms, &other.material)
    }
}

/// Such as `RSA-2048 for RS256`.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} for {}", self.material, names(&self.algorithms))
    }
}

pub(super) fn hmac_algorithm(algorithm: Algorithm) -> Option<hmac::Algorithm> {
    match algorithm {
        Algorithm::HS256 => Some(hmac::HMAC_SHA256),
        Algorithm::HS384 => Some(hmac::HMAC_SHA384),
        Algorithm::HS512 => Some(hmac::HMAC_SHA512),
        _ => None,
    }
}

pub(super) fn names(algorithms: &[Algorithm]) -> String {
    algorithms.iter().map(|algorithm| format!("{algorithm:?}")).collect::<Vec<_>>().join(", ")
}
