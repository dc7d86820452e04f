//! `listen`: where clients connect.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::pem::Pem;
use super::shapes::{List, Located, Short, from_text};

/// An address, or a map with `address` and further settings.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(from = "Short<Address, ListenerSettings>")]
pub struct Listener(pub ListenerSettings);

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct ListenerSettings {
    pub address: Address,
    /// A certificate and its key, or a list of pairs to choose from by SNI.
    pub tls: Option<Located<List<Located<Certificate>>>>,
    /// Answer every request with a redirect to HTTPS.
    #[serde(default)]
    pub redirect_https: bool,
    /// Expect the PROXY protocol, from `trusted_proxies` only.
    #[serde(default)]
    pub proxy_protocol: bool,
    #[serde(default)]
    pub mode: Mode,
    /// The header fields in which a forward-auth listener is told about the request. Default: x-forwarded.
    pub request_from: Option<RequestFrom>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum RequestFrom {
    /// X-Forwarded-Method, -Host and -Uri.
    #[default]
    XForwarded,
    /// X-Original-Method and X-Original-URL, as ingress-nginx sends them.
    XOriginal,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    #[default]
    Proxy,
    /// Only decide, for a proxy that is already in place.
    ForwardAuth,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    /// The certificate chain, in PEM.
    pub cert: Pem,
    /// Its private key, in PEM.
    pub key: Pem,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub SocketAddr);

from_text!(Address);

impl Address {
    /// A listener on all addresses is reached over loopback.
    pub fn reached_at(self) -> SocketAddr {
        match self.0.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, self.0.port()).into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, self.0.port()).into(),
            _ => self.0,
        }
    }
}

pub(super) fn default_listeners() -> List<Located<Listener>> {
    List(vec![Listener::at((Ipv4Addr::LOCALHOST, 8080).into()).into()])
}

impl Listener {
    pub fn at(address: SocketAddr) -> Self {
        Self(ListenerSettings {
            address: Address(address),
            tls: None,
            redirect_https: false,
            proxy_protocol: false,
            mode: Mode::Proxy,
            request_from: None,
        })
    }
}

impl From<Short<Address, ListenerSettings>> for Listener {
    fn from(written: Short<Address, ListenerSettings>) -> Self {
        match written {
            Short::Brief(address) => Self::at(address.0),
            Short::Full(settings) => Self(settings),
        }
    }
}

impl std::ops::Deref for Listener {
    type Target = ListenerSettings;

    fn deref(&self) -> &ListenerSettings {
        &self.0
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.to_ascii_lowercase().replace("localhost:", "127.0.0.1:").parse();
        address.map(Self).map_err(|_| {
            format!("`{text}` is not an address and port, such as 127.0.0.1:8080, 0.0.0.0:8080 or \"[::]:8080\"")
        })
    }
}
