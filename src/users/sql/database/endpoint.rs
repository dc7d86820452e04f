//! One place at which a database server may listen.

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use crate::net::stream::Stream;

/// Keeps an idle connection in the tables of firewalls and NAT gateways.
const KEEPALIVE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub enum Endpoint {
    /// `name` is what the certificate must have, and `address` is what is dialled.
    Tcp {
        name: String,
        address: String,
        port: u16,
    },
    Unix(PathBuf),
}

impl Endpoint {
    pub fn tcp(host: &str, port: u16) -> Self {
        Self::Tcp { name: host.to_owned(), address: host.to_owned(), port }
    }

    pub async fn dial(&self) -> io::Result<Stream> {
        match self {
            Self::Tcp { address, port, .. } => {
                let tcp = TcpStream::connect((address.as_str(), *port)).await?;
                tcp.set_nodelay(true)?;
                SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                Ok(Stream::Tcp(tcp))
            }
            Self::Unix(path) => Ok(Stream::Unix(UnixStream::connect(path).await?)),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp { address, port, .. } => write!(f, "{address} port {port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}
