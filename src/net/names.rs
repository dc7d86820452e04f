//! The spellings of a header's name.
//!
//! CGI, WSGI and PHP fold punctuation into underscores, so `X_User_Id` is as good as `X-User-Id` to them.

use http::{HeaderMap, HeaderName, HeaderValue};

/// Compares two lower-case names, taking all punctuation alike.
pub fn same_name(name: &str, other: &str) -> bool {
    name.len() == other.len() && name.bytes().zip(other.bytes()).all(|(a, b)| fold(a) == fold(b))
}

pub fn fold(byte: u8) -> u8 {
    if byte.is_ascii_alphanumeric() { byte } else { b'-' }
}

/// The values of a field that is present, with those that an app may take for it.
pub fn values_as_apps_read<'a>(headers: &'a HeaderMap, name: &'a HeaderName) -> impl Iterator<Item = &'a HeaderValue> {
    let fields = headers.contains_key(name).then_some(headers).into_iter().flatten();
    fields.filter(|(other, _)| same_name(name.as_str(), other.as_str())).map(|(_, value)| value)
}

pub fn to_title_case(name: &mut [u8]) {
    let mut starts_word = true;
    for byte in name {
        if starts_word {
            byte.make_ascii_uppercase();
        }
        starts_word = *byte == b'-';
    }
}
