//! The ways in which apps read an odd path.
//!
//! Servers and frameworks apply different rewrites in different orders, so a path's readings are all
//! that any sequence of these rewrites can make of it.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

/// A path with more readings than this, or more bytes in them, is too odd to judge.
const MAX_READINGS: usize = 200;
const MAX_BYTES: usize = 256 << 10;

const REWRITES: [fn(&str) -> Option<String>; 12] = [
    |path| unescape(path, ["%2F", "%2f"], "/"),
    |path| unescape(path, ["%5C", "%5c"], "\\"),
    |path| unescape(path, ["%2E", "%2e"], "."),
    |path| unescape(path, ["%3B", "%3b"], ";"),
    |path| path.contains('\\').then(|| path.replace('\\', "/")),
    merge_slashes,
    resolve_dots,
    drop_parameters,
    drop_authority,
    |path| path.split_once(';').map(|(before, _)| before.to_owned()),
    // C strings end at NUL, and a regular expression's `$` matches before a final line feed.
    |path| path.split_once("%00").map(|(before, _)| before.to_owned()),
    |path| path.strip_suffix("%0A").or(path.strip_suffix("%0a")).map(str::to_owned),
];

pub type Segments<'a> = SmallVec<[Cow<'a, [u8]>; 8]>;

/// Whether every app reads the path alike, letter case aside.
pub fn is_plain(path: &str) -> bool {
    let mut before = 0;
    path.bytes().all(|byte| {
        let starts_segment = std::mem::replace(&mut before, byte) == b'/';
        !(matches!(byte, b'%' | b'\\' | b';') || (starts_segment && matches!(byte, b'/' | b'.')))
    })
}

/// Whether the path is plain and has no letter with another case, as most are. One quick pass tells.
pub fn is_ordinary(path: &str) -> bool {
    const IS_ORDINARY: [bool; 256] = bytes_among(b"abcdefghijklmnopqrstuvwxyz0123456789-_~!$&'()*+,=:@");
    let mut before = 0;
    path.bytes().all(|byte| {
        let starts_segment = std::mem::replace(&mut before, byte) == b'/';
        IS_ORDINARY[usize::from(byte)] || (matches!(byte, b'/' | b'.') && !starts_segment)
    })
}

/// A table that tells of each byte whether it is one of `members`.
pub const fn bytes_among(mut members: &[u8]) -> [bool; 256] {
    let mut table = [false; 256];
    while let [member, rest @ ..] = members {
        table[*member as usize] = true;
        members = rest;
    }
    table
}

/// Every reading, the path itself first. `None` when there are too many.
pub fn all(path: &str) -> Option<Vec<String>> {
    let mut readings = vec![path.to_owned()];
    let mut next = 0;
    while let Some(reading) = readings.get(next).cloned() {
        for rewritten in REWRITES.iter().filter_map(|rewrite| rewrite(&reading)) {
            if !readings.contains(&rewritten) {
                readings.push(rewritten);
            }
        }
        if readings.len() > MAX_READINGS || readings.len() * path.len() > MAX_BYTES {
            return None;
        }
        next += 1;
    }
    Some(readings)
}

/// The segments, each decoded once. A trailing slash adds none.
pub fn segments(path: &str) -> Segments<'_> {
    let mut segments = Segments::new();
    let mut rest = path.strip_prefix('/').unwrap_or(path).as_bytes();
    let has_escapes = rest.contains(&b'%');
    while !rest.is_empty() {
        let (text, after) = rest.split_at(rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len()));
        segments.push(if has_escapes { percent_decode(text).into() } else { text.into() });
        rest = after.get(1..).unwrap_or_default();
    }
    segments
}

/// A segment as an app that ignores letter case compares it. There, even `ſ` equals `s`.
pub fn fold_case(segment: &[u8]) -> Vec<u8> {
    let fold = |c: char| c.to_uppercase().next().and_then(|upper| upper.to_lowercase().next()).unwrap_or(c);
    match str::from_utf8(segment) {
        Ok(text) if !text.is_ascii() => text.chars().map(fold).collect::<String>().into_bytes(),
        _ => segment.to_ascii_lowercase(),
    }
}

fn unescape(path: &str, [upper, lower]: [&str; 2], plain: &str) -> Option<String> {
    (path.contains(upper) || path.contains(lower)).then(|| path.replace(upper, plain).replace(lower, plain))
}

fn merge_slashes(path: &str) -> Option<String> {
    path.contains("//").then(|| join(path.split('/').filter(|segment| !segment.is_empty())))
}

fn resolve_dots(path: &str) -> Option<String> {
    path.split('/').find(|segment| matches!(*segment, "." | ".."))?;
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    Some(join(kept.into_iter()))
}

fn drop_parameters(path: &str) -> Option<String> {
    path.contains(';').then(|| join(path.split('/').skip(1).filter_map(|segment| segment.split(';').next())))
}

/// A URL parser takes `//x/admin` for the path `/admin` on host `x`.
fn drop_authority(path: &str) -> Option<String> {
    let rest = path.strip_prefix("//")?.trim_start_matches('/');
    Some(rest.find('/').map_or("/", |start| &rest[start..]).to_owned())
}

fn join<'a>(segments: impl Iterator<Item = &'a str>) -> String {
    format!("/{}", segments.collect::<Vec<_>>().join("/"))
}
