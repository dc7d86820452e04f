//! A source names a value of the request or its caller.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;

use http::HeaderName;

use super::{Compiler, Facts};
use crate::config::{self, Located, Place, Secret};
use crate::identity::{ClaimPath, Identity, id_text};

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    User,
    Issuer,
    Scopes,
    Claim(ClaimPath),
    Ip,
    Header(HeaderName),
    Query(String),
    Param(String),
    Constant(String),
    Secret(Secret),
}

pub enum Value<'a> {
    Text(Cow<'a, [u8]>),
    Ip(IpAddr),
    Scopes(&'a [Box<str>]),
    Json(&'a serde_json::Value),
}

impl Source {
    pub fn compile(source: &config::Source, place: Place, compiler: &mut Compiler) -> Self {
        match source {
            config::Source::User => Self::User,
            config::Source::Issuer => Self::Issuer,
            config::Source::Scopes => Self::Scopes,
            config::Source::Ip => Self::Ip,
            config::Source::Claim(name) => Self::Claim(compiler.claim(name)),
            config::Source::Header(name) => {
                compiler.fields.push(Located { place, value: name.clone() });
                Self::Header(name.0.clone())
            }
            config::Source::Query(name) => Self::Query(name.clone()),
            config::Source::Param(name) => {
                compiler.params.push(Located { place, value: name.clone() });
                Self::Param(name.clone())
            }
            config::Source::Value(text) => Self::Constant(text.clone()),
            config::Source::Secret(secret) => Self::Secret(secret.clone()),
        }
    }

    /// A header or query parameter that comes twice counts as absent, since apps differ on which one they read.
    pub fn read<'a>(&'a self, facts: &Facts<'a>) -> Option<Value<'a>> {
        let text = match self {
            Self::User | Self::Issuer | Self::Scopes | Self::Claim(_) => return self.read_identity(facts.identity?),
            Self::Ip => return Some(Value::Ip(facts.ip)),
            Self::Header(name) => only(facts.header(name))?.as_bytes().into(),
            Self::Query(name) => {
                let pairs = form_urlencoded::parse(facts.request.uri.query()?.as_bytes());
                match only(pairs.filter(|(key, _)| key == name))?.1 {
                    Cow::Borrowed(text) => text.as_bytes().into(),
                    Cow::Owned(text) => text.into_bytes().into(),
                }
            }
            Self::Param(name) => Cow::Borrowed(&*facts.params.iter().find(|(key, _)| key == name)?.1),
            Self::Constant(text) => text.as_bytes().into(),
            Self::Secret(secret) => secret.expose().into(),
        };
        Some(Value::Text(text))
    }

    pub(super) fn read_identity<'a>(&self, identity: &'a Identity) -> Option<Value<'a>> {
        match self {
            Self::User => Some(Value::Text(identity.user.as_ref()?.as_bytes().into())),
            Self::Issuer => Some(Value::Text(identity.issuer.as_bytes().into())),
            Self::Scopes if !identity.scopes.is_empty() => Some(Value::Scopes(&identity.scopes)),
            Self::Claim(path) => path.find(&identity.claims).map(Value::Json),
            _ => None,
        }
    }

    /// Whether the value comes from verified credentials alone.
    pub fn is_identity(&self) -> bool {
        matches!(self, Self::User | Self::Issuer | Self::Scopes | Self::Claim(_))
    }
}

impl Value<'_> {
    /// The value as plain text, before any escaping.
    pub fn text(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Text(text) => Cow::Borrowed(text),
            Self::Ip(ip) => ip.to_string().into_bytes().into(),
            Self::Scopes(scopes) => scopes.join(" ").into_bytes().into(),
            Self::Json(value) => json_text(value),
        }
    }

    /// Whether the value is `text`, or is a list that contains it.
    pub fn matches(&self, text: &[u8]) -> bool {
        match self {
            Self::Scopes(scopes) => scopes.iter().any(|scope| scope.as_bytes() == text),
            Self::Json(serde_json::Value::Array(items)) => {
                items.iter().filter_map(id_text).any(|id| id.as_bytes() == text)
            }
            _ => *self.text() == *text,
        }
    }
}

pub(super) fn json_text(value: &serde_json::Value) -> Cow<'_, [u8]> {
    match value {
        serde_json::Value::String(text) => text.as_bytes().into(),
        serde_json::Value::Number(number) => number.as_str().as_bytes().into(),
        _ => value.to_string().into_bytes().into(),
    }
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    let first = items.next()?;
    items.next().is_none().then_some(first)
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::User => f.write_str("user"),
            Self::Issuer => f.write_str("issuer"),
            Self::Scopes => f.write_str("scopes"),
            Self::Ip => f.write_str("ip"),
            Self::Claim(path) => write!(f, "claim {path}"),
            Self::Header(name) => write!(f, "header {name}"),
            Self::Query(name) => write!(f, "query {name}"),
            Self::Param(name) => write!(f, "param {name}"),
            Self::Constant(text) => write!(f, "{text:?}"),
            Self::Secret(_) => f.write_str("a secret"),
        }
    }
}
