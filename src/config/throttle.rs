//! `throttles`: named rate limits.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::shapes::{List, Located, Short, from_text, schema_any_of};
use super::units::TimeSpan;
use super::vocabulary::{Condition, Source};

/// A rate, a list of them, or a map with `rate` and further settings.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(from = "Short<Rates, ThrottleSettings>")]
pub struct Throttle(pub ThrottleSettings);

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct ThrottleSettings {
    pub rate: Rates,
    /// Makes the throttle a token bucket of this size, counted per node.
    pub burst: Option<NonZeroU32>,
    /// Whose budget a request uses. Default: the user, else the client address.
    pub by: Option<Located<By>>,
    /// The first that holds replaces `rate`.
    #[serde(default)]
    pub tiers: List<Located<Tier>>,
    /// The refusal's text. `{wait}` stands for the seconds to wait.
    pub message: Option<String>,
    /// With `redis`, whether all nodes share the budget. Default: true.
    pub shared: Option<Located<bool>>,
    /// What a shared throttle does while Redis is away.
    #[serde(default)]
    pub when_redis_fails: WhenRedisFails,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Tier {
    pub when: Condition,
    pub rate: Rates,
    /// Default: the throttle's.
    pub burst: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum WhenRedisFails {
    #[default]
    CountPerNode,
    Refuse,
}

/// `N/period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rate {
    pub count: u32,
    pub period: Duration,
}

/// Windows that must all have room, shortest first. None means `unlimited`.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(try_from = "List<RateOrUnlimited>")]
pub struct Rates(pub Vec<Rate>);

struct RateOrUnlimited(Option<Rate>);

/// The sources that tell callers apart. None means `all`: one budget for everyone.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(try_from = "List<Short<ByWord, Source>>")]
pub struct By(pub Vec<Source>);

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum ByWord {
    All,
    User,
    Issuer,
    Scopes,
    Ip,
}

from_text!(RateOrUnlimited);
schema_any_of!(Rates: List<String>);
schema_any_of!(By: List<Short<ByWord, Source>>);

impl From<Short<Rates, ThrottleSettings>> for Throttle {
    fn from(written: Short<Rates, ThrottleSettings>) -> Self {
        Self(match written {
            Short::Brief(rate) => ThrottleSettings { rate, ..ThrottleSettings::default() },
            Short::Full(settings) => settings,
        })
    }
}

impl std::ops::Deref for Throttle {
    type Target = ThrottleSettings;

    fn deref(&self) -> &ThrottleSettings {
        &self.0
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || format!("`{text}` is not a rate such as 60/min, 10/5min or unlimited");
        let (count, period) = text.split_once('/').ok_or_else(malformed)?;
        let count = count.trim().replace('_', "").parse().map_err(|_| malformed())?;
        let period = period.trim();
        let TimeSpan(period) = match period.starts_with(|c: char| c.is_ascii_digit()) {
            true => period.parse()?,
            false => format!("1{period}").parse()?,
        };
        if period.is_zero() || period.subsec_nanos() != 0 {
            return Err(format!("the period of `{text}` must be a whole number of seconds"));
        }
        Ok(Self { count, period })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let period = TimeSpan(self.period).to_string();
        let unit = period.strip_prefix('1').filter(|unit| unit.starts_with(char::is_alphabetic));
        write!(f, "{}/{}", self.count, unit.unwrap_or(&period))
    }
}

impl FromStr for RateOrUnlimited {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("unlimited") {
            return Ok(Self(None));
        }
        text.parse().map(Some).map(Self)
    }
}

impl TryFrom<List<RateOrUnlimited>> for Rates {
    type Error = &'static str;

    fn try_from(written: List<RateOrUnlimited>) -> Result<Self, Self::Error> {
        let mut rates: Vec<Rate> = written.iter().filter_map(|allowance| allowance.0).collect();
        rates.sort_by_key(|rate| rate.period);
        if written.is_empty() {
            Err("give at least one rate, or `unlimited`")
        } else if written.len() > 1 && rates.len() < written.len() {
            Err("`unlimited` stands alone")
        } else if rates.windows(2).any(|pair| pair[0].period == pair[1].period) {
            Err("two rates have the same period; keep one")
        } else {
            Ok(Self(rates))
        }
    }
}

impl TryFrom<List<Short<ByWord, Source>>> for By {
    type Error = &'static str;

    fn try_from(written: List<Short<ByWord, Source>>) -> Result<Self, Self::Error> {
        match &*written {
            [] => return Err("name at least one source, or `all`"),
            [Short::Brief(ByWord::All)] => return Ok(Self(Vec::new())),
            _ => {}
        }
        let source = |item| match item {
            Short::Brief(ByWord::All) => Err("`all` stands alone"),
            Short::Brief(ByWord::User) => Ok(Source::User),
            Short::Brief(ByWord::Issuer) => Ok(Source::Issuer),
            Short::Brief(ByWord::Scopes) => Ok(Source::Scopes),
            Short::Brief(ByWord::Ip) => Ok(Source::Ip),
            Short::Full(source) => Ok(source),
        };
        written.0.into_iter().map(source).collect::<Result<_, _>>().map(Self)
    }
}
