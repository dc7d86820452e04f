//! Keys and certificates: a file, or PEM text where the path would be.

use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;

use super::shapes::schema_any_of;
use super::text;

/// Marks a value as PEM text. No path holds it.
pub(super) const BEGIN: &str = "-----BEGIN";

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
        if text.contains(BEGIN) { Self::Text(text) } else { Self::File(text.into()) }
    }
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
