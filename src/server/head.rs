//! What hyper's HTTP/1 parser hides or refuses, seen in the raw bytes of a request's head.

use std::borrow::Cow;

use crate::http1::escape_irregular;

/// The bytes with the request line's target escaped, if it has characters that hyper would refuse
/// but that real clients send and apps accept.
pub fn mend_target(bytes: &[u8]) -> Option<Vec<u8>> {
    let start = bytes.iter().position(|byte| !byte.is_ascii_uppercase()).filter(|&end| end > 0)? + 1;
    let rest = bytes[start - 1..].strip_prefix(b" ").filter(|rest| rest.starts_with(b"/"))?;
    let (target, after) = rest.split_at(rest.iter().position(|&byte| byte <= b' ')?);
    match escape_irregular(target) {
        Cow::Owned(escaped) if after.starts_with(b" HTTP/1.") => Some([&bytes[..start], &escaped, after].concat()),
        _ => None,
    }
}

/// Whether the head has a `Content-Length`. Beside `Transfer-Encoding`, hyper drops that field silently.
/// The start of a pipelined head is not seen, so it is taken to have one.
pub fn has_content_length(bytes: &[u8]) -> bool {
    const NAME: &[u8] = b"content-length:";
    let mut lines = bytes.trim_ascii_start().split(|&byte| byte == b'\n');
    let is_whole = lines.next().is_some_and(|line| line.trim_ascii_end().ends_with(b" HTTP/1.1"));
    let mut fields = lines.take_while(|line| !matches!(line, [] | [b'\r']));
    !is_whole || fields.any(|line| line.get(..NAME.len()).is_some_and(|name| name.eq_ignore_ascii_case(NAME)))
}
