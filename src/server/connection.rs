//! One client connection, from its first byte to the choice of protocol.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::activity::Activity;
use super::session::{Current, Session};
use super::tls::Tls;
use super::{http1, http2};
use crate::gateway::Entrance;
use crate::net::proxy_protocol;
use crate::net::rate_limited_log::Occasional;
use crate::net::stream::Stream;
use crate::proxy::Peer;
use crate::refusal::Refusal;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// A listener's settings.
pub struct Door {
    pub entrance: Entrance,
    pub proxy_protocol: bool,
    pub tls: Option<Tls>,
    /// The address as the configuration has it.
    pub configured: SocketAddr,
}

pub struct Arrival {
    pub stream: std::net::TcpStream,
    pub peer: IpAddr,
    pub door: Arc<Door>,
}

pub async fn serve(arrival: Arrival, activity: Rc<Activity>, current: Rc<Current>) {
    let entrance = arrival.door.entrance;
    let patience = current.snapshot().limits.head_timeout.0;
    // Boxed, so that an idle connection does not carry the state of its handshake.
    let Ok(Ok((stream, ahead, peer))) = Box::pin(timeout(patience, open(arrival, &current))).await else { return };
    let session = Rc::new(Session { current, activity, peer, entrance });
    if stream.negotiated_http2() || ahead.starts_with(HTTP2_PREFACE) {
        Box::pin(http2::serve(stream, ahead, session)).await;
    } else {
        Box::pin(http1::serve(stream, ahead, session)).await;
    }
}

/// Takes the PROXY header and the TLS handshake, or enough plain bytes to tell the HTTP version.
async fn open(Arrival { stream, mut peer, door }: Arrival, current: &Current) -> io::Result<(Stream, Bytes, Peer)> {
    stream.set_nonblocking(true)?;
    stream.set_nodelay(true)?;
    let mut stream = TcpStream::from_std(stream)?;
    if door.proxy_protocol {
        peer = proxied_client(&mut stream, peer, current).await?;
    }
    if let Some(tls) = &door.tls {
        let mut first = [0];
        stream.peek(&mut first).await?;
        // A handshake begins with a control character, and a request with its method.
        if first[0].is_ascii_uppercase() {
            let refusal = Refusal::BadRequest("this port takes HTTPS, and the request is plain HTTP");
            refuse(stream.into_std()?, peer, refusal, current);
            return Err(ErrorKind::InvalidData.into());
        }
        let stream = TlsAcceptor::from(tls.config.clone()).accept(stream).await?;
        return Ok((Stream::Tls(Box::new(stream.into())), Bytes::new(), Peer::new(peer, true)));
    }
    stream.readable().await?;
    let mut ahead = Vec::with_capacity(8 << 10);
    while ahead.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&ahead) {
        if stream.read_buf(&mut ahead).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    Ok((Stream::Tcp(stream), ahead.into(), Peer::new(peer, false)))
}

/// The client that a load balancer's PROXY header names. There is no way to answer a bad one, so it is logged.
async fn proxied_client(stream: &mut TcpStream, peer: IpAddr, current: &Current) -> io::Result<IpAddr> {
    static UNTRUSTED: Occasional = Occasional::new();
    static MALFORMED: Occasional = Occasional::new();
    if !current.snapshot().trusted_proxies.iter().any(|network| network.contains(&peer.to_canonical())) {
        UNTRUSTED
            .warn(format_args!("{peer} is not in `trusted_proxies`, so a `proxy_protocol` listener turned it away"));
        return Err(ErrorKind::PermissionDenied.into());
    }
    let source = proxy_protocol::read_source(stream).await.inspect_err(|error| {
        if error.kind() == ErrorKind::InvalidData {
            MALFORMED.warn(format_args!("{peer} sent no valid PROXY header to a `proxy_protocol` listener"));
        }
    });
    Ok(source?.unwrap_or(peer))
}

/// Refuses a connection for which there is no room. That is not worth a TLS handshake.
pub fn turn_away(Arrival { stream, peer, door }: Arrival, current: &Current) {
    match door.tls {
        None => refuse(stream, peer, Refusal::TooManyConnections, current),
        Some(_) => drop(current.snapshot().refuse_unread(Refusal::TooManyConnections, &Peer::new(peer, true))),
    }
}

/// Answers in plain HTTP/1 and closes, without waiting for anything.
fn refuse(mut stream: std::net::TcpStream, peer: IpAddr, refusal: Refusal, current: &Current) {
    let response = current.snapshot().refuse_unread(refusal, &Peer::new(peer, false));
    if stream.set_nonblocking(true).is_ok() {
        // Closing with unread bytes would reset the connection, and the refusal with it.
        let _ = stream.read(&mut [0; 16 << 10]);
        let _ = stream.write(&http1::last_words(&response));
    }
}
