//! Key files as people have them: PEM, PEM that has been through a variable or a web form, bare base64, or DER.

use super::der;
use super::material::{Material, decode_base64};
use super::signer::PrivateKey;
use crate::config::{Pem, text};

pub struct PublicKeys {
    pub keys: Vec<Material>,
    /// Certificates after the first. In a chain they are authorities, whose keys must not verify tokens.
    pub ignored_certificates: usize,
}

struct Section {
    /// Such as `PUBLIC KEY`. Empty where the file has no armour.
    label: String,
    der: Vec<u8>,
}

pub fn read_public(source: &Pem) -> Result<PublicKeys, String> {
    public_keys(&source.bytes()?).map_err(|cause| format!("cannot use {source}: {cause}"))
}

pub fn read_private(source: &Pem) -> Result<(PrivateKey, Material), String> {
    private_key(&source.bytes()?).map_err(|cause| format!("cannot use {source}: {cause}"))
}

/// Whether a would-be secret is one half of a key pair, in any form that this module or a key set knows.
pub fn is_asymmetric(secret: &[u8]) -> bool {
    let text = String::from_utf8_lossy(secret);
    let is_key =
        |section: &Section| der::public_key_info(&section.der).is_some() || der::rsa_components(&section.der).is_some();
    ["-----BEGIN ", "ssh-rsa ", "ssh-ed25519 ", "ecdsa-sha2-", "\"kty\""].iter().any(|mark| text.contains(mark))
        || sections(secret).is_ok_and(|sections| sections.iter().any(is_key))
}

pub fn public_keys(file: &[u8]) -> Result<PublicKeys, String> {
    let sections = sections(file)?;
    let mut certificates = sections.iter().filter(|section| section.label.ends_with("CERTIFICATE"));
    let bare = sections.iter().filter(|section| section.label.is_empty() || section.label.ends_with("PUBLIC KEY"));
    let keys = bare.chain(certificates.next()).map(|section| Material::from_der(&section.der));
    let keys = keys.collect::<Result<Vec<_>, _>>()?;
    if !keys.is_empty() {
        return Ok(PublicKeys { keys, ignored_certificates: certificates.count() });
    }
    if sections.iter().any(|section| section.label.ends_with("PRIVATE KEY")) {
        return Err("it is a private key; name it under `private_key`, or run `openssl pkey -pubout`".to_owned());
    }
    Err("it holds no public key or certificate".to_owned())
}

fn private_key(file: &[u8]) -> Result<(PrivateKey, Material), String> {
    let sections = sections(file)?;
    let mut keys = sections.iter().filter(|section| section.label.is_empty() || section.label.ends_with("PRIVATE KEY"));
    match (keys.next(), keys.next()) {
        (Some(key), None) => PrivateKey::from_der(&key.der),
        (Some(_), Some(_)) => Err("it holds several private keys; give each a file of its own".to_owned()),
        (None, _) => Err("it holds no private key; a public key or certificate goes under `public_key`".to_owned()),
    }
}

fn sections(file: &[u8]) -> Result<Vec<Section>, String> {
    if der::is_sequence(file) {
        return Ok(vec![Section { label: String::new(), der: file.to_vec() }]);
    }
    // Only the comments around the armour can be in a legacy code page.
    let text = text::decode(file).unwrap_or_else(|_| String::from_utf8_lossy(file).into_owned());
    let text = text.replace("\\r", "").replace("\\n", "\n");
    let text = text.trim();
    if text.is_empty() {
        return Err("it is empty".to_owned());
    }
    if text.starts_with(['{', '[']) {
        return Err("it is JSON; a key set goes under `jwks`".to_owned());
    }
    if ["ssh-", "ecdsa-sha2-", "---- BEGIN SSH2", "-----BEGIN OPENSSH"].iter().any(|mark| text.starts_with(mark)) {
        return Err("it is an SSH key; convert it with `ssh-keygen -m PKCS8`".to_owned());
    }
    if !text.contains("-----BEGIN ") {
        let der = decode_base64(text).filter(|der| der::is_sequence(der));
        return Ok(vec![Section { label: String::new(), der: der.ok_or("it has no `-----BEGIN` line")? }]);
    }
    text.split("-----BEGIN ").skip(1).map(section).collect()
}

fn section(text: &str) -> Result<Section, String> {
    let (label, rest) = text.split_once("-----").ok_or("a `-----BEGIN` line is cut short")?;
    if label.starts_with("ENCRYPTED") || rest.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("the key is encrypted; decrypt it with `openssl pkey`".to_owned());
    }
    let (body, _) = rest.split_once("-----END ").ok_or("it is cut short: an `-----END` line is missing")?;
    let der = decode_base64(body).ok_or("the text between `-----BEGIN` and `-----END` is not base64")?;
    Ok(Section { label: label.to_owned(), der })
}
