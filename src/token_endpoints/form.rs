//! The fields of a request's body, read as Django REST framework reads them.

use std::borrow::Cow;
use std::convert::Infallible;

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use serde_json::{Map, Value};

use super::failure::EndpointError;
use crate::identity::id_text;
use crate::preset::NO_FIELD;

pub const JSON: &str = "application/json";
pub const URL_ENCODED: &str = "application/x-www-form-urlencoded";
pub const MULTIPART: &str = "multipart/form-data";

const REQUIRED: &str = "This field is required.";
const NULL: &str = "This field may not be null.";

/// Of two fields with one name, the last counts. It has no `Debug`, since it holds passwords.
pub struct Form(Map<String, Value>);

impl Form {
    pub async fn read(headers: &HeaderMap, body: Bytes) -> Result<Self, EndpointError> {
        if body.is_empty() {
            return Ok(Self(Map::new()));
        }
        let stated = headers.get(CONTENT_TYPE).map(|value| String::from_utf8_lossy(value.as_bytes()));
        let stated = stated.unwrap_or_default();
        let fields = match essence(&stated).as_str() {
            JSON => json(&body)?,
            URL_ENCODED => form_urlencoded::parse(&body).map(|(name, value)| (name.into(), value.into())).collect(),
            MULTIPART => multipart(&stated, body).await.map_err(multipart_error)?,
            _ => return Err(EndpointError::UnsupportedType(stated.into_owned())),
        };
        Ok(Self(fields))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Whether a field is there, and is what JSON or a ticked box sends for yes.
    pub fn is_true(&self, name: &str) -> bool {
        let is_yes = |text: &str| ["true", "on", "1", "yes"].iter().any(|word| word.eq_ignore_ascii_case(text));
        self.0.get(name).is_some_and(|value| value == true || id_text(value).is_some_and(is_yes))
    }

    /// A field's text, without the spaces around it.
    pub fn text(&self, name: &str) -> Result<&str, EndpointError> {
        self.untrimmed(name).map(trim)
    }

    pub fn untrimmed(&self, name: &str) -> Result<&str, EndpointError> {
        let error = match self.0.get(name) {
            None => REQUIRED,
            Some(Value::Null) => NULL,
            Some(Value::Number(number)) => return Ok(number.as_str()),
            Some(Value::String(text)) if trim(text).is_empty() => "This field may not be blank.",
            Some(Value::String(text)) if text.contains('\0') => "Null characters are not allowed.",
            Some(Value::String(text)) => return Ok(text),
            Some(_) => "Not a valid string.",
        };
        Err(EndpointError::field(name, error))
    }

    /// A field that holds a primary key.
    pub fn key(&self, name: &str) -> Result<&str, EndpointError> {
        let error: Cow<str> = match self.0.get(name) {
            None => REQUIRED.into(),
            Some(Value::Null) => NULL.into(),
            Some(Value::String(text)) if text.is_empty() => NULL.into(),
            Some(Value::String(text)) => return Ok(trim(text)),
            Some(Value::Number(number)) => return Ok(number.as_str()),
            Some(other) => not_a_key(python_type(other)).into(),
        };
        Err(EndpointError::field(name, error))
    }
}

pub fn not_a_key(received: &str) -> String {
    format!("Incorrect type. Expected pk value, received {received}.")
}

/// A media type without its parameters.
pub fn essence(media_type: &str) -> String {
    media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn json(body: &[u8]) -> Result<Map<String, Value>, EndpointError> {
    match serde_json::from_slice(body) {
        Ok(Value::Object(fields)) => Ok(fields),
        Ok(Value::Null) => Err(EndpointError::field(NO_FIELD, "No data provided")),
        Ok(other) => {
            let error = format!("Invalid data. Expected a dictionary, but got {}.", python_type(&other));
            Err(EndpointError::field(NO_FIELD, error))
        }
        Err(error) => Err(EndpointError::Unreadable(format!("JSON parse error - {error}"))),
    }
}

async fn multipart(content_type: &str, body: Bytes) -> multer::Result<Map<String, Value>> {
    let body = futures_util::stream::iter([Ok::<_, Infallible>(body)]);
    let mut parts = multer::Multipart::new(body, multer::parse_boundary(content_type)?);
    let mut fields = Map::new();
    while let Some(part) = parts.next_field().await? {
        let Some(name) = part.name().map(str::to_owned) else { continue };
        // An uploaded file is a value, but not text.
        let is_file = part.file_name().is_some_and(|file| !file.is_empty());
        let value = if is_file { Map::new().into() } else { String::from_utf8_lossy(&part.bytes().await?).into() };
        fields.insert(name, value);
    }
    Ok(fields)
}

fn multipart_error(error: multer::Error) -> EndpointError {
    EndpointError::Unreadable(format!("Multipart form parse error - {error}"))
}

/// Python's `strip`, which takes four control characters for spaces as well.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || ('\x1c'..='\x1f').contains(&c))
}

fn python_type(value: &Value) -> &'static str {
    match value {
        Value::Null => "NoneType",
        Value::Bool(_) => "bool",
        Value::Number(number) if number.as_str().contains(['.', 'e', 'E']) => "float",
        Value::Number(_) => "int",
        Value::String(_) => "str",
        Value::Array(_) => "list",
        Value::Object(_) => "dict",
    }
}
