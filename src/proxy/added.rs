//! The header fields that the gateway adds to a request.

use http::{HeaderMap, HeaderValue, header};

use crate::config::FieldName;
use crate::net::fields::Fields;

pub struct AddedFields {
    /// `None` puts each field in the request's own map instead.
    fields: Option<Fields>,
    /// Whether a name may be in the request already, or be set twice.
    may_replace: bool,
}

impl AddedFields {
    /// Collects the fields beside the request, each spelled as configured.
    pub fn new(may_replace: bool) -> Self {
        Self { fields: Some(Fields::default()), may_replace }
    }

    pub fn in_place() -> Self {
        Self { fields: None, may_replace: true }
    }

    pub fn set(&mut self, headers: &mut HeaderMap, name: &FieldName, value: &[u8]) {
        match &mut self.fields {
            Some(fields) if !self.may_replace => fields.push(name.spelling(), value),
            _ => self.replace(headers, name, value),
        }
    }

    /// For a name that the request may have.
    pub(super) fn replace(&mut self, headers: &mut HeaderMap, name: &FieldName, value: &[u8]) {
        // `Host` stays in the map, since HTTP/2 makes it part of the target.
        match self.fields.as_mut().filter(|_| name.0 != header::HOST) {
            Some(fields) => {
                headers.remove(&name.0);
                fields.remove(&name.0);
                fields.push(name.spelling(), value);
            }
            None => drop(HeaderValue::from_bytes(value).map(|value| headers.insert(&name.0, value))),
        }
    }

    /// Sets `name` to the value of the request's `Host`.
    pub(super) fn copy_host(&mut self, headers: &mut HeaderMap, name: &FieldName) {
        if let Some(host) = headers.get(header::HOST).cloned() {
            self.set(headers, name, host.as_bytes());
        }
    }

    pub fn into_fields(self) -> Fields {
        self.fields.unwrap_or_default()
    }
}
