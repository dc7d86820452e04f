//! What a MySQL or MariaDB URL means: the options of mysqlclient, Connector/Python and the command-line clients.

use std::path::Path;

use crate::users::sql::database::endpoint::Endpoint;
use crate::users::sql::database::tls::{PemSource, Tls, TlsMode};
use crate::users::sql::database::url::{self, Url, UrlOption};

/// Where builds of the client library look for the socket.
const SOCKETS: [&str; 2] = ["/var/run/mysqld/mysqld.sock", "/var/lib/mysql/mysql.sock"];

#[derive(Default)]
pub struct Settings {
    pub endpoints: Vec<Endpoint>,
    pub user: String,
    pub password: String,
    pub database: String,
    pub tls: Tls,
    pub time_zone: Option<String>,
    pub init_command: Option<String>,
}

impl Settings {
    pub fn new(url: Url, base: &Path) -> Result<Self, String> {
        let Ok([(mut host, mut port)]) = <[_; 1]>::try_from(url.hosts) else {
            return Err("for MySQL, `database` takes one host".to_owned());
        };
        let mut settings = Self { user: url.user, password: url.password, database: url.name, ..Self::default() };
        let (mut socket, mut mode, mut least) = (None, None, TlsMode::Disable);
        for option in &url.options {
            let (tls, value) = (&mut settings.tls, option.value.clone());
            let mut demand = |wanted: TlsMode| least = if wanted > least { wanted } else { least };
            match option.name.as_str() {
                "host" => host = value,
                "port" => port = value,
                "socket" | "unix_socket" => socket = Some(value),
                "user" => settings.user = value,
                "password" | "passwd" => settings.password = value,
                "database" | "db" => settings.database = value,
                "timezone" | "time_zone" => settings.time_zone = Some(value),
                "init_command" => settings.init_command = Some(value),
                "ssl_mode" | "sslmode" => mode = Some(tls_mode(option)?),
                "ssl" if option.flag()? => demand(TlsMode::Require),
                "ssl" => mode = Some(TlsMode::Disable),
                "ssl_disabled" => mode = option.flag()?.then_some(TlsMode::Disable).or(mode),
                "ssl_verify_cert" if option.flag()? => demand(TlsMode::VerifyCa),
                "ssl_verify_server_cert" | "ssl_verify_identity" if option.flag()? => demand(TlsMode::VerifyFull),
                "ssl_verify_cert" | "ssl_verify_server_cert" | "ssl_verify_identity" => {}
                "ssl_ca" | "sslca" => tls.roots = PemSource::new(option, base),
                "ssl_cert" | "sslcert" => tls.certificate = PemSource::new(option, base),
                "ssl_key" | "sslkey" => tls.key = PemSource::new(option, base),
                "tls_version" => {
                    (tls.without_tls12, tls.without_tls13) = (!value.contains("TLSv1.2"), !value.contains("TLSv1.3"));
                }
                // Text always crosses the wire as utf8mb4, and each column is compared by its own collation.
                "charset" | "collation" | "use_unicode" => {}
                // These change neither what is read nor how it is protected.
                "auth_plugin" | "compress" | "local_infile" | "read_timeout" | "sql_mode" | "use_pure"
                | "write_timeout" => {}
                _ => return Err(option.unsupported()),
            }
        }
        // To name a certificate is to ask for TLS.
        let has_files = settings.tls.roots.is_some() || settings.tls.certificate.is_some();
        let mode = mode.unwrap_or(if has_files { TlsMode::Require } else { TlsMode::Prefer });
        settings.tls.mode = if least > mode { least } else { mode };
        settings.tls.check("ssl-mode", "ssl-ca")?;
        if settings.user.is_empty() {
            settings.user = "root".to_owned();
        }
        let tcp = Endpoint::tcp(if host.is_empty() { "localhost" } else { &host }, url::port(&port, 3306)?);
        let usual_sockets = SOCKETS.map(|path| Endpoint::Unix(path.into()));
        settings.endpoints = match (socket, host.as_str()) {
            (Some(path), _) => vec![Endpoint::Unix(base.join(path))],
            (_, path) if path.starts_with('/') => vec![Endpoint::Unix(path.into())],
            (_, "") if port.is_empty() => usual_sockets.into_iter().chain([tcp]).collect(),
            (_, "localhost") if port.is_empty() => [tcp].into_iter().chain(usual_sockets).collect(),
            _ => vec![tcp],
        };
        Ok(settings)
    }
}

fn tls_mode(option: &UrlOption) -> Result<TlsMode, String> {
    Ok(match option.value.to_ascii_lowercase().replace('-', "_").as_str() {
        "disabled" => TlsMode::Disable,
        "preferred" => TlsMode::Prefer,
        "required" => TlsMode::Require,
        "verify_ca" => TlsMode::VerifyCa,
        "verify_identity" => TlsMode::VerifyFull,
        _ => return Err(option.expected("DISABLED, PREFERRED, REQUIRED, VERIFY_CA or VERIFY_IDENTITY")),
    })
}
