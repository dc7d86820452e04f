//! `admin` and `log`: how operators see and steer the gateway.

use schemars::JsonSchema;
use serde::Deserialize;

use super::listen::Address;
use super::secret::Secret;
use super::shapes::Located;

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Admin {
    pub listen: Located<Address>,
    /// Guards the revocation API, which is off without one.
    pub token: Option<Located<Secret>>,
    /// Accept a PROXY header from `trusted_proxies`, as a load balancer sends on its health checks.
    #[serde(default)]
    pub proxy_protocol: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct Log {
    /// Write a line for each request to standard output. Default: true.
    pub access: bool,
    /// Default: text on a terminal, else json.
    pub format: Option<LogFormat>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

impl Default for Log {
    fn default() -> Self {
        Self { access: true, format: None }
    }
}
