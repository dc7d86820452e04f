//! A condition holds, or does not, for a request and its caller.

use http::Method;
use ipnet::IpNet;
use serde_json::Value as Json;

use super::{Compiler, Facts, Source};
use crate::config::{self, List, Located};
use crate::identity::{ClaimPath, Identity, claim_matches, is_email_unverified};

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    None(Vec<Condition>),
    Scope(String),
    Claim(ClaimPath, Vec<Json>),
    Has(ClaimPath),
    /// In lower case. One that starts with a dot stands for the domains under it.
    EmailDomain(Vec<String>),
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
        all.extend(
            written
                .claims
                .iter()
                .map(|(name, values)| Self::Claim(compiler.claim_members(name, values), values.to_vec())),
        );
        all.extend(written.has.iter().map(|name| Self::Has(compiler.claim_members(name, &[]))));
        all.extend(written.email_domain.iter().map(|domains| Self::email_domain(domains, compiler)));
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

    fn email_domain(written: &Located<List<String>>, compiler: &mut Compiler) -> Self {
        for name in ["email", "email_verified"] {
            compiler.claim(name);
        }
        let is_label = |label: &str| !label.is_empty() && label.chars().all(|c| c.is_alphanumeric() || c == '-');
        let is_domain = |domain: &String| domain.strip_prefix("*.").unwrap_or(domain).split('.').all(is_label);
        if written.is_empty() || !written.iter().all(is_domain) {
            compiler
                .problems
                .error(written.place, "give domains such as `example.com` or `*.example.com`, without `@`");
        }
        Self::EmailDomain(written.iter().map(|domain| domain.trim_start_matches('*').to_ascii_lowercase()).collect())
    }

    pub fn holds(&self, facts: &Facts) -> bool {
        self.outcome(facts) == Ok(true)
    }

    /// An error names a withheld claim on which the outcome depends.
    pub fn outcome(&self, facts: &Facts) -> Result<bool, &ClaimPath> {
        let claim = |path: &ClaimPath| path.find(&facts.identity?.claims);
        if let Some(identity) = facts.identity.filter(|identity| !identity.withheld.is_empty())
            && let Self::Claim(path, _) | Self::Has(path) | Self::Param(_, Source::Claim(path)) = self
            && identity.withheld.iter().any(|name| **name == *path.top())
        {
            return Err(path);
        }
        Ok(match self {
            Self::All(parts) => !has_one_that_is(false, parts, facts)?,
            Self::Any(parts) => has_one_that_is(true, parts, facts)?,
            Self::None(parts) => !has_one_that_is(true, parts, facts)?,
            Self::Scope(scope) => facts.identity.is_some_and(|identity| identity.has_scope(scope)),
            Self::Claim(path, wanted) => claim(path).is_some_and(|claim| claim_matches(claim, wanted)),
            Self::Has(path) => claim(path).is_some(),
            Self::EmailDomain(domains) => facts.identity.is_some_and(|identity| has_email_in(domains, identity)),
            Self::Param(param, source) => {
                param.read(facts).zip(source.read(facts)).is_some_and(|(param, value)| value.matches(&param.text()))
            }
            Self::Ip(networks) => networks.iter().any(|network| network.contains(&facts.ip)),
            Self::Methods(methods) => methods.contains(facts.method),
            Self::Issuer(names) => {
                facts.identity.is_some_and(|identity| names.iter().any(|name| **name == *identity.issuer))
            }
            Self::Authenticated(wanted) => facts.identity.is_some() == *wanted,
        })
    }

    /// Whether it keeps out a stranger who has an account at `issuer`, and nothing else.
    pub fn keeps_out_strangers(&self, issuer: &str) -> bool {
        match self {
            Self::All(parts) => parts.iter().any(|part| part.keeps_out_strangers(issuer)),
            Self::Any(parts) => parts.iter().all(|part| part.keeps_out_strangers(issuer)),
            Self::Claim(path, _) => path.top() != "email_verified",
            Self::EmailDomain(_) | Self::Ip(_) | Self::Param(..) => true,
            Self::Issuer(names) => names.iter().all(|name| name != issuer),
            Self::None(_) | Self::Scope(_) | Self::Has(_) | Self::Methods(_) | Self::Authenticated(_) => false,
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

/// One part with this outcome settles the question, whatever is unknown about the others.
fn has_one_that_is<'c>(wanted: bool, parts: &'c [Condition], facts: &Facts) -> Result<bool, &'c ClaimPath> {
    let mut otherwise = Ok(false);
    for part in parts {
        match part.outcome(facts) {
            Ok(outcome) if outcome == wanted => return Ok(true),
            Ok(_) => {}
            unknown => otherwise = unknown,
        }
    }
    otherwise
}

fn has_email_in(domains: &[String], identity: &Identity) -> bool {
    let email = identity.claims.get("email").and_then(Json::as_str).filter(|_| !is_email_unverified(&identity.claims));
    let Some((_, own)) = email.and_then(|email| email.rsplit_once('@')) else { return false };
    let ending = |domain: &str| own.len().checked_sub(domain.len()).and_then(|start| own.get(start..));
    let compared = |domain: &str| if domain.starts_with('.') { ending(domain) } else { Some(own) };
    domains.iter().any(|domain| compared(domain).is_some_and(|own| own.eq_ignore_ascii_case(domain)))
}
