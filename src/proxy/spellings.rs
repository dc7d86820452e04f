//! The letter case in which an HTTP/1 client wrote its header names. Some apps go by it.

use http::HeaderName;

use crate::net::lines;

/// Each name, after a byte that gives its length.
#[derive(Default)]
pub struct Spellings(Vec<u8>);

impl Spellings {
    /// `head` need not be whole or well-formed: it lends a name its letter case, and nothing else.
    pub fn in_head(head: &[u8]) -> Self {
        let mut names = Vec::with_capacity(128);
        for line in lines::split(head.trim_ascii_start()).skip(1) {
            let Some(length) = line.iter().take(u8::MAX.into()).position(|&byte| byte == b':') else { break };
            names.push(length as u8);
            names.extend_from_slice(&line[..length]);
        }
        Self(names)
    }

    /// How the name was spelt after it had been sent `before` times.
    pub(super) fn of(&self, name: &HeaderName, before: usize) -> Option<&[u8]> {
        let mut rest = &self.0[..];
        let names = std::iter::from_fn(move || {
            let length = usize::from(*rest.split_off_first()?);
            rest.split_off(..length)
        });
        names.filter(|spelling| spelling.eq_ignore_ascii_case(name.as_ref())).nth(before)
    }
}
