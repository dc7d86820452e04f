//! The ways in which apps read an odd path.
//!
//! Servers and frameworks apply different rewrites in different orders, so a path's readings are all
//! that any sequence of these rewrites can make of it. `paths` rules some rewrites out, and makes others certain.

use std::borrow::Cow;

use smallvec::{SmallVec, smallvec};

use super::scan::{self, Features, Scan};
use crate::config::{EscapedSlash, Paths, Semicolon};

/// Readings can double with each rewrite, and anyone can send a path, so the work on one is bounded by its length.
/// The figures keep it to about ten times the work on a plain path: see `benches/run paths`.
const BUDGET: Cost = Cost { fixed: 13_000, per_byte: 22 };
const REWRITE: Cost = Cost { fixed: 32, per_byte: 1 };
/// Scanning a new reading, and matching it against the routes.
const MATCH: Cost = Cost { fixed: 320, per_byte: 6 };

/// In units of about ten instructions.
struct Cost {
    fixed: usize,
    per_byte: usize,
}

type Rewrite = fn(&[u8]) -> Vec<u8>;

/// Each rewrite, after the feature of a path that it acts on.
const REWRITES: [(Features, Rewrite); 12] = [
    (scan::PARAMETER, drop_parameters),
    (scan::ESCAPED_SLASH, |path| unescape(path, *b"2F", b'/')),
    (scan::ESCAPED_BACKSLASH, |path| unescape(path, *b"5C", b'\\')),
    (scan::ESCAPED_DOT, |path| unescape(path, *b"2E", b'.')),
    (scan::ESCAPED_SEMICOLON, |path| unescape(path, *b"3B", b';')),
    (scan::BACKSLASH, |path| path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()),
    (scan::DOUBLE_SLASH, merge_slashes),
    (scan::DOT_SEGMENT, resolve_dots),
    (scan::AUTHORITY, drop_authority),
    (scan::SEMICOLON, |path| cut_at(path, b";")),
    // C strings end at NUL, and a regular expression's `$` matches before a final line feed.
    (scan::NUL, |path| cut_at(path, b"%00")),
    (scan::FINAL_LINE_FEED, |path| path[..path.len().saturating_sub(3)].to_vec()),
];

/// Which rewrites the app applies, by the features that they act on.
#[derive(Clone, Copy)]
pub struct Rewrites {
    possible: Features,
    certain: Features,
}

pub struct Readings<'a> {
    /// The one nearest to the path as written comes first.
    pub list: SmallVec<[Reading<'a>; 1]>,
    /// False when the budget ran out.
    pub is_complete: bool,
}

pub struct Reading<'a> {
    pub path: Cow<'a, [u8]>,
    pub features: Features,
    /// The rewrites that led here, apart from the certain ones.
    pub assumes: Features,
    /// A certain rewrite still applies, so the app never routes by this one.
    is_intermediate: bool,
}

impl Rewrites {
    pub fn new(paths: Paths) -> Self {
        let (mut impossible, mut certain) = (0, 0);
        match paths.semicolon {
            None => {}
            Some(Semicolon::Literal) => impossible |= scan::ANY_SEMICOLON,
            // A servlet container drops parameters before it decodes, so `%3B` starts none.
            Some(Semicolon::Parameter) => {
                impossible |= scan::ANY_SEMICOLON & !scan::PARAMETER;
                certain |= scan::PARAMETER;
            }
        }
        match paths.escaped_slash {
            None => {}
            Some(EscapedSlash::Literal) => impossible |= scan::ESCAPED_SLASH,
            Some(EscapedSlash::Separator) => certain |= scan::ESCAPED_SLASH,
        }
        Self { possible: !impossible, certain }
    }

    /// The readings that could lead to different routes. `can_differ` tells whether rewriting a path any further
    /// could change its route.
    pub fn readings<'a>(self, path: &'a [u8], can_differ: impl Fn(&Scan) -> bool) -> Readings<'a> {
        let mut readings = Readings::only(path);
        let mut budget = BUDGET.of(path);
        let list = &mut readings.list;
        let mut index = 0;
        while let Some(reading) = list.get_mut(index) {
            let scan = Scan::of(&reading.path, self.possible);
            let features = if scan.features != 0 && can_differ(&scan) { scan.features } else { 0 };
            reading.features = scan.features;
            reading.is_intermediate = features & self.certain != 0;
            for (feature, rewrite) in REWRITES.iter().filter(|(feature, _)| features & feature != 0) {
                let Reading { path, assumes, .. } = &list[index];
                let (rewritten, assumes) = (rewrite(path), assumes | (feature & !self.certain));
                let is_new = list.iter().all(|known| *known.path != *rewritten);
                let Some(left) = budget.checked_sub(REWRITE.of(path) + if is_new { MATCH.of(&rewritten) } else { 0 })
                else {
                    readings.is_complete = false;
                    break;
                };
                budget = left;
                list.extend(is_new.then(|| Reading { assumes, ..Reading::new(rewritten.into()) }));
            }
            index += 1;
            if !readings.is_complete {
                list.truncate(index);
            }
        }
        list.retain(|reading| !reading.is_intermediate);
        readings
    }
}

impl<'a> Readings<'a> {
    pub fn only(path: &'a [u8]) -> Self {
        Self { list: smallvec![Reading::new(path.into())], is_complete: true }
    }
}

impl<'a> Reading<'a> {
    fn new(path: Cow<'a, [u8]>) -> Self {
        Self { path, features: 0, assumes: 0, is_intermediate: false }
    }
}

impl Cost {
    fn of(&self, path: &[u8]) -> usize {
        self.fixed + self.per_byte * path.len()
    }
}

fn unescape(path: &[u8], [high, low]: [u8; 2], plain: u8) -> Vec<u8> {
    let mut rewritten = Vec::with_capacity(path.len());
    let mut copied = 0;
    for (index, window) in path.windows(3).enumerate() {
        if window[0] == b'%' && window[1] == high && window[2].eq_ignore_ascii_case(&low) {
            rewritten.extend_from_slice(&path[copied..index]);
            rewritten.push(plain);
            copied = index + 3;
        }
    }
    rewritten.extend_from_slice(&path[copied..]);
    rewritten
}

fn cut_at(path: &[u8], mark: &[u8]) -> Vec<u8> {
    path[..memchr::memmem::find(path, mark).unwrap_or(path.len())].to_vec()
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|byte, before| *byte == b'/' && *before == b'/');
    if merged.len() > 1 {
        merged.pop_if(|last| *last == b'/');
    }
    merged
}

fn resolve_dots(path: &[u8]) -> Vec<u8> {
    let mut resolved = Vec::with_capacity(path.len());
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        match segment {
            b"." => {}
            b".." => resolved.truncate(resolved.iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
            _ => {
                resolved.push(b'/');
                resolved.extend_from_slice(segment);
            }
        }
    }
    if resolved.is_empty() {
        resolved.push(b'/');
    }
    resolved
}

fn drop_parameters(path: &[u8]) -> Vec<u8> {
    let (mut kept, mut in_parameter) = (path.to_vec(), false);
    kept.retain(|&byte| {
        in_parameter = byte == b';' || (in_parameter && byte != b'/');
        !in_parameter
    });
    kept
}

/// A URL parser takes `//x/admin` for the path `/admin` on host `x`.
fn drop_authority(path: &[u8]) -> Vec<u8> {
    let rest = &path[path.iter().take_while(|&&byte| byte == b'/').count()..];
    memchr::memchr(b'/', rest).map_or(&b"/"[..], |start| &rest[start..]).to_vec()
}
