//! Accepts connections, and hands each to a worker.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpListener;

use super::connection::{ListenerConfig, NewConnection};
use super::setup::Setup;
use super::tls::Tls;
use super::worker::Workers;
use crate::config::Report;
use crate::gateway::ListenerMode;
use crate::net::rate_limited_log::RateLimitedLog;
use crate::proxy::Upstream;

const BACKLOG: i32 = 4096;

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    config: Arc<ListenerConfig>,
}

pub fn bind_all(setup: &Setup) -> Result<Vec<Listener>, Report> {
    let written = &setup.config.listen;
    let sockets = written.iter().map(|listener| bind(listener.address.0)).collect::<Result<Vec<_>, _>>()?;
    let tls_port = sockets
        .iter()
        .zip(written.iter())
        .find(|(_, listener)| listener.tls.is_some())
        .map(|((_, address), _)| address.port());
    let mut listeners = Vec::new();
    for (((socket, address), written), certificates) in sockets.into_iter().zip(written.iter()).zip(&setup.certificates)
    {
        let failed = |error: &dyn fmt::Display| Report::sentence(format!("cannot listen on {address}: {error}"));
        let config = ListenerConfig {
            mode: ListenerMode {
                mode: written.mode,
                request_from: written.request_from.unwrap_or_default(),
                redirect_to: written.redirect_https.then_some(tls_port.unwrap_or(443)),
            },
            proxy_protocol: written.proxy_protocol,
            tls: certificates.clone().map(Tls::new).transpose().map_err(|error| failed(&error))?,
            configured: written.address.0,
        };
        listeners.push(Listener { socket, address, config: Arc::new(config) });
    }
    Ok(listeners)
}

/// The listening socket, and the address that it got.
pub fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Report> {
    let open = || -> io::Result<_> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        // Connections inherit this. It is how a WebSocket whose peer has vanished comes to an end.
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        let listener = TcpListener::from_std(socket.into())?;
        listener.local_addr().map(|address| (listener, address))
    };
    open().map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is in use; stop the program that has it, or choose another".to_owned(),
            ErrorKind::PermissionDenied => "this user may not take that port".to_owned(),
            ErrorKind::AddrNotAvailable => "this machine has no such address".to_owned(),
            _ => error.to_string(),
        };
        Report::sentence(format!("cannot listen on {address}: {cause}"))
    })
}

/// Accepts until `stop`, and then closes the listeners.
pub async fn until(stop: impl Future<Output = ()>, listeners: Vec<Listener>, workers: &Workers) {
    tokio::select! {
        () = stop => {}
        _ = free_descriptors_for_upstreams(workers) => {}
        _ = join_all(listeners.iter().map(|listener| listener.accept(workers))) => {}
    }
    // Closing would reset the connections that the kernel has already taken.
    for Listener { socket, config, .. } in listeners {
        let Ok(socket) = socket.into_std() else { continue };
        for (stream, peer) in std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize) {
            workers.assign(NewConnection { stream, peer: peer.ip(), config: config.clone() });
        }
    }
}

async fn free_descriptors_for_upstreams(workers: &Workers) {
    loop {
        Upstream::out_of_files().await;
        make_room(workers, "cannot connect to an app: too many open files").await;
    }
}

async fn make_room(workers: &Workers, problem: &str) {
    static WARNING: RateLimitedLog = RateLimitedLog::new();
    WARNING.warn(format_args!("{problem}; closing idle connections"));
    workers.free_descriptors();
    tokio::time::sleep(Duration::from_millis(20)).await;
}

impl Listener {
    pub fn config(&self) -> Arc<ListenerConfig> {
        self.config.clone()
    }

    async fn accept(&self, workers: &Workers) {
        loop {
            match self.socket.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer.ip()))) {
                Ok((stream, peer)) => workers.assign(NewConnection { stream, peer, config: self.config() }),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                // Most likely the process has run out of file descriptors.
                Err(error) => make_room(workers, &format!("cannot accept on {}: {error}", self.address)).await,
            }
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}", if self.config.tls.is_some() { "https" } else { "http" }, self.address)
    }
}
