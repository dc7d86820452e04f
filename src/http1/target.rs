//! Request targets that are irregular but harmless.

use std::borrow::Cow;

/// Escapes what the `http` crate refuses in a target, such as the quotes in `?filter={"a":1}`.
/// An app decodes the escapes, and so sees what the client meant.
pub fn escape_irregular(target: &[u8]) -> Cow<'_, [u8]> {
    let is_suspect = |byte: u8| matches!(byte, b'"' | b'<' | b'>' | b'`' | 0x80..);
    if !target.iter().any(|&byte| is_suspect(byte)) {
        return target.into();
    }
    let is_utf8 = str::from_utf8(target).is_ok();
    let (mut escaped, mut in_query) = (Vec::new(), false);
    for &byte in target {
        in_query |= byte == b'?';
        let is_refused = match byte {
            b'"' => in_query,
            b'`' => !in_query,
            0x80.. => !is_utf8,
            _ => is_suspect(byte),
        };
        match is_refused {
            true => escaped.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes()),
            false => escaped.push(byte),
        }
    }
    escaped.into()
}
