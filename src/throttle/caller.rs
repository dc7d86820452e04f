//! Whose budget a request uses.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::quality::FixedState;
use ipnet::IpNet;

use crate::digest::Digest;
use crate::identity::Identity;
use crate::policy::{Facts, Source, Value};

/// One IPv6 subscriber holds a whole /64.
const ONE_CLIENT: Prefix = Prefix { v4: 32, v6: 64 };

/// Signed-in users for whom there is no room are spread over this many budgets, so that few share each.
const OVERFLOW_BUDGETS: u64 = 1024;

#[derive(Clone, Copy)]
struct Prefix {
    v4: u8,
    v6: u8,
}

/// Names a budget within a throttle.
#[derive(Clone)]
pub struct CallerKey<'a> {
    bytes: Vec<u8>,
    /// Set when the key is the user. `bytes` then stays empty, which saves an allocation.
    user_digest: Option<Digest>,
    pub(super) kind: KeyKind,
    identity: Option<&'a Identity>,
    ip: IpAddr,
}

/// How easily a client can make up more keys of this kind, easiest first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum KeyKind {
    /// From the request's own text.
    ClientChosen,
    Address,
    Network,
    WideNetwork,
    /// From verified credentials.
    Verified,
    /// One budget for all callers.
    Everyone,
}

impl<'a> CallerKey<'a> {
    pub(super) fn new(by: Option<&[Source]>, facts: &Facts<'a>) -> Self {
        let mut key = Self::blank(facts.identity, facts.ip);
        // Leaving a source out must be no way around the limit.
        if by.and_then(|sources| key.fill(sources, facts)).is_none() {
            key.fill_default();
        }
        key
    }

    pub(super) fn digest(&self) -> Digest {
        self.user_digest.unwrap_or_else(|| Digest::of(&self.bytes))
    }

    /// The same on every node, and different for each caller.
    pub(super) fn bytes(&self) -> Cow<'_, [u8]> {
        let Some(Identity { issuer, user: Some(user), .. }) = self.identity.filter(|_| self.user_digest.is_some())
        else {
            return Cow::Borrowed(&self.bytes);
        };
        let mut key = Self::blank(None, self.ip);
        key.push(b'i', issuer.as_bytes());
        key.push(b'u', user.as_bytes());
        Cow::Owned(key.bytes)
    }

    /// The budget to share when there is no room for this one.
    pub(super) fn wider(&self) -> Option<Self> {
        let mut key = Self::blank(self.identity, self.ip);
        let signed_in = self.identity.is_some_and(|identity| identity.user.is_some());
        match self.kind {
            KeyKind::ClientChosen => key.fill_default(),
            KeyKind::Address if signed_in => key.fill_default(),
            KeyKind::Address => key.fill_address(KeyKind::Network, Prefix { v4: 24, v6: 48 }),
            KeyKind::Network => key.fill_address(KeyKind::WideNetwork, Prefix { v4: 16, v6: 32 }),
            KeyKind::WideNetwork => key.fill_address(KeyKind::Everyone, Prefix { v4: 0, v6: 0 }),
            KeyKind::Verified => {
                key.push(b'v', &(FixedState::default().hash_one(self.bytes()) % OVERFLOW_BUDGETS).to_be_bytes());
            }
            KeyKind::Everyone => return None,
        }
        Some(key)
    }

    fn blank(identity: Option<&'a Identity>, ip: IpAddr) -> Self {
        Self { bytes: Vec::new(), user_digest: None, kind: KeyKind::Everyone, identity, ip }
    }

    fn fill(&mut self, sources: &[Source], facts: &Facts) -> Option<()> {
        if let [Source::Ip] = sources {
            self.fill_address(KeyKind::Address, ONE_CLIENT);
            return Some(());
        }
        if !sources.is_empty() {
            self.kind = if sources.iter().all(Source::is_identity) { KeyKind::Verified } else { KeyKind::ClientChosen };
        }
        if sources.iter().any(Source::is_identity) {
            self.push(b'i', facts.identity?.issuer.as_bytes());
        }
        for source in sources {
            match source.read(facts)? {
                Value::Ip(_) => self.push_address(ONE_CLIENT),
                value => self.push(b's', Some(&*value.text()).filter(|text| !text.is_empty())?),
            }
        }
        Some(())
    }

    fn fill_default(&mut self) {
        self.bytes.clear();
        self.user_digest = self.identity.and_then(|identity| identity.user_digest);
        match self.user_digest {
            Some(_) => self.kind = KeyKind::Verified,
            None => self.fill_address(KeyKind::Address, ONE_CLIENT),
        }
    }

    fn fill_address(&mut self, kind: KeyKind, prefix: Prefix) {
        self.kind = kind;
        self.push_address(prefix);
    }

    fn push_address(&mut self, prefix: Prefix) {
        let length = if self.ip.is_ipv4() { prefix.v4 } else { prefix.v6 };
        match IpNet::new(self.ip, length).map_or(self.ip, |network| network.network()) {
            IpAddr::V4(ip) => self.push(b'a', &ip.octets()),
            IpAddr::V6(ip) => self.push(b'a', &ip.octets()),
        }
        self.bytes.push(length);
    }

    /// A tag and a length keep `ab`, `c` apart from `a`, `bc`.
    fn push(&mut self, tag: u8, part: &[u8]) {
        self.bytes.reserve(part.len() + 16);
        self.bytes.push(tag);
        self.bytes.extend_from_slice(&(part.len() as u32).to_be_bytes());
        self.bytes.extend_from_slice(part);
    }
}
