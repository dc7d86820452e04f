//! The header fields that the gateway adds to a request.

use http::{HeaderMap, HeaderValue};

use crate::config::FieldName;
use crate::net::lines::Lines;

/// `None` puts each field in the request's own map instead, where it replaces any of that name.
pub struct Added(pub(super) Option<Lines>);

impl Added {
    /// For fields that the request is known not to have. It keeps each name as the configuration spells it.
    pub fn as_lines() -> Self {
        Self(Some(Lines::with_capacity(512)))
    }

    pub fn in_place() -> Self {
        Self(None)
    }

    pub fn set(&mut self, headers: &mut HeaderMap, name: &FieldName, value: &[u8]) {
        match &mut self.0 {
            Some(lines) => lines.add(name.spelling().as_bytes(), value),
            None => drop(HeaderValue::from_bytes(value).map(|value| headers.insert(&name.0, value))),
        }
    }

    /// Sets `name` to the value of the request's `Host`.
    pub(super) fn copy_host(&mut self, headers: &mut HeaderMap, name: &FieldName) {
        let Some(host) = headers.get(http::header::HOST) else { return };
        match &mut self.0 {
            Some(lines) => lines.add(name.spelling().as_bytes(), host.as_bytes()),
            None => drop(headers.insert(&name.0, host.clone())),
        }
    }
}
