//! `limits`: bounds on what clients can make the gateway hold or wait for.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::problem::Problems;
use super::shapes::Located;
use super::units::{Size, TimeSpan};

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    /// The request line and headers. Default: 64KiB.
    pub head_size: Located<Size>,
    /// Header fields in a request, and in a reply. Default: 200 in a request, and 100 in a reply.
    pub head_fields: Option<Located<u16>>,
    /// Default: 32KiB.
    pub token_size: Located<Size>,
    /// Nesting of a token's claims. Default: 32.
    pub claim_depth: Located<u8>,
    /// For a TLS handshake, and for a request head. Default: 10s.
    pub head_timeout: Located<TimeSpan>,
    /// For a body that has stalled, in either direction. Default: 60s.
    pub body_timeout: Located<TimeSpan>,
    /// For a connection with no request. Default: 75s.
    pub idle_timeout: Located<TimeSpan>,
    /// For requests in flight after SIGTERM. Default: 25s.
    pub drain_timeout: TimeSpan,
    /// Open client connections. Default: 100000. Never more than half the limit on open files.
    pub connections: Option<NonZeroU32>,
    /// All request bodies that are being buffered, together. Default: 256MiB.
    pub buffered_bodies: Size,
    /// All request bodies that are spooled to disk, together. Default: 4GiB.
    pub spooled_bodies: Size,
    /// Default: 64MiB.
    pub token_cache: Size,
    /// Callers tracked by throttles. Default: 1000000.
    pub callers: Located<u32>,
    /// A key set or discovery document. Default: 1MiB.
    pub key_set_size: Size,
    /// The body of a request to a token endpoint. Default: 64KiB.
    pub login_body: Size,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            head_size: Size(64 << 10).into(),
            head_fields: None,
            token_size: Size(32 << 10).into(),
            claim_depth: 32.into(),
            head_timeout: TimeSpan::seconds(10).into(),
            body_timeout: TimeSpan::seconds(60).into(),
            idle_timeout: TimeSpan::seconds(75).into(),
            drain_timeout: TimeSpan::seconds(25),
            connections: None,
            buffered_bodies: Size(256 << 20),
            spooled_bodies: Size(4 << 30),
            token_cache: Size(64 << 20),
            callers: 1_000_000.into(),
            key_set_size: Size(1 << 20),
            login_body: Size(64 << 10),
        }
    }
}

impl Limits {
    pub fn request_fields(&self) -> usize {
        self.head_fields.as_ref().map_or(200, |count| count.value.into())
    }

    /// Never under 100: a low limit is meant for clients, and must not break the app.
    pub fn reply_fields(&self) -> usize {
        self.head_fields.as_ref().map_or(0, |count| count.value.into()).max(100)
    }

    /// Refuses values with which no request could pass.
    pub fn check(&self, problems: &mut Problems) {
        let ranges = [
            (self.head_size.place, (1 << 10..=1 << 20).contains(&self.head_size.0), "from 1KiB to 1MiB"),
            (self.token_size.place, self.token_size.0 >= 64, "at least 64 bytes"),
            (self.claim_depth.place, (1..=100).contains(&*self.claim_depth), "from 1 to 100"),
            (self.callers.place, *self.callers >= 16, "at least 16"),
        ];
        let fields =
            self.head_fields.iter().map(|count| (count.place, (8..=10_000).contains(&count.value), "from 8 to 10000"));
        let timeouts = [&self.head_timeout, &self.body_timeout, &self.idle_timeout];
        let timeouts = timeouts.map(|timeout| (timeout.place, !timeout.0.is_zero(), "more than zero"));
        for (place, within, range) in ranges.into_iter().chain(fields).chain(timeouts) {
            if !within {
                problems.error(place, format!("this limit must be {range}"));
            }
        }
    }
}
