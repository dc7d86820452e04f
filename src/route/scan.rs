//! One pass over a path: what apps may rewrite in it, and which part no rewrite can touch.

/// A set of the constants below.
pub type Features = u16;

pub const ESCAPED_SLASH: Features = 1 << 0;
pub const ESCAPED_BACKSLASH: Features = 1 << 1;
pub const ESCAPED_DOT: Features = 1 << 2;
pub const ESCAPED_SEMICOLON: Features = 1 << 3;
pub const BACKSLASH: Features = 1 << 4;
pub const DOUBLE_SLASH: Features = 1 << 5;
/// `.` or `..`.
pub const DOT_SEGMENT: Features = 1 << 6;
pub const PARENT_SEGMENT: Features = 1 << 7;
/// The path starts with `//`.
pub const AUTHORITY: Features = 1 << 8;
/// A `;`, as the end of the path.
pub const SEMICOLON: Features = 1 << 9;
/// A `;`, as the end of a segment's name.
pub const PARAMETER: Features = 1 << 10;
pub const NUL: Features = 1 << 11;
/// A `%0A` anywhere, since other rewrites can make it final.
const LINE_FEED: Features = 1 << 12;
pub const FINAL_LINE_FEED: Features = 1 << 13;

pub const ANY_SEMICOLON: Features = SEMICOLON | PARAMETER | ESCAPED_SEMICOLON;
const SEPARATORS: Features = BACKSLASH | ESCAPED_BACKSLASH | ESCAPED_SLASH;

pub struct Scan<'a> {
    path: &'a [u8],
    pub features: Features,
    /// How many leading segments every reading has in common.
    pub fixed_segments: usize,
    /// Where the segment after them starts, if every reading has one that starts alike.
    next_segment: Option<usize>,
    /// Some reading may have a `..` segment.
    pub may_climb: bool,
}

impl<'a> Scan<'a> {
    /// Features that are not `possible` count as ordinary text.
    pub fn of(path: &'a [u8], possible: Features) -> Self {
        let mut scan = Self { path, features: 0, fixed_segments: 0, next_segment: None, may_climb: false };
        // `depth` counts the segments that every reading has at this point, and `floor` is its least value since
        // the first odd segment.
        let (mut depth, mut floor, mut start) = (0usize, usize::MAX, 1);
        while let Some(rest) = path.get(start..).filter(|rest| !rest.is_empty()) {
            let (length, features, parents) =
                if rest[0] == b'/' { (0, DOUBLE_SLASH, 0) } else { scan_segment(rest, possible) };
            if features != 0 && scan.features == 0 {
                (scan.fixed_segments, scan.next_segment) = (depth, Some(start));
            }
            depth += usize::from(features == 0 || IS_TEXT[usize::from(rest[0])]);
            if features != 0 {
                depth = depth.saturating_sub(parents);
                floor = floor.min(depth);
                scan.features |= features;
                scan.may_climb |= parents > 0;
            }
            start += length + 1;
        }
        if floor <= scan.fixed_segments {
            (scan.fixed_segments, scan.next_segment) = (floor, None);
        }
        if path.starts_with(b"//") {
            scan.features |= AUTHORITY;
        }
        if matches!(path, [.., b'%', b'0', b'A' | b'a']) {
            scan.features |= FINAL_LINE_FEED;
        }
        scan
    }

    pub fn path(&self) -> &'a [u8] {
        self.path
    }

    /// Up to `limit` bytes that the segment after the fixed ones starts with, in every reading.
    pub fn next_segment_start(&self, limit: usize) -> &'a [u8] {
        let rest = self.next_segment.map_or(&[][..], |start| &self.path[start..]);
        &rest[..rest.iter().take(limit).take_while(|&&byte| IS_TEXT[usize::from(byte)]).count()]
    }
}

/// The length of the first segment of `rest`, its features, and at most how many `..` segments it can turn into.
fn scan_segment(rest: &[u8], possible: Features) -> (usize, Features, usize) {
    const IS_SPECIAL: [bool; 256] = bytes_among(b"/\\;%");
    let (mut features, mut parents, mut length) = (0, usize::from(starts_with_parent(rest)), 0);
    while let Some(&byte) = rest.get(length).filter(|&&byte| byte != b'/') {
        length += 1;
        if !IS_SPECIAL[usize::from(byte)] {
            continue;
        }
        let (feature, width) = match (byte, &rest[length..]) {
            (b'\\', _) => (BACKSLASH, 0),
            (b';', _) => (SEMICOLON | PARAMETER, 0),
            (_, [b'2', b'F' | b'f', ..]) => (ESCAPED_SLASH, 2),
            (_, [b'2', b'E' | b'e', ..]) => (ESCAPED_DOT, 2),
            (_, [b'5', b'C' | b'c', ..]) => (ESCAPED_BACKSLASH, 2),
            (_, [b'3', b'B' | b'b', ..]) => (ESCAPED_SEMICOLON, 2),
            (_, [b'0', b'0', ..]) => (NUL, 2),
            (_, [b'0', b'A' | b'a', ..]) => (LINE_FEED, 2),
            _ => continue,
        };
        length += width;
        features |= feature & possible;
        if feature & possible & SEPARATORS != 0 {
            parents += usize::from(starts_with_parent(&rest[length..]));
        }
    }
    features |= match rest[..length] {
        [b'.'] => DOT_SEGMENT,
        [b'.', b'.'] => DOT_SEGMENT | PARENT_SEGMENT,
        _ => 0,
    };
    (length, features, parents)
}

fn starts_with_parent(text: &[u8]) -> bool {
    fn after_dot(text: &[u8]) -> Option<&[u8]> {
        match text {
            [b'.', rest @ ..] | [b'%', b'2', b'E' | b'e', rest @ ..] => Some(rest),
            _ => None,
        }
    }
    after_dot(text).and_then(after_dot).is_some()
}

/// Whether the path has no feature and no letter with another case, as most have not. One quick pass tells.
pub fn is_ordinary(path: &[u8]) -> bool {
    const IS_ORDINARY: [bool; 256] = bytes_among(b"abcdefghijklmnopqrstuvwxyz0123456789-_~!$&'()*+,=:@");
    let mut before = 0;
    path.iter().all(|&byte| {
        let starts_segment = std::mem::replace(&mut before, byte) == b'/';
        IS_ORDINARY[usize::from(byte)] || (matches!(byte, b'/' | b'.') && !starts_segment)
    })
}

/// Bytes that no app decodes, drops or splits at.
const IS_TEXT: [bool; 256] =
    bytes_among(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_~!$&'()*+,=:@");

/// A table that tells of each byte whether it is one of `members`.
pub const fn bytes_among(mut members: &[u8]) -> [bool; 256] {
    let mut table = [false; 256];
    while let [member, rest @ ..] = members {
        table[*member as usize] = true;
        members = rest;
    }
    table
}
