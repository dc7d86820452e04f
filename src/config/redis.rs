//! `redis`: where the nodes of a fleet meet.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};
use schemars::JsonSchema;
use serde::Deserialize;

use super::pem::Pem;
use super::secret::Secret;
use super::shapes::{List, Short, from_text};
use super::units::TimeSpan;

const INVALID: &str = "expected a URL such as redis://127.0.0.1:6379/0, rediss://HOST or unix:/path; \
                       a password in it must be percent-encoded";

/// Options of other clients that are about their own connections.
const CLIENT_OPTIONS: [&str; 12] = [
    "client_class",
    "client_name",
    "decode_responses",
    "family",
    "health_check_interval",
    "max_connections",
    "protocol",
    "retry_on_timeout",
    "socket_connect_timeout",
    "socket_keepalive",
    "socket_timeout",
    "timeout",
];

/// A URL, or a map with one of `url`, `sentinel` and `cluster`, and further settings.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(from = "Short<RedisUrl, RedisSettings>")]
pub struct Redis(pub RedisSettings);

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct RedisSettings {
    /// redis://[USER:PASSWORD@]HOST[:PORT][/DB], rediss:// for TLS, or unix:/path.
    pub url: Option<RedisUrl>,
    /// Ask Redis Sentinel where the primary is.
    pub sentinel: Option<Sentinel>,
    /// Some nodes of a Redis Cluster. The rest are found from them.
    pub cluster: Option<List<RedisUrl>>,
    /// In place of the URL's.
    pub username: Option<String>,
    /// In place of the URL's.
    pub password: Option<Secret>,
    /// Starts every key. Nodes with the same prefix are one fleet. Default: `tollgate:`; in a cluster, `{tollgate}:`.
    pub prefix: Option<String>,
    /// Certificates to trust in place of the system's.
    pub ca: Option<Pem>,
    /// The longest that a request waits for Redis. Default: 500ms.
    pub timeout: Option<TimeSpan>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Sentinel {
    /// The sentinels. Their scheme and database number apply to the primary too.
    pub nodes: List<RedisUrl>,
    /// The name under which they monitor the primary.
    pub master: String,
    /// For the sentinels, in place of their URLs'.
    pub username: Option<String>,
    /// For the sentinels, in place of their URLs'.
    pub password: Option<Secret>,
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
            Short::Brief(url) => RedisSettings { url: Some(url), ..RedisSettings::default() },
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
    type Err = String;

    /// Reads it as redis-py does. No error quotes the text, which may hold a password.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.ends_with("#insecure") {
            return Err("Redis's certificate is always verified; remove `#insecure` and name its issuer in `ca`".into());
        }
        let (location, query) = text.split_once('?').unwrap_or((text, ""));
        // The crate takes no login before a socket's path.
        let socket = location.strip_prefix("unix://").and_then(|rest| rest.split_once("@/"));
        let socket = socket.filter(|(login, _)| !login.contains('/'));
        let location = socket.map_or(location.to_owned(), |(_, path)| format!("unix:/{path}"));
        let parsed = location.into_connection_info().map_err(|_| INVALID)?;
        let is_tls = matches!(parsed.addr(), ConnectionAddr::TcpTls { .. });

        let (user, password) = socket.map_or(("", ""), |(login, _)| login.split_once(':').unwrap_or((login, "")));
        let decode = |text| percent_decode_str(text).decode_utf8_lossy();
        let in_login = [("username".into(), decode(user)), ("password".into(), decode(password))];
        let mut login = parsed.redis_settings().clone();
        for (name, value) in form_urlencoded::parse(query.as_bytes()).chain(in_login) {
            match (name.to_ascii_lowercase().as_str(), value.to_ascii_lowercase().as_str()) {
                (_, "") => {}
                ("db", number) => {
                    login = login.set_db(number.parse::<u32>().map_err(|_| "`db` must be a number")?.into())
                }
                ("username" | "user", _) => login = login.set_username(&value),
                ("password" | "pass", _) => login = login.set_password(&value),
                ("ssl_cert_reqs", "required" | "cert_required") | ("ssl" | "ssl_check_hostname", "true") if is_tls => {}
                ("ssl", "false") if !is_tls => {}
                (name, _) if CLIENT_OPTIONS.contains(&name) => {}
                _ if query.contains('@') => return Err(INVALID.to_owned()),
                (option, _) => {
                    let hint = "; TLS is chosen with rediss://, and always verifies the certificate against `ca`";
                    let hint = if option.starts_with("ssl") { hint } else { "" };
                    return Err(format!("the URL has the option `{name}`, which Tollgate cannot obey{hint}"));
                }
            }
        }
        Ok(Self { written: text.to_owned(), parsed: parsed.set_redis_settings(login) })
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
        for bad in [
            "redis://:hunter2@host/db",
            "http://:hunter2@host",
            "rediss://:hunter2@host#insecure",
            "redis://a:1?hunter2=@b",
        ] {
            assert!(!bad.parse::<RedisUrl>().unwrap_err().contains("hunter2"));
        }
    }

    #[test]
    fn the_login_and_the_database_may_be_anywhere_that_other_clients_take_them() {
        for text in [
            "redis://gate:p%40ss@host/5",
            "redis://gate:p%40ss@host/1?db=5&socket_timeout=3",
            "redis://host?db=5&username=gate&password=p%40ss",
            "unix://gate:p%40ss@/run/redis.sock?db=5",
            "unix:/run/redis.sock?db=5&user=gate&pass=p%40ss",
        ] {
            let url: RedisUrl = text.parse().unwrap();
            let login = url.parsed.redis_settings();
            assert_eq!((login.username(), login.password(), login.db()), (Some("gate"), Some("p@ss"), 5), "{text}");
        }
    }
}
