//! Keys and certificates: a file, or PEM text where the path would be.

use std::fmt;
use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

use super::shapes::schema_any_of;
use super::text;

/// Marks a value as PEM text. No path holds it.
const BEGIN: &str = "-----BEGIN";
const BEGIN_IN_BASE64: &str = "LS0tLS1CRUdJT";
/// That of an Ed25519 public key.
const SHORTEST_BODY: usize = 60;

/// Neither `Display` nor `Debug` shows the text, which may be a private key.
#[derive(Clone, Deserialize, PartialEq)]
#[serde(from = "Written")]
pub enum Pem {
    File(PathBuf),
    Text(String),
}

#[derive(Deserialize)]
#[serde(rename = "$pem")]
struct Written(String);

schema_any_of!(Pem: String);

impl Pem {
    pub fn from_text_or_path(value: String) -> Self {
        let decoded = || String::from_utf8(BASE64_STANDARD.decode(value.replace(char::is_whitespace, "")).ok()?).ok();
        match is_text(&value) {
            true => Self::Text(decoded().filter(|text| text.contains(BEGIN)).unwrap_or(value)),
            false => Self::File(value.into()),
        }
    }

    /// A file's bytes, which need not be text.
    pub fn bytes(&self) -> Result<Vec<u8>, String> {
        match self {
            Self::File(path) => text::read_bytes(path),
            Self::Text(text) => Ok(text.clone().into_bytes()),
        }
    }

    /// The text with its line breaks restored: variables and web forms turn them into `\n` or spaces.
    pub fn text(&self) -> Result<String, String> {
        let text = match self {
            Self::File(path) => text::read(path)?,
            Self::Text(text) => text.clone(),
        };
        let text = text.replace("\\r", "").replace("\\n", "\n");
        let restore = |part: &str| match part.starts_with("BEGIN ") || part.starts_with("END ") {
            true => format!("-----{part}-----\n"),
            false => part.split_whitespace().flat_map(|word| [word, "\n"]).collect(),
        };
        Ok(text.split("-----").map(restore).collect())
    }
}

impl From<Written> for Pem {
    fn from(Written(text): Written) -> Self {
        Self::from_text_or_path(text)
    }
}

/// Whether a value is a key or certificate itself, which no message may repeat: PEM, its body alone, or PEM in base64.
pub(super) fn is_text(value: &str) -> bool {
    let is_base64 = value
        .replace("\\n", "")
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || byte.is_ascii_whitespace() || b"+/=".contains(&byte));
    // DER starts with a sequence, which is `M` in base64.
    let starts_well = value.trim_start().starts_with('M') || value.trim_start().starts_with(BEGIN_IN_BASE64);
    value.contains(BEGIN) || (value.len() >= SHORTEST_BODY && is_base64 && starts_well)
}

impl fmt::Display for Pem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Text(_) => f.write_str("the PEM text"),
        }
    }
}

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
