//! Header fields as the lines of an HTTP/1 head.
//!
//! hyper frames every message, and is shown only the fields that it needs for that. The others reach the
//! socket as [`Lines`], and join the head there. Through hyper, keeping their spelling would take a second
//! header map, and sending a request again a copy of both.

use http::{HeaderName, HeaderValue};

use super::names::to_title_case;

#[derive(Default)]
pub struct Lines(Vec<u8>);

impl Lines {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes))
    }

    /// Neither part may hold a line break.
    pub fn add(&mut self, name: &[u8], value: &[u8]) {
        self.add_with(name, |line| line.extend_from_slice(value));
    }

    #[inline]
    pub fn add_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        self.0.extend_from_slice(name);
        self.0.extend_from_slice(b": ");
        write_value(&mut self.0);
        self.0.extend_from_slice(b"\r\n");
    }

    /// For a name whose spelling is not known. Some HTTP/1 peers understand no other.
    pub fn add_in_title_case(&mut self, name: &HeaderName, value: &HeaderValue) {
        let (name, start) = (name.as_str().as_bytes(), self.0.len());
        self.add(name, value.as_bytes());
        to_title_case(&mut self.0[start..start + name.len()]);
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The same fields for HTTP/2, which has no lines.
    pub fn fields(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let field = |line: &[u8]| {
            let (name, value) = line.strip_suffix(b"\r")?.split_at(line.iter().position(|&byte| byte == b':')?);
            HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value.get(2..)?).ok())
        };
        split(&self.0).filter_map(field)
    }
}

/// Each whole line, without its line feed.
pub fn split(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', bytes).map(move |end| &bytes[std::mem::replace(&mut start, end + 1)..end])
}
