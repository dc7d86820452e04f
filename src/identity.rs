//! Who the caller is.

use std::sync::Arc;

use serde_json::{Map, Value};

use crate::digest::Digest;

pub type Claims = Map<String, Value>;

/// Lists the claims that are to be fetched elsewhere (OpenID Connect Core 1.0, section 5.6.2).
pub const CLAIM_NAMES: &str = "_claim_names";

/// A caller whose credentials were verified.
#[derive(Clone, Debug)]
pub struct Identity {
    /// The issuer's name in the configuration. A user id means nothing without it.
    pub issuer: Arc<str>,
    /// As text, so that user `42` and user `"42"` are the same.
    pub user: Option<Box<str>>,
    pub scopes: Box<[Box<str>]>,
    pub claims: Claims,
    /// Claims that the provider says the user has, but left out: Entra ID does so when there are many groups.
    pub withheld: Box<[Box<str>]>,
    /// Of the user with its issuer, ready for throttles.
    pub user_digest: Option<Digest>,
}

/// Whom a refused credential or a login belongs to, for the log.
#[derive(Clone, Debug)]
pub struct UserLabel {
    pub issuer: Arc<str>,
    pub user: Box<str>,
}

impl Identity {
    pub fn new(issuer: Arc<str>, user: Option<Box<str>>, scopes: Box<[Box<str>]>, claims: Claims) -> Self {
        let elsewhere = claims.get(CLAIM_NAMES).and_then(Value::as_object).into_iter().flat_map(Claims::keys);
        let withheld = elsewhere.filter(|name| !claims.contains_key(*name)).map(|name| name.as_str().into()).collect();
        Self {
            withheld,
            user_digest: user.as_ref().map(|user| Digest::of((&issuer, user))),
            issuer,
            user,
            scopes,
            claims,
        }
    }

    pub fn label(&self) -> Option<UserLabel> {
        Some(UserLabel { issuer: self.issuer.clone(), user: self.user.clone()? })
    }

    pub fn has_scope(&self, scope: &str) -> bool {
        self.scopes.iter().any(|held| **held == *scope)
    }

    /// Roughly the bytes held on the heap.
    pub fn weight(&self) -> usize {
        let texts = self.scopes.iter().chain(&self.user).chain(&self.withheld).map(|text| 32 + text.len());
        texts.sum::<usize>() + members_weight(&self.claims)
    }
}

fn members_weight(members: &Claims) -> usize {
    members.iter().map(|(name, value)| 64 + name.len() + value_weight(value)).sum()
}

fn value_weight(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::Array(items) => items.iter().map(value_weight).sum::<usize>() * 3 / 2,
            Value::Object(members) => members_weight(members),
            _ => id_text(value).map_or(0, |text| 8 + text.len()),
        }
}

/// A claim by its literal name, or by a JSON Pointer (RFC 6901) when the name starts with `/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimPath {
    top: Box<str>,
    below: Box<[Box<str>]>,
}

impl ClaimPath {
    pub fn new(name: &str) -> Self {
        let Some(pointer) = name.strip_prefix('/') else {
            return Self { top: name.into(), below: Box::default() };
        };
        let mut steps = pointer.split('/').map(|step| step.replace("~1", "/").replace("~0", "~").into());
        Self { top: steps.next().unwrap_or_default(), below: steps.collect() }
    }

    /// The top-level claim that this path starts in.
    pub fn top(&self) -> &str {
        &self.top
    }

    /// Whether it may name a place in a list.
    pub fn has_index(&self) -> bool {
        self.below.iter().any(|step| step.parse::<usize>().is_ok())
    }

    /// The claim's value. `null` counts as absent.
    pub fn find<'a>(&self, claims: &'a Claims) -> Option<&'a Value> {
        let found = self.below.iter().try_fold(claims.get(&*self.top)?, |value, step| match value {
            Value::Array(items) => items.get(step.parse::<usize>().ok()?),
            _ => value.get(&**step),
        });
        found.filter(|value| !value.is_null())
    }

    pub fn set(&self, claims: &mut Claims, value: Value) {
        let mut slot = claims.entry(&*self.top).or_insert(Value::Null);
        for step in &self.below {
            if !slot.is_object() {
                *slot = Claims::new().into();
            }
            slot = &mut slot[&**step];
        }
        *slot = value;
    }
}

impl std::fmt::Display for ClaimPath {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        if self.below.is_empty() {
            return f.write_str(&self.top);
        }
        write!(f, "/{}/{}", self.top, self.below.join("/"))
    }
}

/// A string, or a number with its exact digits, as an id.
pub fn id_text(value: &Value) -> Option<&str> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text),
        Value::Number(number) => Some(number.as_str()),
        _ => None,
    }
}

/// Whether a claim equals one of `wanted`, or contains one when it is a list.
pub fn claim_matches(claim: &Value, wanted: &[Value]) -> bool {
    // YAML and JSON writers disagree on whether an id is a number, so 42 equals "42".
    let equals = |held: &Value| {
        wanted.iter().any(|want| held == want || id_text(held).is_some_and(|id| id_text(want) == Some(id)))
    };
    equals(claim) || claim.as_array().is_some_and(|items| items.iter().any(equals))
}

/// Whether the claims say that their `email` was not checked. Cognito writes the value as text.
pub fn is_email_unverified(claims: &Claims) -> bool {
    claims.get("email_verified").is_some_and(|verified| !(verified.is_null() || verified == true || verified == "true"))
}

/// Reads a string of scopes or a list of them.
pub fn scopes_in(claim: Option<&Value>) -> Box<[Box<str>]> {
    let mut scopes: Vec<&str> = match claim {
        Some(Value::String(text)) => text.split(' ').collect(),
        Some(Value::Array(items)) => items.iter().filter_map(Value::as_str).collect(),
        _ => Vec::new(),
    };
    scopes.retain(|scope| !scope.is_empty());
    scopes.iter().copied().map(Box::from).collect()
}
