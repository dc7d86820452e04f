//! A path's segments, as routes are matched against them.

use std::borrow::Cow;

use memchr::memchr;
use smallvec::SmallVec;

pub type Segments<'a> = SmallVec<[Cow<'a, [u8]>; 8]>;

/// The first `limit` segments, each decoded once. A trailing slash adds none.
pub fn split(path: &[u8], limit: usize) -> Segments<'_> {
    let mut segments = Segments::new();
    let mut rest = path.strip_prefix(b"/").unwrap_or(path);
    let has_escapes = memchr(b'%', rest).is_some();
    while !rest.is_empty() && segments.len() < limit {
        let (text, after) = rest.split_at(memchr(b'/', rest).unwrap_or(rest.len()));
        segments.push(if has_escapes { decode(text) } else { text.into() });
        rest = after.get(1..).unwrap_or_default();
    }
    segments
}

/// Percent-decodes. Each reading of a path pays for this, and `percent_encoding` takes three times as long.
pub fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    let Some(mut length) = memchr(b'%', text) else { return text.into() };
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let (mut decoded, mut rest) = (text.to_vec(), &text[length..]);
    while let ([byte, after @ ..], Some(slot)) = (rest, decoded.get_mut(length)) {
        (*slot, rest, length) = (*byte, after, length + 1);
        if let (b'%', [high, low, after @ ..]) = (byte, after)
            && let Some((high, low)) = digit(high).zip(digit(low))
        {
            (*slot, rest) = ((high << 4 | low) as u8, after);
        }
    }
    decoded.truncate(length);
    decoded.into()
}

/// Whether some app ends a segment, or its name, at this byte of a decoded path.
pub fn ends_word(byte: &u8) -> bool {
    matches!(byte, b'/' | b'\\' | b';' | b'\0' | b'\n')
}

/// A segment as an app that ignores letter case compares it. There, even `ſ` equals `s`.
pub fn fold_case(segment: &[u8]) -> Cow<'_, [u8]> {
    if segment.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return segment.into();
    }
    let fold = |c: char| match c.is_ascii() {
        true => c.to_ascii_lowercase(),
        false => c.to_uppercase().next().and_then(|upper| upper.to_lowercase().next()).unwrap_or(c),
    };
    match str::from_utf8(segment) {
        Ok(text) if !text.is_ascii() => text.chars().map(fold).collect::<String>().into_bytes().into(),
        _ => segment.to_ascii_lowercase().into(),
    }
}
