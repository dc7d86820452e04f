//! `endpoints`: the token endpoints that the gateway answers itself.

use std::fmt;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::shapes::{Located, Short, schema_any_of};
use super::throttle::{Rate, Rates};
use super::units::TimeSpan;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct Endpoints {
    /// The path that trades a name and password for a token.
    pub obtain: Option<Located<String>>,
    /// The path that trades a token for a newer one.
    pub refresh: Option<Located<String>>,
    /// The path that says whether a token is valid.
    pub verify: Option<Located<String>>,
    /// The path that revokes a token.
    pub logout: Option<Located<String>>,
    /// The path where a superuser gets another user's token.
    pub impersonate: Option<Located<String>>,

    /// How long an access token lasts. Default: the preset library's, else 5min.
    pub lifetime: Option<Located<TimeSpan>>,
    /// How long a login can be refreshed. Default: the preset library's, else 7day.
    pub refresh_window: Option<Located<TimeSpan>>,
    /// How long a login lasts when `obtain` is sent `remember_me: true`.
    pub remember: Option<Located<TimeSpan>>,
    /// Whether a token can be refreshed only once. Default: false, or true without a preset.
    pub rotate: Option<Located<bool>>,
    /// Further claims for new tokens.
    pub claims: Extras,
    /// Further members for the replies of `obtain` and `refresh`.
    pub response: Extras,
    /// Other names for the fields of requests and replies.
    pub fields: Located<FieldNames>,
    /// A cookie that holds the access token: its name, or a map.
    pub cookie: Option<Located<Short<String, Cookie>>>,
    /// The cookie that `impersonate` sets, with the attributes of `cookie`.
    pub impersonation_cookie: Option<Located<String>>,
}

pub type Extras = IndexMap<String, Located<Extra>>;

/// A column of the user's row, `{value: CONSTANT}`, or a map of further values.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(from = "Short<String, ExtraMap>")]
pub enum Extra {
    Column(String),
    Constant(Value),
    Nested(Extras),
}

struct ExtraMap(Extra);

schema_any_of!(ExtraMap: IndexMap<String, Value>);

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct FieldNames {
    /// Default: the name of the username column.
    pub username: Option<String>,
    /// Default: password.
    pub password: Option<String>,
    /// The access token. Default: the preset library's, else token.
    pub token: Option<String>,
    /// The refresh token. Default: refresh.
    pub refresh: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Cookie {
    pub name: String,
    pub domain: Option<String>,
    /// Default: /.
    pub path: Option<String>,
    /// Default: lax.
    pub same_site: Option<SameSite>,
    /// Default: true.
    pub secure: Option<bool>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum SameSite {
    Lax,
    Strict,
    None,
}

/// How many wrong passwords are checked, at login and by HTTP Basic together.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct WrongPasswords {
    /// From one client address. Default: 20/5min.
    pub by_address: Rates,
    /// For one account. Past it, only addresses that guessed wrong are refused. Default: 10/5min.
    pub by_account: Rates,
}

impl Default for WrongPasswords {
    fn default() -> Self {
        let in_five_minutes = |count| Rates(vec![Rate { count, period: Duration::from_secs(300) }]);
        Self { by_address: in_five_minutes(20), by_account: in_five_minutes(10) }
    }
}

/// The library whose tokens, refusals and endpoints an issuer matches.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum PresetName {
    DjangorestframeworkJwt,
    DrfJwt,
    Simplejwt,
    SimplejwtSliding,
    Itsdangerous,
}

impl PresetName {
    pub fn is_django(self) -> bool {
        self != Self::Itsdangerous
    }
}

impl Endpoints {
    pub fn cookie_name(&self) -> Option<&str> {
        self.cookie.as_ref().map(|cookie| match &cookie.value {
            Short::Brief(name) | Short::Full(Cookie { name, .. }) => name.as_str(),
        })
    }

    /// The columns that `claims` and `response` read.
    pub fn columns(&self) -> Vec<Located<String>> {
        [&self.claims, &self.response].into_iter().flat_map(columns_in).collect()
    }
}

fn columns_in(extras: &Extras) -> Vec<Located<String>> {
    let columns = |extra: &Located<Extra>| match &extra.value {
        Extra::Column(name) => vec![Located { place: extra.place, value: name.clone() }],
        Extra::Constant(_) => Vec::new(),
        Extra::Nested(members) => columns_in(members),
    };
    extras.values().flat_map(columns).collect()
}

impl From<Short<String, ExtraMap>> for Extra {
    fn from(written: Short<String, ExtraMap>) -> Self {
        match written {
            Short::Brief(column) => Self::Column(column),
            Short::Full(ExtraMap(extra)) => extra,
        }
    }
}

impl<'de> Deserialize<'de> for ExtraMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ExtraMapVisitor).map(Self)
    }
}

struct ExtraMapVisitor;

impl<'de> Visitor<'de> for ExtraMapVisitor {
    type Value = Extra;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("{value: CONSTANT}, or a map of further values")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Extra, A::Error> {
        let (mut constant, mut members) = (None, Extras::new());
        while let Some(key) = map.next_key::<String>()? {
            if key == "value" {
                constant = Some(map.next_value()?);
            } else {
                members.insert(key, map.next_value()?);
            }
        }
        match constant {
            None => Ok(Extra::Nested(members)),
            Some(constant) if members.is_empty() => Ok(Extra::Constant(constant)),
            Some(_) => Err(de::Error::custom("`value` gives a constant, and stands alone")),
        }
    }
}
