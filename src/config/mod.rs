//! The typed configuration file, one section per module.
//!
//! Reading checks each value by itself. What depends on several values (names, ties, keys) is checked
//! by the module that compiles the section, which reports into [`Problems`].

mod admin;
mod document;
pub mod endpoints;
mod issuer;
mod limits;
mod listen;
pub mod login;
mod paths;
mod pem;
mod problem;
mod reader;
pub mod redis;
mod report;
mod resolve;
mod route;
mod secret;
mod shapes;
mod suspicious;
pub mod text;
mod throttle;
mod typed;
mod units;
mod upstream;
pub mod users;
mod vocabulary;

use std::num::NonZeroU16;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

pub use admin::{Admin, Log, LogFormat};
pub use document::Place;
pub use issuer::{Algorithm, Issuer};
pub use limits::Limits;
pub use listen::{Address, Certificate, Listener, Mode, RequestFrom};
pub use paths::{Case, EscapedSlash, Paths, Semicolon, Suffix};
pub use pem::Pem;
pub use problem::{Problems, did_you_mean};
pub use reader::YamlFile;
pub use report::Report;
pub use route::{Auth, Cors, OnBadToken, Route, VersionFrom};
pub use secret::Secret;
pub use shapes::{DataPath, List, Located, Short};
pub use throttle::{Rate, Rates, Throttle, WhenRedisFails};
pub use units::{Size, TimeSpan};
pub use upstream::{Origin, Resolve, Upstream};
pub use vocabulary::{Condition, FieldName, Headers, MethodName, Network, Source, default_headers};

/// A Tollgate configuration.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// Where clients connect. Default: 127.0.0.1:8080.
    #[serde(default = "listen::default_listeners")]
    pub listen: List<Located<Listener>>,
    /// Worker threads. Default: the cores this process may use.
    pub workers: Option<Located<NonZeroU16>>,
    /// Load balancers whose forwarding headers are believed.
    #[serde(default)]
    pub trusted_proxies: List<Located<Network>>,
    /// Where browsers reach the gateway: one origin, or a list. Default: that of each request.
    #[serde(default)]
    pub public_url: List<Located<String>>,
    /// The cookies of people who have logged in.
    pub sessions: Option<Located<login::Sessions>>,
    /// Where revocations are stored. Default: `tollgate-data`, beside this file.
    pub data_dir: Option<DataPath>,
    /// Shares throttles and revocations between nodes.
    pub redis: Option<Located<redis::Redis>>,
    /// The listener for health checks, metrics and revocations. Off when absent.
    pub admin: Option<Admin>,
    #[serde(default)]
    pub log: Log,
    #[serde(default)]
    pub limits: Limits,
    /// The apps behind the gateway, by name.
    #[serde(default)]
    pub upstreams: IndexMap<String, Located<Upstream>>,
    /// Who signs the tokens, by name.
    #[serde(default)]
    pub issuers: IndexMap<String, Located<Issuer>>,
    /// What the app is told about the caller. Default: X-User-Id, -Issuer, -Email and -Scopes.
    pub headers: Option<Headers>,
    /// Client fields that the gateway would remove, but that the app has its own use for.
    #[serde(default)]
    pub keep_headers: List<Located<FieldName>>,
    /// Whether the app still gets the token. Default: true.
    pub forward_token: Option<bool>,
    /// How the app reads a path. Where that is not said, a path that could lead to several routes is refused.
    #[serde(default)]
    pub paths: Paths,
    /// Endings that name a format, not another resource. Default: json and api.
    pub format_suffixes: Option<Located<List<String>>>,
    /// Rate limits, by name. Routes that name one share its budget.
    #[serde(default)]
    pub throttles: IndexMap<String, Located<Throttle>>,
    /// Route keys for every route that does not set its own.
    pub defaults: Option<Located<Route>>,
    pub routes: Located<List<Located<Route>>>,
}

impl Config {
    /// `data_dir`, or its default for a file in `directory`.
    pub fn data_directory(&self, directory: &std::path::Path) -> std::path::PathBuf {
        self.data_dir.as_ref().map_or_else(|| directory.join("tollgate-data"), |path| path.0.clone())
    }
}

#[cfg(test)]
impl Config {
    pub fn from_yaml(yaml: &str) -> Self {
        let file = YamlFile::from_text("gateway.yaml", yaml.to_owned());
        file.parse().unwrap_or_else(|report| panic!("{report}")).0
    }
}
