//! An HTTP/2 app and an HTTP/2 client that do as a test says, and raw frames.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, Response};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};

use super::scripted::PUBLIC;
use crate::harness::*;

/// With an empty SETTINGS frame.
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

pub struct H2App {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
    _runtime: Runtime,
}

/// A request as the app got it.
pub struct Call {
    pub request: http::Request<RecvStream>,
    pub respond: SendResponse<Bytes>,
    /// Counts from zero.
    pub connection: usize,
}

pub struct H2Client {
    sender: SendRequest<Bytes>,
    runtime: Runtime,
}

impl H2App {
    pub fn start<F: Future + Send + 'static>(
        max_streams: u32,
        handle: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F::Output: Send,
    {
        let (runtime, connections, handle) = (runtime(), Arc::new(AtomicUsize::new(0)), Arc::new(handle));
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, count) = (listener.local_addr().unwrap(), connections.clone());
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (connection, handle) = (count.fetch_add(1, SeqCst), handle.clone());
                stream.set_nodelay(true).unwrap();
                tokio::spawn(async move {
                    let handshake = h2::server::Builder::new().max_concurrent_streams(max_streams).handshake(stream);
                    let Ok(mut streams) = handshake.await else { return };
                    while let Some(Ok((request, respond))) = streams.accept().await {
                        tokio::spawn(handle(Call { request, respond, connection }));
                    }
                });
            }
        });
        Self { address, connections, _runtime: runtime }
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }

    /// A gateway with one worker and one public route. `settings` go under the upstream.
    pub fn behind_gateway(&self, settings: &str, limits: &str) -> Gateway {
        let upstream = format!("{{servers: 'h2c://{}', {settings}}}", self.address);
        Gateway::start(&format!("workers: 1\nupstreams: {{app: {upstream}}}\nlimits: {{{limits}}}\n{PUBLIC}"))
    }
}

impl Call {
    pub fn path(&self) -> &str {
        self.request.uri().path()
    }

    pub fn answer(&mut self, text: impl ToString) {
        self.begin("text/plain").send_data(text.to_string().into(), true).unwrap();
    }

    /// Sends the head of a 200.
    pub fn begin(&mut self, content_type: &str) -> SendStream<Bytes> {
        let head = Response::builder().header("content-type", content_type).body(()).unwrap();
        self.respond.send_response(head, false).unwrap()
    }
}

impl H2Client {
    pub fn connect(address: SocketAddr) -> Self {
        let runtime = runtime();
        let sender = runtime.block_on(async {
            let stream = TcpStream::connect(address).await.unwrap();
            stream.set_nodelay(true).unwrap();
            let handshake = h2::client::Builder::new().initial_connection_window_size(1 << 20).handshake(stream);
            let (sender, connection) = handshake.await.unwrap();
            tokio::spawn(connection);
            sender
        });
        Self { sender, runtime }
    }

    /// Sends a head. With `has_body`, the caller sends the rest.
    pub fn send(
        &self,
        method: &str,
        target: &str,
        fields: &[(&str, &str)],
        has_body: bool,
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let request = http::Request::builder().method(method).uri(format!("http://a{target}"));
        let request = fields.iter().fold(request, |request, (name, value)| request.header(*name, value.as_bytes()));
        self.sender.clone().send_request(request.body(()).unwrap(), !has_body).unwrap()
    }

    /// The reply's head, with its body still to read.
    #[track_caller]
    pub fn open(&self, method: &str, target: &str, fields: &[(&str, &str)]) -> Response<RecvStream> {
        self.wait(self.send(method, target, fields, false).0).unwrap()
    }

    #[track_caller]
    pub fn text(&self, reply: Response<RecvStream>) -> String {
        String::from_utf8(self.wait(read_body(&mut reply.into_body())).unwrap().0).unwrap()
    }

    #[track_caller]
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, future).await }).expect("nothing came")
    }
}

/// The data and the trailers.
pub async fn read_body(stream: &mut RecvStream) -> Result<(Vec<u8>, HeaderMap), h2::Error> {
    let mut body = Vec::new();
    while let Some(data) = stream.data().await.transpose()? {
        stream.flow_control().release_capacity(data.len())?;
        body.extend_from_slice(&data);
    }
    Ok((body, stream.trailers().await?.unwrap_or_default()))
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// HEADERS for `GET http://a/slow`.
pub fn get_slow(stream: u32) -> Vec<u8> {
    frame(1, 5, stream, b"\x82\x86\x04\x05/slow\x01\x01a")
}

/// A frame's type, flags and payload.
pub fn read_frame(from: &mut impl Read) -> io::Result<(u8, u8, Vec<u8>)> {
    let mut head = [0; 9];
    from.read_exact(&mut head)?;
    let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
    from.read_exact(&mut payload)?;
    Ok((head[3], head[4], payload))
}

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}
