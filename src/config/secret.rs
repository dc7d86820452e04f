//! Secrets, which never print, and lists of keys with optional ids.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::pem::Pem;
use super::shapes::{FilePath, List, Located, Short, schema_any_of};
use super::text;

/// Text, `{file: PATH}` or `{base64: TEXT}`. Never empty.
#[derive(Clone, Deserialize, PartialEq, Eq)]
#[serde(try_from = "Short<SecretText, SecretSource>")]
pub struct Secret(Vec<u8>);

#[derive(Deserialize)]
#[serde(rename = "$secret")]
struct SecretText(String);

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum SecretSource {
    File(FilePath),
    Base64(String),
}

schema_any_of!(Secret: String, SecretSource);

impl Secret {
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl TryFrom<Short<SecretText, SecretSource>> for Secret {
    type Error = String;

    fn try_from(written: Short<SecretText, SecretSource>) -> Result<Self, String> {
        let bytes = match written {
            Short::Brief(SecretText(text)) if resembles_variable(&text) => {
                return Err("this name would itself be the secret; a variable is written ${NAME}".to_owned());
            }
            Short::Brief(SecretText(text)) => text.into_bytes(),
            Short::Full(SecretSource::File(path)) => file_content(text::read_bytes(&path)?).map_err(|doubt| {
                format!("the secret in {} {doubt}, or give its exact bytes as {{base64: ...}}", path.display())
            })?,
            Short::Full(SecretSource::Base64(text)) => {
                let text = text.replace(char::is_whitespace, "").replace('+', "-").replace('/', "_");
                let decoded = BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('='));
                decoded.map_err(|_| "the secret is not valid base64")?
            }
        };
        if bytes.trim_ascii().is_empty() {
            return Err("the secret is empty".to_owned());
        }
        Ok(Self(bytes))
    }
}

/// `$NAME`, `$(NAME)` or `%NAME%`, as shells, Kubernetes and Windows write them.
fn resembles_variable(text: &str) -> bool {
    let name = text.trim_matches(['$', '(', ')', '%']);
    text.starts_with(['$', '%']) && name.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
}

/// Text loses the line ends that editors add. Anything else is a binary key, and is kept whole.
/// Where the app might read the file otherwise, a guess would refuse every token without saying why.
fn file_content(bytes: Vec<u8>) -> Result<Vec<u8>, &'static str> {
    let marked = bytes.starts_with(b"\xFF\xFE") || bytes.starts_with(b"\xFE\xFF");
    let is_text = |text: &String| {
        let printable = text.chars().all(|c| !c.is_control() || c.is_whitespace());
        // Random bytes often decode as UTF-16, but not as ASCII in UTF-16.
        printable && (marked || text.is_ascii() || !bytes.contains(&0))
    };
    match text::decode(&bytes).ok().filter(is_text).as_deref().map(|text| text.trim_end_matches('\n')) {
        Some(text) if !text.trim().is_empty() && text.trim() != text => Err("starts or ends with a space; remove it"),
        Some(text) => Ok(text.into()),
        None if resembles_legacy_text(&bytes) => Err("is not UTF-8 (a legacy code page?); save it as UTF-8"),
        None => Ok(bytes),
    }
}

/// Mostly ASCII and free of control characters, as a random key all but never is.
fn resembles_legacy_text(bytes: &[u8]) -> bool {
    let line = bytes.trim_ascii_end();
    !line.iter().any(u8::is_ascii_control) && line.iter().filter(|byte| !byte.is_ascii()).count() * 8 <= line.len()
}

/// One key, a list of keys, or a map from `kid` to key.
#[derive(Clone, Debug, PartialEq)]
pub struct Keyed<T>(pub Vec<(Option<String>, Located<T>)>);

schema_any_of!(Keyed<T>: List<T>, BTreeMap<String, T>);

impl<T> Default for Keyed<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for Keyed<T> {
    type Target = [(Option<String>, Located<T>)];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> From<List<Located<T>>> for Keyed<T> {
    fn from(keys: List<Located<T>>) -> Self {
        Self(keys.0.into_iter().map(|key| (None, key)).collect())
    }
}

impl<'de> Deserialize<'de> for Keyed<Pem> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(match Short::<List<Located<Pem>>, IndexMap<String, Located<Pem>>>::deserialize(deserializer)? {
            Short::Brief(keys) => keys.into(),
            Short::Full(keys) => Self(keys.into_iter().map(|(kid, key)| (Some(kid), key)).collect()),
        })
    }
}

impl<'de> Deserialize<'de> for Keyed<Secret> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(match Short::<List<Located<Secret>>, SecretMap>::deserialize(deserializer)? {
            Short::Brief(keys) => keys.into(),
            Short::Full(SecretMap(keys)) => keys,
        })
    }
}

/// Either one secret in its long form, or secrets by `kid`.
#[derive(Default)]
struct SecretMap(Keyed<Secret>);

impl<'de> Deserialize<'de> for SecretMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for SecretMap {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a secret")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        fn long_form<T, E: de::Error>(written: Located<T>, form: fn(T) -> SecretSource) -> Result<Located<Secret>, E> {
            let value = Secret::try_from(Short::Full(form(written.value))).map_err(E::custom)?;
            Ok(Located { place: written.place, value })
        }
        while let Some(key) = map.next_key::<String>()? {
            self.0.0.push(match key.as_str() {
                "file" => (None, long_form(map.next_value()?, SecretSource::File)?),
                "base64" => (None, long_form(map.next_value()?, SecretSource::Base64)?),
                // Taken as a kid, a misspelt `file` would make the path itself the secret.
                _ if resembles_long_form(&key) => return Err(de::Error::unknown_field(&key, &["file", "base64"])),
                _ => (Some(key), map.next_value()?),
            });
        }
        Ok(self)
    }
}

fn resembles_long_form(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    ["path", "env", "filename", "b64"].contains(&key.as_str())
        || ["file", "base64"].iter().any(|form| strsim::damerau_levenshtein(&key, form) <= 1)
}
