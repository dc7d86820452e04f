//! The id by which the log, the app and a refused client know one request.

use std::cell::Cell;

use http::HeaderMap;

use crate::config::FieldName;
use crate::digest::hex_digits;
use crate::random;

pub(super) static REQUEST_ID: FieldName = FieldName::new("x-request-id", "X-Request-Id");

pub enum RequestId {
    Given(Box<[u8]>),
    Made([u8; 32]),
}

impl RequestId {
    /// The client's own id when it is fit for a log, since some APIs give it meaning. Else a new one.
    pub fn of(headers: &HeaderMap) -> Self {
        let is_fit = |id: &&[u8]| (1..=128).contains(&id.len()) && id.iter().all(u8::is_ascii_graphic);
        let given = headers.get(&REQUEST_ID.0).map(|id| id.as_bytes()).filter(is_fit);
        given.map_or_else(Self::new, |id| Self::Given(id.into()))
    }

    pub fn new() -> Self {
        thread_local!(static NEXT: Cell<u128> = Cell::new(u128::from_be_bytes(random::bytes())));
        // An odd step visits every value once, and changes every digit.
        let id = NEXT.with(|next| next.replace(next.get().wrapping_add(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835)));
        Self::Made(hex_digits(id.to_be_bytes()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Given(id) => id,
            Self::Made(id) => id,
        }
    }
}
