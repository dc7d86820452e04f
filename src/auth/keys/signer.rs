//! The key that signs the gateway's own tokens.

use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::der;
use super::key::{Key, hmac_algorithm};
use super::material::{Curve, Material, SUPPORTED};
use crate::config::Algorithm;

pub struct Signer {
    kid: Option<String>,
    algorithm: Algorithm,
    key: PrivateKey,
}

pub(super) enum PrivateKey {
    Secret(Vec<u8>),
    Rsa(RsaKeyPair),
    Ec(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl Signer {
    /// `None` for an empty secret, or an algorithm that is not HMAC.
    pub fn from_secret(secret: &[u8], algorithm: Algorithm) -> Option<Self> {
        Some(Self::new(&Key::from_secret(secret, &[algorithm])?, PrivateKey::Secret(secret.to_vec())))
    }

    /// Signs tokens that `verifier`, the other half of `key`, accepts.
    pub(super) fn new(verifier: &Key, key: PrivateKey) -> Self {
        Self { kid: verifier.kid().map(str::to_owned), algorithm: verifier.preferred(), key }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn kid(&self) -> Option<&str> {
        self.kid.as_deref()
    }

    /// Whether a signature may take too long for a worker.
    pub fn is_slow(&self) -> bool {
        !matches!(self.key, PrivateKey::Secret(_))
    }

    /// The signature over `message`, in base64url.
    pub fn sign(&self, message: &[u8]) -> Result<String, String> {
        self.signature(message).ok_or_else(|| format!("the key cannot sign with {:?}", self.algorithm))
    }

    fn signature(&self, message: &[u8]) -> Option<String> {
        let base64 = &BASE64_URL_SAFE_NO_PAD;
        Some(match &self.key {
            PrivateKey::Secret(secret) => {
                base64.encode(hmac::sign(&hmac::Key::new(hmac_algorithm(self.algorithm)?, secret), message))
            }
            PrivateKey::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(rsa_encoding(self.algorithm)?, &SystemRandom::new(), message, &mut signature).ok()?;
                base64.encode(signature)
            }
            PrivateKey::Ec(pair) => base64.encode(pair.sign(&SystemRandom::new(), message).ok()?),
            PrivateKey::Ed25519(pair) => base64.encode(pair.try_sign(message).ok()?),
        })
    }
}

/// Equal signers make tokens that the same key verifies.
impl PartialEq for Signer {
    fn eq(&self, other: &Self) -> bool {
        (&self.kid, self.algorithm, self.key.verifying_half())
            == (&other.kid, other.algorithm, other.key.verifying_half())
    }
}

impl PrivateKey {
    /// Reads PKCS #8, PKCS #1 or SEC 1, and gives the public half too.
    pub fn from_der(der: &[u8]) -> Result<(Self, Material), String> {
        match RsaKeyPair::from_der(der::unwrap_pkcs8(der).unwrap_or(der)) {
            Ok(pair) => return Material::from_der(pair.public_key().as_ref()).map(|public| (Self::Rsa(pair), public)),
            Err(error) if matches!(error.description_(), "TooSmall" | "TooLarge") => {
                return Err("the RSA key needs from 2048 to 8192 bits".to_owned());
            }
            Err(_) => {}
        }
        for curve in [Curve::P256, Curve::P384, Curve::P521] {
            if let Ok(pair) = EcdsaKeyPair::from_private_key_der(curve.signing(), der) {
                return Material::ec(curve, pair.public_key().as_ref()).map(|public| (Self::Ec(pair), public));
            }
        }
        let pair =
            Ed25519KeyPair::from_pkcs8(der).map_err(|_| format!("it is not a private key of type {SUPPORTED}"))?;
        Material::ed25519(pair.public_key().as_ref()).map(|public| (Self::Ed25519(pair), public))
    }

    fn verifying_half(&self) -> &[u8] {
        match self {
            Self::Secret(secret) => secret,
            Self::Rsa(pair) => pair.public_key().as_ref(),
            Self::Ec(pair) => pair.public_key().as_ref(),
            Self::Ed25519(pair) => pair.public_key().as_ref(),
        }
    }
}

fn rsa_encoding(algorithm: Algorithm) -> Option<&'static dyn RsaEncoding> {
    Some(match algorithm {
        Algorithm::RS256 => &signature::RSA_PKCS1_SHA256,
        Algorithm::RS384 => &signature::RSA_PKCS1_SHA384,
        Algorithm::RS512 => &signature::RSA_PKCS1_SHA512,
        Algorithm::PS256 => &signature::RSA_PSS_SHA256,
        Algorithm::PS384 => &signature::RSA_PSS_SHA384,
        Algorithm::PS512 => &signature::RSA_PSS_SHA512,
        _ => return None,
    })
}
