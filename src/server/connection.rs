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
use super::session::{CurrentSnapshot, Session};
use super::socket::ClientSocket;
use super::tls::Tls;
use super::{http1, http2};
use crate::gateway::ListenerMode;
use crate::net::proxy_protocol;
use crate::net::rewind::Rewind;
use crate::net::stream::Stream;
use crate::proxy::Peer;
use crate::refusal::Refusal;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// A listener's settings.
pub struct ListenerConfig {
    pub mode: ListenerMode,
    pub proxy_protocol: bool,
    pub tls: Option<Tls>,
    /// The address as the configuration has it.
    pub configured: SocketAddr,
}

pub struct NewConnection {
    pub stream: std::net::TcpStream,
    pub peer: IpAddr,
    pub config: Arc<ListenerConfig>,
}

pub async fn serve(new_connection: NewConnection, activity: Rc<Activity>, current: Rc<CurrentSnapshot>) {
    let mode = new_connection.config.mode;
    let limit = current.snapshot().limits.head_timeout.0;
    // Boxed, so that an idle connection does not carry the state of its handshake.
    let Ok(Ok((stream, ahead, peer))) = Box::pin(timeout(limit, open(new_connection, &current))).await else { return };
    let is_http2 = stream.negotiated_http2() || ahead.starts_with(HTTP2_PREFACE);
    let socket = ClientSocket::new(Rewind::new(ahead, stream), activity.clone());
    let session = Rc::new(Session { current, activity, peer, mode, pinned: Rc::default() });
    if is_http2 {
        Box::pin(http2::serve(socket, session)).await;
    } else {
        Box::pin(http1::serve(socket, session)).await;
    }
}

/// Takes the PROXY header and the TLS handshake, or enough plain bytes to tell the HTTP version.
async fn open(
    NewConnection { stream, mut peer, config }: NewConnection,
    current: &CurrentSnapshot,
) -> io::Result<(Stream, Bytes, Peer)> {
    stream.set_nonblocking(true)?;
    stream.set_nodelay(true)?;
    let mut stream = TcpStream::from_std(stream)?;
    if config.proxy_protocol {
        peer = proxy_protocol::accept(&mut stream, peer, &current.snapshot().trusted_proxies).await?;
    }
    if let Some(tls) = &config.tls {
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

/// Refuses a connection for which there is no room. That is not worth a TLS handshake.
pub fn reject(NewConnection { stream, peer, config }: NewConnection, current: &CurrentSnapshot) {
    match config.tls {
        None => refuse(stream, peer, Refusal::TooManyConnections, current),
        Some(_) => drop(current.snapshot().refuse_unread(Refusal::TooManyConnections, &Peer::new(peer, true))),
    }
}

/// Answers in plain HTTP/1 and closes, without waiting for anything.
fn refuse(mut stream: std::net::TcpStream, peer: IpAddr, refusal: Refusal, current: &CurrentSnapshot) {
    let response = current.snapshot().refuse_unread(refusal, &Peer::new(peer, false));
    if stream.set_nonblocking(true).is_ok() {
        // Closing with unread bytes would reset the connection, and the refusal with it.
        let mut request = [0; 16 << 10];
        let _ = stream.read(&mut request);
        let _ = stream.write(&http1::encode_refusal(&response, request.starts_with(b"HEAD ")));
    }
}
