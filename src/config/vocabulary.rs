//! Sources and conditions: the two small vocabularies that other sections share.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::str::FromStr;

use http::{HeaderName, Method};
use indexmap::IndexMap;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de};
use serde_json::Value;

use super::problem::did_you_mean;
use super::secret::Secret;
use super::shapes::{List, Located, from_text};

/// Header names, and where each one's value comes from.
pub type Headers = IndexMap<FieldName, Located<Source>>;

/// What the app is told without a top-level `headers`.
pub fn default_headers() -> Headers {
    let sources = [
        (FieldName::new("x-user-id", "X-User-Id"), Source::User),
        (FieldName::new("x-user-issuer", "X-User-Issuer"), Source::Issuer),
        (FieldName::new("x-user-email", "X-User-Email"), Source::Claim("email".to_owned())),
        (FieldName::new("x-user-scopes", "X-User-Scopes"), Source::Scopes),
    ];
    sources.into_iter().map(|(name, source)| (name, source.into())).collect()
}

/// Names a value.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The caller's id.
    User,
    /// The name of the issuer that signed the token.
    Issuer,
    Scopes,
    /// The client address.
    Ip,
    /// A claim by its literal name, or by a JSON Pointer when it starts with `/`.
    Claim(String),
    Header(FieldName),
    Query(String),
    /// A placeholder of the route's path.
    Param(String),
    Value(String),
    Secret(Secret),
}

/// Every entry must hold.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct Condition {
    /// The token has all of these scopes.
    #[serde(deserialize_with = "scope_names")]
    pub scopes: List<String>,
    /// Each claim equals the value, or contains it. A list of values means any of them.
    #[serde(deserialize_with = "claim_values")]
    pub claims: IndexMap<String, List<Value>>,
    /// These claims are present.
    pub has: List<String>,
    /// The `email` claim is in one of these domains, and is not marked unverified.
    pub email_domain: Option<Located<List<String>>>,
    /// Each placeholder of the path equals the source.
    pub params: IndexMap<String, Located<Source>>,
    /// The client address is in one of these networks.
    pub ip: Option<List<Network>>,
    pub methods: Option<List<MethodName>>,
    /// The token comes from one of these issuers.
    pub issuer: Option<List<Located<String>>>,
    pub authenticated: Option<bool>,
    pub any: Option<List<Condition>>,
    pub all: List<Condition>,
    /// None of these holds.
    pub not: List<Condition>,
}

fn scope_names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<List<String>, D::Error> {
    let scopes = List::<String>::deserialize(deserializer)?;
    match scopes.iter().find(|scope| scope.contains(", ")) {
        Some(joined) => Err(de::Error::custom(format_args!("write several scopes as a list: [{joined}]"))),
        None => Ok(scopes),
    }
}

/// A claim with no value to compare would never match, and under `not` would let everyone in.
pub(super) fn claim_values<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<IndexMap<String, List<Value>>, D::Error> {
    let claims = IndexMap::<String, List<Value>>::deserialize(deserializer)?;
    match claims.iter().find(|(_, values)| values.is_empty() || values.contains(&Value::Null)) {
        Some((name, _)) => Err(de::Error::custom(format_args!("the claim `{name}` needs a value to compare with"))),
        None => Ok(claims),
    }
}

/// A header's name, and how it was spelt.
#[derive(Clone, Debug)]
pub struct FieldName(pub HeaderName, Cow<'static, str>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MethodName(pub Method);

/// An address, or a network in CIDR form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

from_text!(FieldName, MethodName, Network);

impl FieldName {
    pub const fn new(lower_case: &'static str, spelling: &'static str) -> Self {
        Self(HeaderName::from_static(lower_case), Cow::Borrowed(spelling))
    }

    pub fn spelling(&self) -> &str {
        &self.1
    }
}

impl PartialEq for FieldName {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for FieldName {}

impl Hash for FieldName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl FromStr for FieldName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.parse().map_err(|_| format!("`{text}` is not a valid header name"))?;
        Ok(Self(name, text.to_owned().into()))
    }
}

impl MethodName {
    /// The methods, with HEAD wherever GET is.
    pub fn with_head(names: &[Self]) -> Vec<Method> {
        let mut methods: Vec<Method> = names.iter().map(|name| name.0.clone()).collect();
        if methods.contains(&Method::GET) && !methods.contains(&Method::HEAD) {
            methods.push(Method::HEAD);
        }
        methods
    }
}

impl FromStr for MethodName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const COMMON: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
        let name = text.to_ascii_uppercase();
        if matches!(name.as_str(), "*" | "ANY" | "ALL") {
            return Err(format!("`{text}` is not a method; leave `methods` out to take every one"));
        }
        // Extension methods are welcome, but not one that is one typo away from a common one.
        let is_typo = !COMMON.contains(&name.as_str())
            && COMMON.iter().any(|common| strsim::damerau_levenshtein(&name, common) == 1);
        match name.parse() {
            Ok(method) if !is_typo => Ok(Self(method)),
            _ => Err(format!("unknown method `{text}`{}", did_you_mean(text, COMMON.into_iter()))),
        }
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| IpNet::from(ip.to_canonical())));
        network.map(Self).map_err(|_| format!("`{text}` is not an address or a network such as 10.0.0.0/8"))
    }
}
