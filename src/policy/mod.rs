//! Conditions and sources: how rules read a request and its caller.

mod claim_uses;
mod condition;
mod encoding;
mod headers;
mod source;

use std::collections::HashSet;
use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};
use smallvec::SmallVec;

pub use claim_uses::ClaimUses;
pub use condition::Condition;
pub use headers::{CallerHeaders, CallerValues, Fill, HeaderRules, Trust};
pub use source::{Source, Value};

use crate::config::{Config, FieldName, Located, Problems};
use crate::identity::{ClaimPath, Identity};
use crate::net::names::values_as_apps_read;

/// The path's placeholders that a rule uses, with their decoded values. A UUID needs no allocation.
pub type Params<'a> = Vec<(&'a str, SmallVec<[u8; 36]>)>;

/// All that a rule can see.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub request: &'a Parts,
    /// Fields that are not believed, and will be removed before the request is forwarded.
    pub hidden_fields: &'a [HeaderName],
    /// The request's own method, or the one that it names in an override header.
    pub method: &'a Method,
    pub ip: IpAddr,
    pub params: &'a Params<'a>,
    pub identity: Option<&'a Identity>,
}

impl<'a> Facts<'a> {
    /// The values of a field as the app will find them.
    pub fn header(&self, name: &'a HeaderName) -> impl Iterator<Item = &'a HeaderValue> + use<'a> {
        let is_visible = !self.hidden_fields.contains(name);
        values_as_apps_read(&self.request.headers, name).filter(move |_| is_visible)
    }
}

/// Compiles rules, and notes what they read so that nothing else need be kept or compared.
pub struct Compiler<'a> {
    pub config: &'a Config,
    pub problems: &'a mut Problems,
    pub needs: Needs,
    /// The placeholders named since this was last emptied.
    pub params: Vec<Located<String>>,
    /// Every request field that some rule reads.
    pub fields: Vec<Located<FieldName>>,
}

/// What the rules need of a verified token.
#[derive(Default)]
pub struct Needs {
    /// The top-level claims that are read on each request.
    pub claims: HashSet<String>,
    /// Those in full detail, and the ones that are read only to build headers.
    pub claim_uses: ClaimUses,
    pub caller_headers: CallerHeaders,
}

impl<'a> Compiler<'a> {
    pub fn new(config: &'a Config, problems: &'a mut Problems) -> Self {
        Self { config, problems, needs: Needs::default(), params: Vec::new(), fields: Vec::new() }
    }

    fn claim(&mut self, name: &str) -> ClaimPath {
        let path = self.claim_read_once(name);
        self.needs.claims.insert(path.top().to_owned());
        path
    }

    /// For a rule that only asks whether the claim is there, or holds one of `wanted`.
    fn claim_members(&mut self, name: &str, wanted: &[serde_json::Value]) -> ClaimPath {
        let path = ClaimPath::new(name);
        self.needs.claims.insert(path.top().to_owned());
        self.needs.claim_uses.add_members(&path, wanted);
        path
    }

    fn claim_read_once(&mut self, name: &str) -> ClaimPath {
        let path = ClaimPath::new(name);
        self.needs.claim_uses.add_whole(&path);
        path
    }
}
