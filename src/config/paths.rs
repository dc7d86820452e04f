//! `paths`: how the app reads a path.

use schemars::JsonSchema;
use serde::Deserialize;

/// Where a key is left out, the app may read a path either way, so both ways must lead to the same route.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Paths {
    /// Whether `/Admin` is `/admin`.
    pub case: Option<Case>,
    /// Whether `/login;jsessionid=1` is `/login`.
    pub semicolon: Option<Semicolon>,
    /// Whether `/a%2Fb` is `/a/b`.
    pub escaped_slash: Option<EscapedSlash>,
    /// Whether `/users/42.json` is `/users/42`.
    pub suffix: Option<Suffix>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Case {
    Insensitive,
    Sensitive,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Semicolon {
    /// The app ignores the rest of the segment.
    Parameter,
    Literal,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum EscapedSlash {
    /// `%2F` is part of its segment.
    Literal,
    Separator,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Suffix {
    /// One of `format_suffixes` only names the format of the reply.
    Format,
    Literal,
}
