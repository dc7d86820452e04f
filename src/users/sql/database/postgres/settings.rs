//! What a PostgreSQL URL means: libpq's keywords, its environment and its files, and Django's additions.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslNegotiation};

use crate::users::sql::database::endpoint::Endpoint;
use crate::users::sql::database::tls::{PemSource, Tls, TlsMode};
use crate::users::sql::database::url::{self, Url, UrlOption};

/// libpq's variables, each with the keyword that it is the default of.
const ENVIRONMENT: [(&str, &str); 25] = [
    ("PGAPPNAME", "application_name"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGDATABASE", "dbname"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGHOST", "host"),
    ("PGHOSTADDR", "hostaddr"),
    ("PGOPTIONS", "options"),
    ("PGPASSFILE", "passfile"),
    ("PGPASSWORD", "password"),
    ("PGPORT", "port"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGREQUIRESSL", "requiressl"),
    ("PGSERVICE", "service"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLMAXPROTOCOLVERSION", "ssl_max_protocol_version"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGTARGETSESSIONATTRS", "target_session_attrs"),
    ("PGUSER", "user"),
];

/// Where builds of libpq look for the socket.
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/private/tmp", "/tmp"];

#[derive(Default)]
pub struct Settings {
    /// What is sent at start-up, less the password.
    pub startup: Config,
    /// Each with its host and port as the password file names them.
    pub endpoints: Vec<(Endpoint, [String; 2])>,
    pub tls: Tls,
    /// Set for each query, since PgBouncer keeps nothing between them.
    pub search_path: Option<String>,
    pub role: Option<String>,
    /// Conditions on the server. The first that some server meets chooses it.
    pub wanted: &'static [&'static str],
    password: Option<String>,
    password_file: Option<PathBuf>,
}

impl Settings {
    /// `variable` reads the environment.
    pub fn new(url: Url, base: &Path, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let (hosts, ports): (Vec<_>, Vec<_>) = url.hosts.into_iter().unzip();
        let parts = [("host", hosts.join(",")), ("port", ports.join(","))];
        let parts = parts.into_iter().chain([("user", url.user), ("password", url.password), ("dbname", url.name)]);
        let defaults = ENVIRONMENT.iter().filter_map(|(name, keyword)| Some((*keyword, variable(name)?)));
        let given = defaults.chain(parts).filter(|(_, value)| !value.is_empty());
        let options: Vec<_> = given.map(|(name, value)| UrlOption::new(name, value)).chain(url.options).collect();
        let last = |name| options.iter().rfind(|option| option.name == name).map(|option| option.value.as_str());

        let mut settings =
            Self { endpoints: endpoints(last("host"), last("hostaddr"), last("port"))?, ..Self::default() };
        settings.startup.application_name("tollgate");
        settings.tls.protocol = Some(b"postgresql");
        for (at, option) in options.iter().enumerate() {
            if options[at + 1..].iter().all(|later| later.name != option.name) {
                settings.obey(option, base)?;
            }
        }
        if last("sslrootcert") == Some("system") {
            if last("sslmode").is_some() && settings.tls.mode != TlsMode::VerifyFull {
                return Err("in `database`, `sslrootcert=system` needs `sslmode=verify-full`".to_owned());
            }
            (settings.tls.mode, settings.tls.roots) = (TlsMode::VerifyFull, None);
        }
        if let Some(home) = variable("HOME") {
            settings.add_home_files(Path::new(&home), last("sslrootcert").is_none())?;
        }
        if settings.startup.get_ssl_negotiation() == SslNegotiation::Direct && settings.tls.mode < TlsMode::Require {
            return Err("in `database`, `sslnegotiation=direct` needs `sslmode=require` or stricter".to_owned());
        }
        settings.tls.check("sslmode", "sslrootcert")?;
        Ok(settings)
    }

    /// The password file is read each time, since it may be renewed.
    pub fn password(&self, [host, port]: &[String; 2]) -> Option<String> {
        self.password.clone().or_else(|| {
            let path = self.password_file.as_ref()?;
            // libpq passes over a file that others can read.
            fs::metadata(path).ok().filter(|file| file.permissions().mode() & 0o077 == 0)?;
            let user = self.startup.get_user().map(str::to_owned).or_else(|| std::env::var("USER").ok())?;
            let wanted = [host, port, self.startup.get_dbname().unwrap_or(&user), &user];
            fs::read_to_string(path).ok()?.lines().find_map(|line| {
                let fields = split_escaped(line, |character| character == ':');
                let fits = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
                fields.get(4).filter(|_| fits).cloned()
            })
        })
    }

    fn obey(&mut self, option: &UrlOption, base: &Path) -> Result<(), String> {
        let value = option.value.as_str();
        match (option.name.as_str(), value) {
            ("host" | "hostaddr" | "port", _) => {}
            ("user", _) => _ = self.startup.user(value),
            ("dbname", _) => _ = self.startup.dbname(value),
            ("application_name", _) => _ = self.startup.application_name(value),
            ("password", _) => self.password = Some(value.to_owned()),
            ("passfile", _) => self.password_file = Some(base.join(value)),
            ("options", _) => self.take_server_options(value),
            ("currentschema" | "schema" | "search_path" | "options[search_path]", _) => {
                self.search_path = Some(value.to_owned());
            }
            ("assume_role", _) => self.role = Some(value.to_owned()),
            ("sslmode" | "ssl_mode", _) => self.tls.mode = tls_mode(option)?,
            ("ssl" | "requiressl", _) => {
                if option.flag()? && self.tls.mode < TlsMode::Require {
                    self.tls.mode = TlsMode::Require;
                }
            }
            ("sslrootcert" | "ssl_root_cert" | "ssl_ca", _) => self.tls.roots = PemSource::new(option, base),
            ("sslcert" | "ssl_cert", _) => self.tls.certificate = PemSource::new(option, base),
            ("sslkey" | "ssl_key", _) => self.tls.key = PemSource::new(option, base),
            ("sslsni", _) => self.tls.without_sni = !option.flag()?,
            ("sslnegotiation", "direct") => _ = self.startup.ssl_negotiation(SslNegotiation::Direct),
            ("ssl_min_protocol_version", "TLSv1.3") => self.tls.without_tls12 = true,
            ("ssl_max_protocol_version", "TLSv1.2") => self.tls.without_tls13 = true,
            ("channel_binding", "require") => _ = self.startup.channel_binding(ChannelBinding::Require),
            ("channel_binding", "disable") => _ = self.startup.channel_binding(ChannelBinding::Disable),
            ("target_session_attrs", _) => self.wanted = wanted_server(option)?,
            // These ask for what happens anyway.
            ("channel_binding", "prefer")
            | ("gssencmode", "disable" | "prefer")
            | ("sslcertmode", "allow")
            | ("sslnegotiation", "postgres")
            | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2")
            | ("ssl_max_protocol_version", "TLSv1.3") => {}
            // These change neither what is read nor how it is protected.
            ("client_encoding" | "fallback_application_name" | "gsslib" | "krbsrvname" | "load_balance_hosts", _)
            | ("keepalives" | "keepalives_count" | "keepalives_idle" | "keepalives_interval", _)
            | ("sslcompression" | "tcp_user_timeout", _) => {}
            (name, _) => {
                let setting = name.strip_prefix("options[").and_then(|rest| rest.strip_suffix(']'));
                let setting = format!("{}={value}", setting.ok_or_else(|| option.unsupported())?);
                self.add_server_options(&["-c".to_owned(), setting]);
            }
        }
        Ok(())
    }

    /// PgBouncer turns away a client that sends `options`, so the usual ones are taken out and set for each query.
    fn take_server_options(&mut self, text: &str) {
        let words = split_escaped(text, |character| character.is_ascii_whitespace());
        let mut words = words.into_iter().filter(|word| !word.is_empty());
        while let Some(word) = words.next() {
            let word = if word == "-c" { word + &words.next().unwrap_or_default() } else { word };
            let setting = word.strip_prefix("-c").or(word.strip_prefix("--")).and_then(|it| it.split_once('='));
            match setting.map(|(name, value)| (name.to_ascii_lowercase().replace('-', "_"), value.to_owned())) {
                Some((name, value)) if name == "search_path" => self.search_path = Some(value),
                Some((name, value)) if name == "role" => self.role = Some(value),
                _ => self.add_server_options(&[word]),
            }
        }
    }

    fn add_server_options(&mut self, words: &[String]) {
        let escaped = words.iter().map(|word| word.replace('\\', "\\\\").replace(' ', "\\ "));
        let all: Vec<_> = self.startup.get_options().map(str::to_owned).into_iter().chain(escaped).collect();
        self.startup.options(all.join(" "));
    }

    fn add_home_files(&mut self, home: &Path, wants_roots: bool) -> Result<(), String> {
        let present = |name| Some(home.join(".postgresql").join(name)).filter(|path| path.exists());
        self.password_file.get_or_insert_with(|| home.join(".pgpass"));
        let tls = &mut self.tls;
        tls.roots = tls.roots.take().or(present("root.crt").filter(|_| wants_roots).map(PemSource::File));
        tls.certificate = tls.certificate.take().or(present("postgresql.crt").map(PemSource::File));
        tls.key = tls.key.take().or(present("postgresql.key").map(PemSource::File));
        match present("root.crl").filter(|_| tls.roots.is_some() && tls.mode != TlsMode::Disable) {
            Some(list) => Err(format!("Tollgate cannot obey the revocation list {} (`sslcrl`)", list.display())),
            None => Ok(()),
        }
    }
}

type Named = (Endpoint, [String; 2]);

fn endpoints(hosts: Option<&str>, addresses: Option<&str>, ports: Option<&str>) -> Result<Vec<Named>, String> {
    let [hosts, addresses, ports] =
        [hosts, addresses, ports].map(|list| list.map_or(Vec::new(), |list| list.split(',').collect()));
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
        return Err("in `database`, `hostaddr` must have one address for each host".to_owned());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("in `database`, `port` must have one port, or one for each host".to_owned());
    }
    let mut endpoints = Vec::new();
    for at in 0..count {
        let port = url::port(ports.get(at).or(ports.first()).unwrap_or(&""), 5432)?;
        let socket = |folder: &str| Endpoint::Unix(Path::new(folder).join(format!(".s.PGSQL.{port}")));
        let mut add = |endpoint, host: &str| endpoints.push((endpoint, [host.to_owned(), port.to_string()]));
        match (*hosts.get(at).unwrap_or(&""), *addresses.get(at).unwrap_or(&"")) {
            ("", "") => {
                // Anybody may make a socket in /tmp, so only the folder of this system's libpq is tried.
                add(
                    socket(SOCKET_FOLDERS.into_iter().find(|it| Path::new(it).exists()).unwrap_or("/tmp")),
                    "localhost",
                );
                add(Endpoint::tcp("localhost", port), "localhost");
            }
            (host, "") if host.starts_with('/') => {
                add(socket(host), if SOCKET_FOLDERS.contains(&host) { "localhost" } else { host });
            }
            (host, "") | ("", host) => add(Endpoint::tcp(host, port), host),
            (host, address) => add(Endpoint::Tcp { name: host.to_owned(), address: address.to_owned(), port }, host),
        }
    }
    Ok(endpoints)
}

fn tls_mode(option: &UrlOption) -> Result<TlsMode, String> {
    Ok(match option.value.to_ascii_lowercase().as_str() {
        "disable" => TlsMode::Disable,
        "allow" => TlsMode::Allow,
        "prefer" => TlsMode::Prefer,
        "require" => TlsMode::Require,
        "verify-ca" => TlsMode::VerifyCa,
        "verify-full" => TlsMode::VerifyFull,
        _ => return Err(option.expected("disable, allow, prefer, require, verify-ca or verify-full")),
    })
}

fn wanted_server(option: &UrlOption) -> Result<&'static [&'static str], String> {
    Ok(match option.value.as_str() {
        "any" => &[],
        "read-write" => &["current_setting('transaction_read_only') = 'off'"],
        "read-only" => &["current_setting('transaction_read_only') = 'on'"],
        "primary" => &["NOT pg_is_in_recovery()"],
        "standby" => &["pg_is_in_recovery()"],
        "prefer-standby" => &["pg_is_in_recovery()", "true"],
        _ => return Err(option.expected("any, read-write, read-only, primary, standby or prefer-standby")),
    })
}

/// A backslash makes the next character literal.
fn split_escaped(text: &str, is_separator: impl Fn(char) -> bool) -> Vec<String> {
    let (mut words, mut word, mut characters) = (Vec::new(), String::new(), text.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => word.extend(characters.next()),
            _ if is_separator(character) => words.push(std::mem::take(&mut word)),
            _ => word.push(character),
        }
    }
    words.push(word);
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(rest: &str, environment: &[(&str, &str)]) -> Result<Settings, String> {
        let variable = |name: &str| environment.iter().find(|(own, _)| *own == name).map(|(_, it)| it.to_string());
        Settings::new(Url::parse(rest)?, Path::new("/etc"), variable)
    }

    #[test]
    fn every_way_to_name_a_server_leads_to_it() {
        for (rest, places) in [
            ("db/shop", "db port 5432"),
            ("[::1]:6432/shop", "::1 port 6432"),
            ("a:1,b,[::1]:3/shop", "a port 1, b port 5432, ::1 port 3"),
            ("/shop?host=a,b&port=7", "a port 7, b port 7"),
            ("db/shop?hostaddr=127.0.0.9", "127.0.0.9 port 5432"),
            ("u:p@%2FRun%2Fpg:7/shop", "/Run/pg/.s.PGSQL.7"),
            ("u:p@/shop?host=/run/pg", "/run/pg/.s.PGSQL.5432"),
            ("u:p@//cloudsql/a:b:c/shop", "/cloudsql/a:b:c/.s.PGSQL.5432"),
            ("%2Fcloudsql%2Fa%3Ab%3Ac/shop", "/cloudsql/a:b:c/.s.PGSQL.5432"),
        ] {
            let settings = read(rest, &[]).unwrap();
            let found: Vec<_> = settings.endpoints.iter().map(|(endpoint, _)| endpoint.to_string()).collect();
            assert_eq!((found.join(", ").as_str(), settings.startup.get_dbname()), (places, Some("shop")), "{rest}");
        }
    }

    #[test]
    fn a_login_keeps_its_odd_characters() {
        for (rest, user, password) in [
            ("a%40b:p%2F+%zz@db/x", "a@b", "p/+%zz"),
            ("a@b:p@s:s#?@db/x", "a@b", "p@s:s#?"),
            ("db?user=a@b&password=p+q", "a@b", "p+q"),
        ] {
            let settings = read(rest, &[("PGUSER", "other"), ("PGPASSWORD", "other")]).unwrap();
            assert_eq!((settings.startup.get_user(), settings.password.as_deref()), (Some(user), Some(password)));
        }
    }

    #[test]
    fn every_way_to_name_a_schema_sets_the_search_path() {
        for query in [
            "currentSchema=a,b",
            "options=-c%20search_path%3Da,b",
            "options=-c+search_path=a,b",
            "options=-csearch_path=a,b",
            "options=--search-path=a,b",
        ] {
            let settings = read(&format!("db/x?{query}"), &[("PGOPTIONS", "-c search_path=other")]).unwrap();
            assert_eq!((settings.search_path.as_deref(), settings.startup.get_options()), (Some("a,b"), None));
        }
        let settings = read("db/x?options=endpoint%3Dep-1+-c+app.tenant=a%5C+b", &[]).unwrap();
        assert_eq!(settings.startup.get_options(), Some("endpoint=ep-1 -capp.tenant=a\\ b"));
    }

    #[test]
    fn the_environment_fills_in_what_the_url_leaves_out() {
        let environment = [("PGHOST", "db"), ("PGSSLMODE", "require")];
        let settings = read("/shop", &environment).unwrap();
        assert_eq!((&settings.endpoints[0].0, settings.tls.mode), (&Endpoint::tcp("db", 5432), TlsMode::Require));
        assert_eq!(read("/shop?sslmode=disable", &environment).unwrap().tls.mode, TlsMode::Disable);
    }
}
