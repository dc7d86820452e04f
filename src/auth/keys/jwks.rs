//! Key sets (RFC 7517) as providers publish them. Each key is read by itself, so none can spoil the rest.

use serde_json::{Map, Value};

use super::key::Key;
use super::material::{Curve, Material, decode_base64};
use super::pem;
use crate::config::{Algorithm, text};

/// Who can read the set, which decides whether it can keep a secret.
#[derive(Clone, Copy, PartialEq)]
pub enum Exposure {
    Private,
    Public,
}

/// One member of a set: a key, or the reason why it is skipped.
pub struct Entry {
    pub kid: Option<String>,
    pub key: Result<Key, String>,
}

/// Reads a set, a bare list of keys, a single key, or a map from `kid` to PEM (as Firebase has it).
pub fn parse(document: &[u8], exposure: Exposure) -> Result<Vec<Entry>, String> {
    let entries = |keys: &[Value]| keys.iter().map(|key| entry(key, exposure)).collect();
    let is_pem = |value: &Value| value.as_str().is_some_and(|text| text.contains("-----BEGIN "));
    let document = parse_json(document)?;
    match (&document, &document["keys"]) {
        (_, Value::Array(keys)) | (Value::Array(keys), _) => Ok(entries(keys)),
        (key, _) | (_, key) if key.get("kty").is_some() => Ok(vec![entry(key, exposure)]),
        (Value::Object(keys), _) if keys.values().any(is_pem) => Ok(keys.iter().map(pem_entry).collect()),
        _ if document.get("jwks_uri").is_some() => Err("it is a discovery document, not a key set".to_owned()),
        _ => Err("it has no list of `keys`".to_owned()),
    }
}

pub(super) fn parse_json(document: &[u8]) -> Result<Value, String> {
    let text = text::decode(document)?;
    serde_json::from_str(&text).map_err(|error| match text.trim_start() {
        "" => "it is empty".to_owned(),
        text if text.starts_with('<') => "it is HTML or XML, not JSON".to_owned(),
        text if text.starts_with("-----BEGIN ") => "it is PEM, which goes under `public_key`".to_owned(),
        _ => format!("it is not JSON: {error}"),
    })
}

fn entry(member: &Value, exposure: Exposure) -> Entry {
    let Some(jwk) = member.as_object().map(Jwk) else {
        return Entry { kid: None, key: Err("it is not a JSON object".to_owned()) };
    };
    let kid = match jwk.0.get("kid") {
        Some(Value::String(kid)) if !kid.is_empty() => Some(kid.clone()),
        Some(Value::Number(kid)) => Some(kid.to_string()),
        _ => None,
    };
    Entry { key: jwk.key(kid.clone(), exposure), kid }
}

fn pem_entry((kid, pem): (&String, &Value)) -> Entry {
    let found = pem::public_keys(pem.as_str().unwrap_or_default().as_bytes());
    let key = found.map(|mut found| Key::new(Some(kid.clone()), found.keys.swap_remove(0)));
    Entry { kid: Some(kid.clone()), key }
}

struct Jwk<'a>(&'a Map<String, Value>);

impl Jwk<'_> {
    fn key(&self, kid: Option<String>, exposure: Exposure) -> Result<Key, String> {
        self.check_purpose()?;
        let algorithm = self.algorithm()?;
        let material = self.material()?;
        if exposure == Exposure::Public {
            if matches!(material, Material::Secret(_)) {
                return Err("it is a symmetric key, and anyone who can fetch it could sign with it".to_owned());
            }
            if matches!(self.text("d"), Ok(Some(_))) {
                return Err("its private half (`d`) is published, so anyone could sign with it".to_owned());
            }
        }
        // Entra ID's member. What is no URL cannot be meant as an `iss`.
        let issuer = self.text("issuer").ok().flatten().filter(|issuer| issuer.contains("://"));
        Key::new(kid, material).for_issuer(issuer.map(str::to_owned)).limited_to(algorithm.as_slice())
    }

    fn check_purpose(&self) -> Result<(), String> {
        match self.text("use")?.map(str::to_ascii_lowercase).as_deref() {
            None | Some("sig" | "sign" | "signature" | "signing" | "jwt-svid") => {}
            Some("enc") => return Err("it is an encryption key (`use` is enc)".to_owned()),
            Some(other) => return Err(format!("its `use` is {}, not sig", quoted(other))),
        }
        let operations = match self.0.get("key_ops") {
            None | Some(Value::Null) => &[],
            Some(Value::Array(operations)) => operations.as_slice(),
            Some(operation) => std::slice::from_ref(operation),
        };
        // A set that was exported from the private keys says `sign`.
        if operations.is_empty() || operations.iter().any(|operation| operation == "verify" || operation == "sign") {
            return Ok(());
        }
        Err("it is not for signatures (`key_ops` lacks verify)".to_owned())
    }

    fn algorithm(&self) -> Result<Option<Algorithm>, String> {
        let Some(written) = self.text("alg")? else { return Ok(None) };
        match written.to_ascii_uppercase().as_str() {
            // The key's type, repeated.
            "RSA" | "EC" => Ok(None),
            "EDDSA" | "ED25519" => Ok(Some(Algorithm::EdDSA)),
            name if ["RSA-OAEP", "RSA1_5", "ECDH"].iter().any(|family| name.starts_with(family)) => {
                Err(format!("it is an encryption key (`alg` is {})", quoted(written)))
            }
            name => serde_json::from_value(name.into())
                .map_err(|_| format!("its algorithm {} is not supported", quoted(written))),
        }
    }

    fn material(&self) -> Result<Material, String> {
        let has = |name| !matches!(self.text(name), Ok(None));
        if let Some(certificate) = self.0.get("x5c").map(|chain| chain.get(0).unwrap_or(chain))
            && !["n", "x", "k"].into_iter().any(has)
        {
            let found = pem::public_keys(certificate.as_str().unwrap_or_default().as_bytes());
            return found.map(|mut found| found.keys.swap_remove(0)).map_err(|cause| format!("its `x5c`: {cause}"));
        }
        let kind = self.text("kty")?.ok_or("it has no `kty`")?;
        match kind.to_ascii_uppercase().as_str() {
            "RSA" => Material::rsa(&self.bytes("n")?, &self.bytes("e")?),
            "EC" | "OKP" => self.on_curve(),
            "OCT" => Material::secret(&self.bytes("k")?),
            _ => Err(format!("its type {} is not supported", quoted(kind))),
        }
    }

    fn on_curve(&self) -> Result<Material, String> {
        let name = self.text("crv")?.ok_or("it has no `crv`")?;
        let curve = match name.to_ascii_lowercase().replace('-', "").as_str() {
            "p256" | "secp256r1" | "prime256v1" => Curve::P256,
            "p384" | "secp384r1" => Curve::P384,
            "p521" | "secp521r1" => Curve::P521,
            "ed25519" => return Material::ed25519(&self.bytes("x")?),
            "x25519" | "x448" => return Err(format!("it is an encryption key (`crv` is {name})")),
            _ => return Err(format!("its curve {} is not supported", quoted(name))),
        };
        Material::ec_at(curve, &self.bytes("x")?, &self.bytes("y")?)
    }

    fn bytes(&self, name: &str) -> Result<Vec<u8>, String> {
        let text = self.text(name)?.ok_or_else(|| format!("it has no `{name}`"))?;
        decode_base64(text).ok_or_else(|| format!("its `{name}` is not base64"))
    }

    /// Serializers write a member that has no value as null or as "".
    fn text(&self, name: &str) -> Result<Option<&str>, String> {
        match self.0.get(name) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) => Ok(Some(text.trim()).filter(|text| !text.is_empty())),
            Some(_) => Err(format!("its `{name}` is not a string")),
        }
    }
}

/// A provider's text, made safe for a log line or a terminal.
pub(super) fn quoted(text: &str) -> String {
    format!("`{}`", text.chars().take(200).flat_map(char::escape_debug).collect::<String>())
}
