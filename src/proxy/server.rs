//! One server of an upstream: where it is, whether it is well, and how to connect to it.

use std::io;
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

use crate::clock::uptime;
use crate::config::{Origin, Pem};
use crate::net::stream::Stream;
use crate::net::tls;

/// How long a server that failed is passed over before it gets another request.
const SET_ASIDE: Duration = Duration::from_secs(5);
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Signalled while a connection to an app waits for a file descriptor.
pub static OUT_OF_FILES: Notify = Notify::const_new();

pub struct Server {
    /// Never reused. Workers pool connections under it.
    pub id: u64,
    pub origin: Origin,
    /// Counts changes of address. A connection from before the last one is not used again.
    pub generation: AtomicU64,
    pub upstream: String,
    tls: Option<Tls>,
    /// Those that last failed come last.
    addresses: Mutex<Vec<SocketAddr>>,
    /// In milliseconds of uptime, or zero.
    aside_until: AtomicU64,
    is_healthy: AtomicBool,
}

#[derive(Clone)]
pub struct Tls {
    either_version: Arc<ClientConfig>,
    http1: Arc<ClientConfig>,
    ca: Option<Vec<CertificateDer<'static>>>,
}

impl Tls {
    pub fn new(ca: Option<&Pem>) -> Result<Self, String> {
        Ok(Self {
            either_version: tls::client_config(ca, &[b"h2", b"http/1.1"])?,
            http1: tls::client_config(ca, &[b"http/1.1"])?,
            ca: ca.map(tls::read_certificates).transpose()?,
        })
    }
}

impl Server {
    pub fn new(upstream: &str, origin: Origin, tls: Option<Tls>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            origin,
            generation: 0.into(),
            upstream: upstream.to_owned(),
            tls,
            addresses: Mutex::default(),
            aside_until: 0.into(),
            is_healthy: true.into(),
        }
    }

    pub fn is(&self, origin: &Origin, tls: Option<&Tls>) -> bool {
        self.origin == *origin && self.tls.as_ref().map(|own| &own.ca) == tls.map(|other| &other.ca)
    }

    pub fn authority(&self) -> Option<&Authority> {
        match &self.origin {
            Origin::Http(authority) | Origin::Https(authority) | Origin::H2c(authority) => Some(authority),
            Origin::Unix(_) => None,
        }
    }

    /// The `Host` for a request that has none.
    pub fn host(&self) -> &str {
        self.authority().map_or("localhost", Authority::as_str)
    }

    /// The connection, and whether it speaks HTTP/2. A WebSocket needs `only_http1`.
    pub async fn connect(&self, only_http1: bool, patience: Duration) -> io::Result<(Stream, bool)> {
        let connecting = async {
            Ok(match (&self.origin, &self.tls) {
                (Origin::Unix(path), _) => (Stream::Unix(with_descriptor(|| UnixStream::connect(path)).await?), false),
                (Origin::Https(authority), Some(tls)) => {
                    let config = if only_http1 { &tls.http1 } else { &tls.either_version };
                    let stream =
                        tls::connect(config.clone(), authority.host(), self.connect_tcp(patience).await?).await?;
                    let is_http2 = stream.negotiated_http2();
                    (stream, is_http2)
                }
                (Origin::Https(_), None) => return Err(io::Error::other("no certificates to verify the server with")),
                (origin, _) => {
                    (Stream::Tcp(self.connect_tcp(patience).await?), matches!(origin, Origin::H2c(_)) && !only_http1)
                }
            })
        };
        timeout(patience, connecting).await?
    }

    async fn connect_tcp(&self, patience: Duration) -> io::Result<TcpStream> {
        if self.addresses.lock().is_empty() || self.aside_until.load(Relaxed) != 0 {
            self.resolve().await?;
        }
        let addresses = self.addresses.lock().clone();
        let mut last_error = io::Error::other("the name has no address");
        for address in &addresses {
            match timeout(patience / addresses.len() as u32, with_descriptor(|| TcpStream::connect(address))).await {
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
        self.authority().is_some_and(|authority| authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_err())
    }

    /// Looks the name up. While that fails, the last addresses stay in use.
    pub async fn resolve(&self) -> io::Result<()> {
        let Some(authority) = self.authority() else { return Ok(()) };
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
        let new: Vec<_> = found.into_iter().filter(|address| !addresses.contains(address)).collect();
        addresses.extend(new);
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
            tracing::warn!("upstream {}: {} is set aside: {reason}", self.upstream, self.origin);
        }
    }

    pub fn has_answered(&self) {
        if self.aside_until.load(Relaxed) != 0 && self.aside_until.swap(0, Relaxed) != 0 {
            tracing::info!("upstream {}: {} answers again", self.upstream, self.origin);
        }
    }

    pub fn set_healthy(&self, verdict: Result<(), String>) {
        match (self.is_healthy.swap(verdict.is_ok(), Relaxed), verdict) {
            (true, Err(reason)) => {
                tracing::warn!("upstream {}: {} fails its health check: {reason}", self.upstream, self.origin)
            }
            (false, Ok(())) => tracing::info!("upstream {}: {} is healthy again", self.upstream, self.origin),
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

/// Running out of descriptors is no fault of the server's, so this asks for room and tries again.
async fn with_descriptor<S, F: Future<Output = io::Result<S>>>(open: impl Fn() -> F) -> io::Result<S> {
    loop {
        match open().await {
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) => {
                OUT_OF_FILES.notify_one();
                sleep(Duration::from_millis(20)).await;
            }
            outcome => return outcome,
        }
    }
}
