//! The headers that tell the app about the caller.
//!
//! Values that depend on the caller alone are built once and kept with the cached token.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, header};
use smallvec::SmallVec;

use super::encoding::encode;
use super::{Compiler, Facts, Source};
use crate::config::{self, FieldName, Located};
use crate::identity::Identity;

/// Fields that frame a message, which no rule may set.
const FRAMING: [HeaderName; 6] = [
    header::CONNECTION,
    header::CONTENT_LENGTH,
    header::TE,
    header::TRAILER,
    header::TRANSFER_ENCODING,
    header::UPGRADE,
];

/// Every distinct source, across all routes, that depends on the caller alone.
#[derive(Default)]
pub struct CallerHeaders(Vec<Source>);

/// One caller's values for [`CallerHeaders`], in the same order.
#[derive(Default)]
pub struct CallerValues {
    /// All in one piece, since a cache hit reads them all.
    text: Box<[u8]>,
    ranges: SmallVec<[Option<Range<u32>>; 4]>,
}

impl CallerHeaders {
    pub fn values(&self, identity: &Identity) -> CallerValues {
        let mut text = Vec::with_capacity(256);
        let range = |source: &Source| {
            let start = text.len() as u32;
            encode(&mut text, &source.read_identity(identity)?);
            Some(start..text.len() as u32)
        };
        CallerValues { ranges: self.0.iter().map(range).collect(), text: text.as_slice().into() }
    }

    fn slot(&mut self, source: Source) -> usize {
        self.0.iter().position(|known| *known == source).unwrap_or_else(|| {
            self.0.push(source);
            self.0.len() - 1
        })
    }
}

impl CallerValues {
    /// Roughly the bytes held.
    pub fn weight(&self) -> usize {
        self.text.len() + size_of_val(&*self.ranges)
    }

    fn get(&self, slot: usize) -> Option<&[u8]> {
        let Range { start, end } = self.ranges.get(slot)?.clone()?;
        self.text.get(start as usize..end as usize)
    }
}

#[derive(Clone, Default)]
pub struct HeaderRules(Vec<(FieldName, Fill)>);

/// How one header gets its value.
#[derive(Clone, PartialEq)]
pub enum Fill {
    Caller(usize),
    Constant(HeaderValue),
    Request(Source),
}

/// Who decides a header's value, the least trusted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    Client,
    Operator,
    /// The caller, or the client's address.
    Verified,
}

impl HeaderRules {
    pub fn compile(headers: &config::Headers, compiler: &mut Compiler) -> Self {
        let mut rules = Vec::new();
        for (name, source) in headers {
            if FRAMING.contains(&name.0) {
                compiler
                    .problems
                    .error(source.place, format!("`{}` frames the request, and cannot be set", name.spelling()));
            }
            rules.extend(Fill::compile(source, compiler).map(|fill| (name.clone(), fill)));
        }
        Self(rules)
    }

    /// These rules and `more`, which win where both name a header.
    pub fn and(&self, more: &Self) -> Self {
        let kept = self.0.iter().filter(|(name, _)| more.names().all(|other| other != name));
        Self(kept.chain(&more.0).cloned().collect())
    }

    pub fn names(&self) -> impl Iterator<Item = &FieldName> {
        self.0.iter().map(|(name, _)| name)
    }

    pub fn fill(&self, name: &FieldName) -> Option<&Fill> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, fill)| fill)
    }

    /// Whether a rule fills this header from the caller or the client's address, which an app takes on trust.
    pub fn vouches_in(&self, name: &FieldName) -> bool {
        self.fill(name).is_some_and(|fill| fill.trust() == Trust::Verified)
    }

    /// Whether a rule passes the client's own field on under the same name.
    pub fn passes_on(&self, name: &HeaderName) -> bool {
        let copies = |fill: &Fill| matches!(fill, Fill::Request(Source::Header(source)) if source == name);
        self.0.iter().any(|(own, fill)| own.0 == name && copies(fill))
    }

    /// The values that must be read from the request, before it is changed.
    pub fn read_request<'s>(&'s self, facts: &Facts) -> impl Iterator<Item = (&'s FieldName, Vec<u8>)> {
        self.0.iter().filter_map(|(name, fill)| {
            let Fill::Request(source) = fill else { return None };
            let mut encoded = Vec::new();
            encode(&mut encoded, &source.read(facts)?);
            Some((name, encoded))
        })
    }

    /// The values that are ready-made.
    pub fn prebuilt<'a>(&'a self, caller: Option<&'a CallerValues>) -> impl Iterator<Item = (&'a FieldName, &'a [u8])> {
        self.0.iter().filter_map(move |(name, fill)| match fill {
            Fill::Caller(slot) => Some((name, caller?.get(*slot)?)),
            Fill::Constant(value) => Some((name, value.as_bytes())),
            Fill::Request(_) => None,
        })
    }

    /// Marks the values that must not be shown.
    pub fn mark_secrets(&self, headers: &mut HeaderMap) {
        for (name, fill) in &self.0 {
            if let (Fill::Constant(constant), Some(value)) = (fill, headers.get_mut(&name.0)) {
                value.set_sensitive(value.is_sensitive() || constant.is_sensitive());
            }
        }
    }
}

impl Fill {
    pub fn trust(&self) -> Trust {
        match self {
            Self::Caller(_) | Self::Request(Source::Ip) => Trust::Verified,
            Self::Constant(_) => Trust::Operator,
            Self::Request(_) => Trust::Client,
        }
    }

    fn compile(written: &Located<config::Source>, compiler: &mut Compiler) -> Option<Self> {
        let source = match &written.value {
            // The value is built once, so the claim itself need not be kept.
            config::Source::Claim(name) => Source::Claim(compiler.claim_read_once(name)),
            other => Source::compile(other, written.place, compiler),
        };
        // Constants are the operator's own text, and go out as written.
        let (text, is_secret) = match source {
            Source::Constant(text) => (text.into_bytes(), false),
            Source::Secret(secret) => (secret.expose().to_vec(), true),
            source if source.is_identity() => return Some(Self::Caller(compiler.needs.caller_headers.slot(source))),
            source => return Some(Self::Request(source)),
        };
        let value = HeaderValue::from_bytes(&text).ok().filter(|_| text.is_ascii());
        let mut value =
            compiler.problems.take(written.place, value.ok_or("a header's value must be printable ASCII"))?;
        value.set_sensitive(is_secret);
        Some(Self::Constant(value))
    }
}
