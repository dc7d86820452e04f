//! `upstreams`: the apps behind the gateway.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;

use http::Uri;
use http::uri::Authority;
use schemars::JsonSchema;
use serde::Deserialize;

use super::pem::Pem;
use super::problem::did_you_mean;
use super::shapes::{List, Located, Short, from_text};
use super::units::{Size, TimeSpan};
use super::vocabulary::Headers;
use super::{Config, Issuer, Route};

/// One URL, a list of them, or a map with `servers` and further settings.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(from = "Short<List<Origin>, UpstreamSettings>")]
pub struct Upstream(pub UpstreamSettings);

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct UpstreamSettings {
    /// http://, https://, h2c:// or unix:/path.
    pub servers: List<Origin>,
    /// What the addresses of a host name are. Default: fallback.
    pub resolve: Option<Located<Resolve>>,
    /// Certificates to trust in place of the system's. A server may present one of them, whatever its names.
    pub ca: Option<Located<Pem>>,
    /// The name to send and verify in TLS. Default: the host in the server's URL.
    pub server_name: Option<Located<String>>,
    /// Until the response head. Default: 60s.
    pub timeout: Option<Located<TimeSpan>>,
    /// For a connection to one server. Default: 5s.
    pub connect_timeout: Option<Located<TimeSpan>>,
    /// A path that a healthy server answers with 2xx or 3xx.
    pub health: Option<Located<String>>,
    /// Default: 5s.
    pub health_interval: Option<Located<TimeSpan>>,
    /// Request bodies up to this size arrive whole. Default: 1MiB for HTTP/1, none for HTTP/2.
    pub buffer_body: Option<Size>,
    /// A larger body without a length goes to disk, up to this size, and arrives with a length.
    /// Default: 1GiB behind a Django preset, else off.
    pub spool_body: Option<Located<SpoolLimit>>,
    /// Sent to this upstream only.
    #[serde(default)]
    pub headers: Headers,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Resolve {
    /// One server: an address is used when those before it fail.
    Fallback,
    /// One server each.
    All,
}

/// A size, or `off`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpoolLimit(pub Option<Size>);

/// Where one server is, and what it speaks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    Http(Authority),
    Https(Authority),
    H2c(Authority),
    Unix(PathBuf),
}

from_text!(Origin, SpoolLimit);

impl From<Short<List<Origin>, UpstreamSettings>> for Upstream {
    fn from(written: Short<List<Origin>, UpstreamSettings>) -> Self {
        Self(match written {
            Short::Brief(servers) => UpstreamSettings { servers, ..UpstreamSettings::default() },
            Short::Full(settings) => settings,
        })
    }
}

impl std::ops::Deref for Upstream {
    type Target = UpstreamSettings;

    fn deref(&self) -> &UpstreamSettings {
        &self.0
    }
}

impl Config {
    /// Whether a route takes the tokens of a Django library to this upstream.
    pub fn is_django_app(&self, upstream: &str) -> bool {
        let is_django = |issuer: &Located<Issuer>| issuer.preset.as_ref().is_some_and(|name| name.is_django());
        let defaults = self.defaults.clone().unwrap_or_default();
        let leads_here = |route: &Route| match (&route.versions, &route.upstream) {
            (Some(versions), _) => versions.upstreams.values().any(|name| name.value == upstream),
            (None, name) => name.as_ref().is_none_or(|name| name.value == upstream),
        };
        self.routes.iter().map(|route| route.or(&defaults)).filter(leads_here).any(|route| match &route.issuers {
            Some(names) => names.iter().filter_map(|name| self.issuers.get(&name.value)).any(is_django),
            None => self.issuers.values().any(is_django),
        })
    }
}

impl FromStr for SpoolLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = if text == "off" { Size(0) } else { text.parse()? };
        Ok(Self((size.0 > 0).then_some(size)))
    }
}

impl Origin {
    pub fn authority(&self) -> Option<&Authority> {
        match self {
            Self::Http(authority) | Self::Https(authority) | Self::H2c(authority) => Some(authority),
            Self::Unix(_) => None,
        }
    }

    /// Whether both name one server, as far as that shows without DNS.
    pub fn is_same_server(&self, other: &Self) -> bool {
        self == other || self.address().is_some_and(|address| Some(address) == other.address())
    }

    /// The host and port in one spelling. Every loopback address is `localhost`.
    fn address(&self) -> Option<(String, u16)> {
        let authority = self.authority()?;
        let name = authority.host().trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
        let host = match name.parse().map(|ip: IpAddr| ip.to_canonical()) {
            Ok(ip) if ip.is_loopback() || ip.is_unspecified() => "localhost".to_owned(),
            Ok(ip) => ip.to_string(),
            Err(_) if name.ends_with(".localhost") => "localhost".to_owned(),
            Err(_) => name,
        };
        Some((host, authority.port_u16().unwrap_or(if matches!(self, Self::Https(_)) { 443 } else { 80 })))
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix:") {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        if text.contains('@') {
            return Err("an upstream URL takes no credentials; send them with the upstream's `headers`".to_owned());
        }
        let malformed = || format!("`{text}` is not a URL such as http://127.0.0.1:8000");
        let uri: Uri = text.parse().map_err(|_| malformed())?;
        let (scheme, authority) = uri.scheme_str().zip(uri.authority().cloned()).ok_or_else(malformed)?;
        if authority.host().is_empty() || (authority.port_u16().is_none() && authority.as_str() != authority.host()) {
            return Err(malformed());
        }
        if uri.path() != "/" || uri.query().is_some() {
            return Err(format!("`{text}` has a path, but requests are forwarded with their own; remove it"));
        }
        match scheme.to_ascii_lowercase().as_str() {
            "http" => Ok(Self::Http(authority)),
            "https" => Ok(Self::Https(authority)),
            "h2c" => Ok(Self::H2c(authority)),
            _ => {
                let hint = did_you_mean(scheme, ["http", "https", "h2c", "unix"].into_iter());
                Err(format!("unknown scheme `{scheme}`{hint}"))
            }
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Http(authority) => write!(f, "http://{authority}"),
            Self::Https(authority) => write!(f, "https://{authority}"),
            Self::H2c(authority) => write!(f, "h2c://{authority}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
