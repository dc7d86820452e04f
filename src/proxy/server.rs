//! One server of an upstream: where it is, whether it is healthy, and how to connect to it.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::uri::Authority;
use parking_lot::Mutex;
use rustix::io::Errno;
use rustls::ClientConfig;
use rustls::pki_types::CertificateDer;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::concurrency::Concurrency;
use crate::clock::uptime;
use crate::config::{Origin, Pem};
use crate::net::stream::Stream;
use crate::net::tls;

/// How long a server that failed is passed over before it gets another request.
const SET_ASIDE: Duration = Duration::from_secs(5);
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Between attempts at a connection, while there is no descriptor for it or no room in the app's backlog.
const RETRY_DELAY: Duration = Duration::from_millis(10);

/// Signalled while a connection to an app waits for a file descriptor.
pub static OUT_OF_FILES: Notify = Notify::const_new();

pub struct Server {
    /// Never reused. Workers pool connections under it.
    pub id: u64,
    pub origin: Origin,
    /// Counts changes of address. A connection from before the last one is not used again.
    generation: AtomicU64,
    pub upstream: String,
    tls: Option<Tls>,
    /// With `resolve: all`, the one address of the name that this server stands for.
    fixed_address: Option<SocketAddr>,
    /// Those that last failed come last.
    addresses: Mutex<Vec<SocketAddr>>,
    /// In milliseconds of uptime, or zero.
    aside_until: AtomicU64,
    is_healthy: AtomicBool,
    /// Over TLS, what it chose when it last had the choice.
    speaks_http2: AtomicBool,
    pub concurrency: Concurrency,
}

#[derive(Clone)]
pub struct Tls {
    either_version: Arc<ClientConfig>,
    http1: Arc<ClientConfig>,
    ca: Option<Vec<CertificateDer<'static>>>,
    server_name: Option<String>,
}

impl Tls {
    pub fn new(ca: Option<&Pem>, server_name: Option<String>) -> Result<Self, String> {
        Ok(Self {
            either_version: tls::pinning_client_config(ca, &[b"h2", b"http/1.1"])?,
            http1: tls::pinning_client_config(ca, &[b"http/1.1"])?,
            ca: ca.map(tls::read_certificates).transpose()?,
            server_name,
        })
    }
}

impl Server {
    pub fn new(upstream: &str, origin: Origin, tls: Option<Tls>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            speaks_http2: matches!(origin, Origin::H2c(_)).into(),
            origin,
            generation: 0.into(),
            upstream: upstream.to_owned(),
            tls,
            fixed_address: None,
            addresses: Mutex::default(),
            aside_until: 0.into(),
            is_healthy: true.into(),
            concurrency: Concurrency::default(),
        }
    }

    /// A server for one of this one's addresses.
    pub fn replica(&self, address: Option<SocketAddr>) -> Self {
        let server = Self::new(&self.upstream, self.origin.clone(), self.tls.clone());
        Self { fixed_address: address, addresses: Mutex::new(address.into_iter().collect()), ..server }
    }

    pub fn is_replica(&self, of: &Self, address: Option<SocketAddr>) -> bool {
        self.fixed_address == address && self.is(&of.origin, of.tls.as_ref())
    }

    pub fn is(&self, origin: &Origin, tls: Option<&Tls>) -> bool {
        let identity = |tls: &Tls| (tls.ca.clone(), tls.server_name.clone());
        self.origin == *origin && self.tls.as_ref().map(identity) == tls.map(identity)
    }

    /// The `Host` for a request that has none.
    pub fn host(&self) -> &str {
        self.origin.authority().map_or("localhost", Authority::as_str)
    }

    /// Its host as configured, as `server_name` and as each address, with the port.
    pub fn authorities(&self) -> Vec<String> {
        let port = self.origin.authority().and_then(Authority::port).map(|port| format!(":{port}")).unwrap_or_default();
        let server_name = self.tls.iter().flat_map(|tls| &tls.server_name).map(|name| format!("{name}{port}"));
        let addresses = self.addresses().into_iter().map(|address| address.to_string());
        [self.host().to_owned()].into_iter().chain(server_name).chain(addresses).collect()
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.addresses.lock().clone()
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    pub fn speaks_http2(&self) -> bool {
        self.speaks_http2.load(Relaxed)
    }

    /// The connection, and whether it speaks HTTP/2. The caller enforces `limit`, which a name's addresses share.
    pub async fn connect(&self, only_http1: bool, limit: Duration) -> io::Result<(Stream, bool)> {
        Ok(match (&self.origin, &self.tls) {
            (Origin::Unix(path), _) => (Stream::Unix(when_there_is_room(|| UnixStream::connect(path)).await?), false),
            (Origin::Https(authority), Some(tls)) => {
                let config = if only_http1 { &tls.http1 } else { &tls.either_version };
                let name = tls.server_name.as_deref().unwrap_or(authority.host());
                let stream = tls::connect(config.clone(), name, self.connect_tcp(limit).await?).await?;
                let is_http2 = stream.negotiated_http2();
                if !only_http1 {
                    self.speaks_http2.store(is_http2, Relaxed);
                }
                (stream, is_http2)
            }
            (Origin::Https(_), None) => return Err(io::Error::other("no certificates to verify the server with")),
            (origin, _) => {
                (Stream::Tcp(self.connect_tcp(limit).await?), matches!(origin, Origin::H2c(_)) && !only_http1)
            }
        })
    }

    async fn connect_tcp(&self, limit: Duration) -> io::Result<TcpStream> {
        if self.addresses.lock().is_empty() || self.aside_until.load(Relaxed) != 0 {
            self.resolve().await?;
        }
        let addresses = self.addresses();
        let mut last_error = io::Error::other("the name has no address");
        for address in &addresses {
            match timeout(limit / addresses.len() as u32, when_there_is_room(|| TcpStream::connect(address))).await {
                Ok(Ok(stream)) => {
                    // Nothing else would end a quiet stream from a machine that has vanished.
                    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                    return stream.set_nodelay(true).map(|()| stream);
                }
                Ok(Err(error)) => last_error = error,
                Err(late) => last_error = late.into(),
            }
            self.addresses.lock().sort_by_key(|known| known == address);
        }
        Err(last_error)
    }

    pub fn has_name(&self) -> bool {
        self.origin
            .authority()
            .is_some_and(|authority| authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_err())
    }

    /// Looks the name up. While that fails, the last addresses stay in use.
    pub async fn resolve(&self) -> io::Result<()> {
        let Some(authority) = self.origin.authority().filter(|_| self.fixed_address.is_none()) else { return Ok(()) };
        let port = authority.port_u16().unwrap_or(if matches!(self.origin, Origin::Https(_)) { 443 } else { 80 });
        let found = lookup_host((authority.host().trim_matches(['[', ']']), port)).await;
        let mut addresses = self.addresses.lock();
        let found: Vec<SocketAddr> = match found {
            Ok(found) => found.collect(),
            Err(error) => return if addresses.is_empty() { Err(error) } else { Ok(()) },
        };
        if addresses.iter().any(|known| !found.contains(known)) {
            self.generation.fetch_add(1, Relaxed);
            addresses.retain(|known| found.contains(known));
        }
        for address in found {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        Ok(())
    }

    pub fn is_available(&self) -> bool {
        let aside_until = self.aside_until.load(Relaxed);
        self.is_healthy.load(Relaxed) && (aside_until == 0 || u128::from(aside_until) < uptime().as_millis())
    }

    /// A server that was set aside gets one request as a trial, and no more until it answers.
    pub fn take_turn(&self) {
        let _ = self.aside_until.fetch_update(Relaxed, Relaxed, |until| (until != 0).then(end_of_set_aside));
    }

    pub fn set_aside(&self, reason: &str) {
        if self.aside_until.swap(end_of_set_aside(), Relaxed) == 0 {
            tracing::warn!("upstream {}: {self} is set aside: {reason}", self.upstream);
        }
    }

    pub fn end_set_aside(&self) {
        if self.aside_until.load(Relaxed) != 0 && self.aside_until.swap(0, Relaxed) != 0 {
            tracing::info!("upstream {}: {self} answers again", self.upstream);
        }
    }

    pub fn set_healthy(&self, verdict: Result<(), String>) {
        match (self.is_healthy.swap(verdict.is_ok(), Relaxed), verdict) {
            (true, Err(reason)) => {
                tracing::warn!("upstream {}: {self} fails its health check: {reason}", self.upstream)
            }
            (false, Ok(())) => tracing::info!("upstream {}: {self} is healthy again", self.upstream),
            _ => {}
        }
    }

    /// It passes its health check, and has answered since it last failed.
    pub fn is_up(&self) -> bool {
        self.is_healthy.load(Relaxed) && self.aside_until.load(Relaxed) == 0
    }
}

fn end_of_set_aside() -> u64 {
    (uptime() + SET_ASIDE).as_millis() as u64
}

/// Running out of descriptors, or a full backlog on a Unix socket, does not mean that the server is down.
async fn when_there_is_room<S, F: Future<Output = io::Result<S>>>(open: impl Fn() -> F) -> io::Result<S> {
    loop {
        match open().await {
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) => {
                OUT_OF_FILES.notify_one();
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
        sleep(RETRY_DELAY).await;
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.fixed_address {
            Some(address) => write!(f, "{} at {}", self.origin, address.ip()),
            None => self.origin.fmt(f),
        }
    }
}
