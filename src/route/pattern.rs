//! A route's `host` and `path`, parsed.

use std::borrow::Cow;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::scan::bytes_among;
use super::segments::fold_case;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PathPattern(pub(super) Vec<Segment>);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Segment {
    Literal(Vec<u8>),
    Placeholder(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HostPattern {
    Exact(String),
    /// `*.example.com`, kept as `.example.com`.
    Under(String),
    Any,
}

impl PathPattern {
    /// The number of segments.
    pub fn depth(&self) -> usize {
        self.0.len()
    }

    /// Each placeholder's name, with its segment's index.
    pub fn placeholders(&self) -> impl Iterator<Item = (usize, &String)> + Clone {
        self.0.iter().enumerate().filter_map(|(index, segment)| match segment {
            Segment::Placeholder(name) => Some((index, name)),
            Segment::Literal(_) => None,
        })
    }

    pub fn ends_in_literal(&self) -> bool {
        matches!(self.0.last(), Some(Segment::Literal(_)))
    }

    pub(super) fn literals(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter_map(|segment| match segment {
            Segment::Literal(text) => Some(&text[..]),
            Segment::Placeholder(_) => None,
        })
    }

    /// Whether every path that this pattern matches also matches `outer`, as a prefix.
    pub fn is_within(&self, outer: &Self) -> bool {
        let covered = |(inner, outer): (&Segment, &Segment)| inner == outer || matches!(outer, Segment::Placeholder(_));
        self.depth() >= outer.depth() && self.0.iter().zip(&outer.0).all(covered)
    }

    /// Whether this pattern takes over paths that the shorter `outer` would match.
    pub fn sits_under(&self, outer: &Self) -> bool {
        self.depth() > outer.depth() && self.is_within(outer)
    }

    /// Whether both match the same paths, whatever their placeholders are called.
    pub fn is_same(&self, other: &Self, ignore_case: bool) -> bool {
        let same = |pair: (&Segment, &Segment)| match pair {
            (Segment::Literal(a), Segment::Literal(b)) => a == b || (ignore_case && fold_case(a) == fold_case(b)),
            (a, b) => matches!((a, b), (Segment::Placeholder(_), Segment::Placeholder(_))),
        };
        self.depth() == other.depth() && self.0.iter().zip(&other.0).all(same)
    }
}

impl HostPattern {
    /// Whether every host that `other` matches also matches this pattern.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Any, _) => true,
            (Self::Under(suffix), Self::Under(name) | Self::Exact(name)) => name.ends_with(suffix),
            _ => self == other,
        }
    }
}

impl FromStr for PathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some(rest) = text.strip_prefix('/') else {
            return Err(format!("a path starts with a slash; did you mean `/{text}`?"));
        };
        let mut segments = Vec::new();
        for segment in rest.split_terminator('/') {
            let segment = segment.parse()?;
            if matches!(segment, Segment::Placeholder(_)) && segments.contains(&segment) {
                return Err(format!("`{text}` uses one placeholder twice"));
            }
            segments.push(segment);
        }
        Ok(Self(segments))
    }
}

impl FromStr for Segment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        if let Some(name) = name.filter(|name| is_name(name)) {
            return Ok(Self::Placeholder(name.to_owned()));
        }
        let literal: Vec<u8> = percent_decode_str(text).collect();
        if text.contains(['{', '}', '<', '>']) || text.starts_with(':') {
            Err(format!("`{text}` is not a placeholder; one is a whole segment, such as {{id}}"))
        } else if text.contains('*') {
            Err("a path needs no `*`: it already matches everything under it".to_owned())
        } else if text.contains(['?', '#']) {
            Err("a route matches the path alone, without a query or fragment".to_owned())
        } else if text.trim() != text || text.contains(|c: char| c != ' ' && (c.is_whitespace() || c.is_control())) {
            Err("this path has a stray space, so it would miss the requests that it is meant for".to_owned())
        } else if matches!(&*literal, b"" | b"." | b"..") || literal.iter().any(|byte| b"/\\;".contains(byte)) {
            Err("apps disagree on doubled slashes, dot segments, `\\`, `;` and %2F, so a route cannot hold them"
                .to_owned())
        } else {
            Ok(Self::Literal(literal))
        }
    }
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-'))
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "*" {
            return Ok(Self::Any);
        }
        let name = text.strip_prefix("*.").unwrap_or(text);
        match host_name(name.as_bytes()) {
            Some(host) if !host.is_empty() && host.len() + 1 >= name.len() => Ok(match text.starts_with('*') {
                true => Self::Under(format!(".{host}")),
                false => Self::Exact(host.into_owned()),
            }),
            _ => Err(format!(
                "`{text}` is not a host such as api.example.com or *.example.com (no port; punycode for accents)"
            )),
        }
    }
}

/// The name in a `Host` field, in lower case and without port or final dot. `None` when it is malformed.
pub fn host_name(field: &[u8]) -> Option<Cow<'_, str>> {
    const IS_IN_NAME: [bool; 256] = bytes_among(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_");
    let end = match field {
        [b'[', rest @ ..] => {
            let length = rest.iter().position(|&byte| !(byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.')))?;
            (rest[length] == b']').then_some(length + 2)?
        }
        _ => field.iter().take_while(|&&byte| IS_IN_NAME[usize::from(byte)]).count(),
    };
    let (name, port) = field.split_at(end);
    if !port.is_empty() && !port.strip_prefix(b":")?.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let name = str::from_utf8(&name[..name.iter().rposition(|&byte| byte != b'.').map_or(0, |last| last + 1)]).ok()?;
    Some(if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    })
}
