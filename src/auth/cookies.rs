//! The cookies of a request, read leniently, as apps read them.

use http::header::{COOKIE, HeaderMap, HeaderValue};

/// Each `name=value`, from all `Cookie` fields.
pub fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers.get_all(COOKIE).iter().flat_map(|field| {
        let (field, mut start) = (field.as_bytes(), 0);
        memchr::memchr_iter(b';', field).chain([field.len()]).map(move |end| {
            let pair = field[start..end].trim_ascii();
            start = end + 1;
            pair
        })
    })
}

/// A pair's name and value.
pub fn split(pair: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
    Some((name, &value[1..]))
}

/// Tells whether there was any to remove.
pub fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&[u8]) -> bool) -> bool {
    let (mut rest, mut has_removed) = (Vec::new(), false);
    for pair in pairs(headers) {
        if unwanted(pair) { has_removed = true } else { rest.push(pair) }
    }
    if has_removed {
        match HeaderValue::try_from(rest.join(&b"; "[..])) {
            Ok(rest) if !rest.is_empty() => headers.insert(COOKIE, rest),
            _ => headers.remove(COOKIE),
        };
    }
    has_removed
}
