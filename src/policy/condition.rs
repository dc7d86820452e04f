//! A condition holds, or does not, for a request and its caller.

use http::Method;
use ipnet::IpNet;
use serde_json::Value as Json;

use super::{Compiler, Facts, Source};
use crate::config::{self, Located};
use crate::identity::{ClaimPath, claim_matches};

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    None(Vec<Condition>),
    Scope(String),
    Claim(ClaimPath, Vec<Json>),
    Has(ClaimPath),
    /// A placeholder equals a source.
    Param(Source, Source),
    Ip(Vec<IpNet>),
    Methods(Vec<Method>),
    Issuer(Vec<String>),
    Authenticated(bool),
}

impl Condition {
    pub fn compile(written: &config::Condition, compiler: &mut Compiler) -> Self {
        let mut all: Vec<Self> = written.authenticated.map(Self::Authenticated).into_iter().collect();
        all.extend(written.scopes.iter().flat_map(|scopes| scopes.split(' ')).map(|scope| Self::Scope(scope.into())));
        all.extend(written.claims.iter().map(|(name, values)| Self::Claim(compiler.claim(name), values.to_vec())));
        all.extend(written.has.iter().map(|name| Self::Has(compiler.claim(name))));
        for (name, Located { place, value: source }) in &written.params {
            let param = Source::compile(&config::Source::Param(name.clone()), *place, compiler);
            all.push(Self::Param(param, Source::compile(source, *place, compiler)));
        }
        all.extend(written.ip.iter().map(|networks| Self::Ip(networks.iter().map(|network| network.0).collect())));
        all.extend(written.methods.as_deref().map(config::MethodName::with_head).map(Self::Methods));
        if let Some(names) = &written.issuer {
            for name in names.iter() {
                compiler.problems.look_up("issuer", name, compiler.config.issuers.keys());
            }
            all.push(Self::Issuer(names.iter().map(|name| name.value.clone()).collect()));
        }
        let mut each = |parts: &[config::Condition]| -> Vec<Self> {
            parts.iter().map(|part| Self::compile(part, compiler)).collect()
        };
        all.extend(each(&written.all));
        all.extend(written.any.as_deref().map(&mut each).map(Self::Any));
        if !written.not.is_empty() {
            all.push(Self::None(each(&written.not)));
        }
        match <[Self; 1]>::try_from(all) {
            Ok([only]) => only,
            Err(all) => Self::All(all),
        }
    }

    pub fn holds(&self, facts: &Facts) -> bool {
        let claim = |path: &ClaimPath| path.find(&facts.identity?.claims);
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(facts)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(facts)),
            Self::None(parts) => !parts.iter().any(|part| part.holds(facts)),
            Self::Scope(scope) => facts.identity.is_some_and(|identity| identity.has_scope(scope)),
            Self::Claim(path, wanted) => claim(path).is_some_and(|claim| claim_matches(claim, wanted)),
            Self::Has(path) => claim(path).is_some(),
            Self::Param(param, source) => {
                param.read(facts).zip(source.read(facts)).is_some_and(|(param, value)| value.matches(&param.text()))
            }
            Self::Ip(networks) => networks.iter().any(|network| network.contains(&facts.ip)),
            Self::Methods(methods) => methods.contains(facts.method),
            Self::Issuer(names) => {
                facts.identity.is_some_and(|identity| names.iter().any(|name| **name == *identity.issuer))
            }
            Self::Authenticated(wanted) => facts.identity.is_some() == *wanted,
        }
    }

    /// The scopes with which the condition would hold, when scopes are all that it lacks.
    pub fn scopes_needed(&self, facts: &Facts) -> Option<Vec<&str>> {
        match self {
            Self::Scope(scope) => Some(vec![scope]),
            _ if self.holds(facts) => Some(Vec::new()),
            Self::All(parts) => parts.iter().try_fold(Vec::new(), |mut scopes, part| {
                scopes.extend(part.scopes_needed(facts)?);
                Some(scopes)
            }),
            Self::Any(parts) => parts.iter().find_map(|part| part.scopes_needed(facts)),
            _ => None,
        }
    }

    /// Whether signing in could change the outcome.
    pub fn reads_identity(&self) -> bool {
        match self {
            Self::All(parts) | Self::Any(parts) | Self::None(parts) => parts.iter().any(Self::reads_identity),
            Self::Param(_, source) => source.is_identity(),
            Self::Ip(_) | Self::Methods(_) => false,
            _ => true,
        }
    }

    /// Whether every part asks about the caller, and none about the address or the method.
    pub fn reads_only_identity(&self) -> bool {
        match self {
            Self::All(parts) | Self::Any(parts) | Self::None(parts) => parts.iter().all(Self::reads_only_identity),
            other => other.reads_identity(),
        }
    }

    /// Whether this condition spells out all that `other` asks.
    pub fn includes(&self, other: &Self) -> bool {
        match (self, other) {
            _ if self == other => true,
            (_, Self::All(parts)) => parts.iter().all(|part| self.includes(part)),
            (Self::All(parts), _) if parts.iter().any(|part| part.includes(other)) => true,
            (_, Self::Any(parts)) => parts.iter().any(|part| self.includes(part)),
            _ => false,
        }
    }
}
