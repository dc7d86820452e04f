//! Takes a database URL apart, as libpq, dj-database-url and django-environ do. No error repeats the password.

use percent_encoding::percent_decode_str;

const INVALID: &str = "`database` is not a valid URL; percent-encode any of `/?#@` in its password";

/// Options of Django and of other clients that are about their own pools and transactions.
const CLIENT_OPTIONS: [&str; 17] = [
    "atomic_requests",
    "autocommit",
    "conn_health_checks",
    "conn_max_age",
    "connect_timeout",
    "connection_limit",
    "disable_server_side_cursors",
    "isolation_level",
    "pgbouncer",
    "pool",
    "pool_timeout",
    "prepare_threshold",
    "reconnect",
    "server_side_binding",
    "statement_cache_capacity",
    "supa",
    "timeout",
];

/// Here `+` is a space, as in Python. Elsewhere, as in a password or a path, it is itself, as in libpq.
const OPTIONS_WITH_SPACES: [&str; 4] = ["application_name", "currentschema", "init_command", "options"];

/// Every part is percent-decoded, and empty where the URL has none.
pub struct Url {
    pub user: String,
    pub password: String,
    /// Each host or socket path, with its port.
    pub hosts: Vec<(String, String)>,
    pub name: String,
    pub options: Vec<UrlOption>,
}

pub struct UrlOption {
    written: String,
    /// In lower case, with `_` for `-`.
    pub name: String,
    pub value: String,
}

impl Url {
    /// `rest` follows `scheme://`.
    pub fn parse(rest: &str) -> Result<Self, String> {
        let before_path = &rest[..rest.find('/').unwrap_or(rest.len())];
        // libpq lets a password hold `?`, but in `host?user=a@b` the `@` belongs to an option.
        let is_option = |at: &usize| rest[..*at].split_once('?').is_some_and(|(_, query)| query.contains('='));
        let at = before_path.rmatch_indices('@').map(|(at, _)| at).find(|at| !is_option(at));
        let (login, rest) = at.map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = split_query(rest)?;
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let mut hosts: Vec<_> = hosts.split(',').map(host_and_port).collect::<Result<_, _>>()?;
        let mut name = decode(path)?;
        // django-environ's way to name a socket: postgres:////run/postgresql/shop.
        if let Some((socket, own)) = name.rsplit_once('/').filter(|_| name.starts_with('/')) {
            hosts.truncate(1);
            hosts[0].0 = socket.to_owned();
            name = own.to_owned();
        }
        Ok(Self { user: decode(user)?, password: decode(password)?, hosts, name, options: options(query)? })
    }
}

impl UrlOption {
    pub fn unsupported(&self) -> String {
        // Odd characters suggest the rest of a password that was not percent-encoded.
        let is_word = self.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte));
        if !is_word {
            return INVALID.to_owned();
        }
        format!("`database` has the option `{}`, which Tollgate cannot obey; give it a URL without it", self.written)
    }

    pub fn expected(&self, values: &str) -> String {
        format!("in `database`, `{}` must be {values}", self.written)
    }

    pub fn flag(&self) -> Result<bool, String> {
        match self.value.to_ascii_lowercase().as_str() {
            "1" | "true" | "yes" | "on" => Ok(true),
            "0" | "false" | "no" | "off" => Ok(false),
            _ => Err(self.expected("true or false")),
        }
    }

    pub fn new(name: &str, value: String) -> Self {
        Self { written: name.to_owned(), name: name.to_ascii_lowercase().replace('-', "_"), value }
    }
}

/// What is before and after the `?`, without a fragment.
pub fn split_query(text: &str) -> Result<(&str, &str), String> {
    let (text, fragment) = text.split_once('#').unwrap_or((text, ""));
    // libpq obeys options there, and Python's parsers drop them.
    if fragment.contains('=') {
        return Err("`database` has an option after a `#`; write the `#` as %23, or remove it".to_owned());
    }
    Ok(text.split_once('?').unwrap_or((text, "")))
}

/// Those that have a value, and could matter to a client that only reads.
pub fn options(query: &str) -> Result<Vec<UrlOption>, String> {
    let mut options = Vec::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(|| UrlOption::new(pair, String::new()).unsupported())?;
        let mut option = UrlOption::new(&decode(name)?, decode(value)?);
        if OPTIONS_WITH_SPACES.contains(&option.name.as_str()) {
            option.value = decode(&value.replace('+', " "))?;
        }
        if !value.is_empty() && !CLIENT_OPTIONS.contains(&option.name.as_str()) {
            options.push(option);
        }
    }
    Ok(options)
}

pub fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    Ok(decoded.ok_or("`database` has a percent-escape that is not UTF-8 text")?.into_owned())
}

pub fn port(text: &str, default: u16) -> Result<u16, String> {
    if text.is_empty() { Ok(default) } else { text.parse().map_err(|_| INVALID.to_owned()) }
}

fn host_and_port(text: &str) -> Result<(String, String), String> {
    let (host, port) = match text.strip_prefix('[') {
        Some(rest) => rest.split_once("]:").or(rest.strip_suffix(']').map(|host| (host, ""))).ok_or(INVALID)?,
        None => text.rsplit_once(':').unwrap_or((text, "")),
    };
    self::port(port, 0)?;
    Ok((decode(host)?, port.to_owned()))
}
