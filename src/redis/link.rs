//! One connection to Redis. Commands from many tasks are pipelined on it, and none waits past its deadline.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, RedisConnectionInfo, RedisResult,
    ScriptInvocation,
};
use rustls::ClientConfig;
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::config::{Pem, Secret, TimeSpan};
use crate::net::stream::Stream;
use crate::net::tls;

/// Where Redis is, and how to log in.
#[derive(Clone)]
pub struct Server {
    address: ConnectionAddr,
    login: RedisConnectionInfo,
    tls: Option<Arc<ClientConfig>>,
}

#[derive(Clone)]
pub struct Link {
    connection: MultiplexedConnection,
    address: ConnectionAddr,
    patience: Duration,
    /// Closes the socket with the last clone, even if a frozen server still owes replies.
    _driver: Arc<JoinSet<()>>,
}

impl Server {
    pub fn new(
        url: &ConnectionInfo,
        username: &Option<String>,
        password: &Option<Secret>,
        ca: &Option<Pem>,
    ) -> Result<Self, String> {
        let address = url.addr().clone();
        let mut login = url.redis_settings().clone().set_skip_set_lib_name();
        if let Some(username) = username {
            login = login.set_username(username);
        }
        if let Some(password) = password {
            login = login.set_password(str::from_utf8(password.expose()).map_err(|_| "the password must be text")?);
        }
        if login.username().is_some() && login.password().is_none() {
            return Err(
                "a Redis user needs a password; one without a user is written redis://:PASSWORD@HOST".to_owned()
            );
        }
        let tls = match (&address, ca.as_ref()) {
            (ConnectionAddr::TcpTls { .. }, ca) => Some(tls::client_config(ca, &[])?),
            (_, Some(_)) => return Err("`ca` needs a rediss:// URL".to_owned()),
            (_, None) => None,
        };
        Ok(Self { address, login, tls })
    }

    /// Another server that is reached in the same way.
    pub fn at(&self, (host, port): &(String, u16)) -> Self {
        let address = match self.tls {
            Some(_) => ConnectionAddr::TcpTls { host: host.clone(), port: *port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host.clone(), *port),
        };
        Self { address, ..self.clone() }
    }

    pub fn address(&self) -> &ConnectionAddr {
        &self.address
    }

    /// Connects within `within`. Each command then has `patience`.
    pub async fn connect(&self, within: Duration, patience: Duration) -> Result<Link, String> {
        let connecting = async {
            let config = AsyncConnectionConfig::new().set_response_timeout(None);
            MultiplexedConnection::new_with_config(&self.login, self.dial().await?, config).await
        };
        let (connection, driver) = answer(within, connecting).await?;
        let mut task = JoinSet::new();
        task.spawn(driver);
        Ok(Link { connection, address: self.address.clone(), patience, _driver: Arc::new(task) })
    }

    async fn dial(&self) -> io::Result<Stream> {
        let (host, port) = match &self.address {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => (host.as_str(), *port),
            ConnectionAddr::Unix(path) => return Ok(Stream::Unix(UnixStream::connect(path).await?)),
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        let tcp = TcpStream::connect((host, port)).await?;
        tcp.set_nodelay(true)?;
        match &self.tls {
            Some(config) => tls::connect(config.clone(), host, tcp).await,
            None => Ok(Stream::Tcp(tcp)),
        }
    }
}

impl Link {
    pub(super) fn address(&self) -> &ConnectionAddr {
        &self.address
    }

    pub async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, String> {
        answer(self.patience, command.query_async(&mut self.connection)).await
    }

    pub async fn run<T: FromRedisValue>(&mut self, script: &ScriptInvocation<'_>) -> Result<T, String> {
        answer(self.patience, self.invoke(script)).await
    }

    pub(super) async fn invoke<T: FromRedisValue>(&mut self, script: &ScriptInvocation<'_>) -> RedisResult<T> {
        script.invoke_async(&mut self.connection).await
    }
}

async fn answer<T>(patience: Duration, reply: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    timeout(patience, reply).await.map_err(|_| silence(patience))?.map_err(|error| failure(&error))
}

pub(super) fn silence(patience: Duration) -> String {
    format!("Redis did not answer within {}", TimeSpan(patience))
}

pub(super) fn failure(error: &redis::RedisError) -> String {
    match error.code().zip(error.detail()) {
        Some((code, detail)) => format!("Redis answered {code}: {detail}"),
        None => format!("the connection to Redis failed: {error}"),
    }
}
