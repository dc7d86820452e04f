//! `redis`: where the nodes of a fleet meet.

use std::fmt;
use std::str::FromStr;

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};
use schemars::JsonSchema;
use serde::Deserialize;

use super::pem::Pem;
use super::secret::Secret;
use super::shapes::{Short, from_text};
use super::units::TimeSpan;

/// A URL, or a map with `url` and further settings.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(from = "Short<RedisUrl, RedisSettings>")]
pub struct Redis(pub RedisSettings);

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct RedisSettings {
    /// redis://[USER:PASSWORD@]HOST[:PORT][/DB], rediss:// for TLS, or unix:/path.
    pub url: RedisUrl,
    /// In place of the URL's.
    pub username: Option<String>,
    /// In place of the URL's.
    pub password: Option<Secret>,
    /// Starts every key. Nodes with the same prefix are one fleet. Default: `tollgate:`.
    pub prefix: Option<String>,
    /// Certificates to trust in place of the system's.
    pub ca: Option<Pem>,
    /// The longest that a request waits for Redis. Default: 500ms.
    pub timeout: Option<TimeSpan>,
}

/// Prints without its credentials.
#[derive(Clone)]
pub struct RedisUrl {
    written: String,
    pub parsed: ConnectionInfo,
}

from_text!(RedisUrl);

impl From<Short<RedisUrl, RedisSettings>> for Redis {
    fn from(written: Short<RedisUrl, RedisSettings>) -> Self {
        Self(match written {
            Short::Brief(url) => {
                RedisSettings { url, username: None, password: None, prefix: None, ca: None, timeout: None }
            }
            Short::Full(settings) => settings,
        })
    }
}

impl std::ops::Deref for Redis {
    type Target = RedisSettings;

    fn deref(&self) -> &RedisSettings {
        &self.0
    }
}

impl FromStr for RedisUrl {
    type Err = &'static str;

    /// No error quotes the text, which may hold a password.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.into_connection_info().map_err(|_| {
            "expected a URL such as redis://127.0.0.1:6379/0, rediss://HOST or unix:/path; \
             a password in it must be percent-encoded"
        })?;
        if matches!(parsed.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
            return Err("Redis's certificate is always verified; remove `#insecure` and name its issuer in `ca`");
        }
        Ok(Self { written: text.to_owned(), parsed })
    }
}

impl PartialEq for RedisUrl {
    fn eq(&self, other: &Self) -> bool {
        self.written == other.written
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "RedisUrl({})", self.parsed.addr())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_never_printed() {
        let url: RedisUrl = "rediss://gate:hunter2@cache.example:6380/3".parse().unwrap();
        assert_eq!(format!("{url:?}"), "RedisUrl(cache.example:6380)");
        for bad in ["redis://:hunter2@host/db", "http://:hunter2@host", "rediss://:hunter2@host#insecure"] {
            assert!(!bad.parse::<RedisUrl>().unwrap_err().contains("hunter2"));
        }
    }
}
