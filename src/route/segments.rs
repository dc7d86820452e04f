//! A path's segments, as routes are matched against them.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

pub type Segments<'a> = SmallVec<[Cow<'a, [u8]>; 8]>;

/// The first `limit` segments, each decoded once. A trailing slash adds none.
pub fn split(path: &[u8], limit: usize) -> Segments<'_> {
    let mut segments = Segments::new();
    let mut rest = path.strip_prefix(b"/").unwrap_or(path);
    let has_escapes = rest.contains(&b'%');
    while !rest.is_empty() && segments.len() < limit {
        let (text, after) = rest.split_at(rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len()));
        segments.push(if has_escapes { percent_decode(text).into() } else { text.into() });
        rest = after.get(1..).unwrap_or_default();
    }
    segments
}

/// A segment as an app that ignores letter case compares it. There, even `ſ` equals `s`.
pub fn fold_case(segment: &[u8]) -> Cow<'_, [u8]> {
    if segment.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return segment.into();
    }
    let fold = |c: char| c.to_uppercase().next().and_then(|upper| upper.to_lowercase().next()).unwrap_or(c);
    match str::from_utf8(segment) {
        Ok(text) if !text.is_ascii() => text.chars().map(fold).collect::<String>().into_bytes().into(),
        _ => segment.to_ascii_lowercase().into(),
    }
}
