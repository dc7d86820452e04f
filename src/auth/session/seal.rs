//! Encrypts and authenticates what the gateway gives to browsers to keep.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::random;

/// The first byte of a sealed value. The nonce, the ciphertext and the tag follow.
const FORMAT: u8 = 1;

/// The first key seals. GCM-SIV, because nonces are random and a fleet seals without bound under one key.
pub struct Seal(Vec<LessSafeKey>);

pub struct Opened {
    pub contents: Vec<u8>,
    /// Another key than the first sealed it.
    pub has_old_key: bool,
}

impl Seal {
    pub(super) fn new<'a>(secrets: impl Iterator<Item = &'a [u8]>) -> Self {
        let derive = |secret| {
            let extracted = Salt::new(HKDF_SHA256, b"tollgate sessions").extract(secret);
            Some(LessSafeKey::new(extracted.expand(&[&[FORMAT]], &AES_256_GCM_SIV).ok()?.into()))
        };
        Self(secrets.filter_map(derive).collect())
    }

    /// The result is base64url, and opens only for the same `purpose`.
    pub fn seal(&self, purpose: &str, mut contents: Vec<u8>) -> String {
        let nonce = random::bytes::<NONCE_LEN>();
        let encrypt = |key: &LessSafeKey| {
            key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(purpose), &mut contents).ok()
        };
        // It cannot fail for these sizes. If it did, an empty value opens nothing.
        if self.0.first().and_then(encrypt).is_none() {
            return String::new();
        }
        BASE64_URL_SAFE_NO_PAD.encode([&[FORMAT][..], &nonce, &contents].concat())
    }

    pub fn open(&self, purpose: &str, sealed: &[u8]) -> Option<Opened> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, ciphertext) = bytes.strip_prefix(&[FORMAT])?.split_first_chunk::<NONCE_LEN>()?;
        self.0.iter().enumerate().find_map(|(index, key)| {
            let mut buffer = ciphertext.to_vec();
            let contents = key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(purpose), &mut buffer);
            Some(Opened { contents: contents.ok()?.to_vec(), has_old_key: index > 0 })
        })
    }
}
