//! The gateway's end of an HTTP/1 connection to an app.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Empty;
use hyper::body::{Body, Incoming};
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::JoinSet;

use super::MAX_BUFFER;
use super::shared::Shared;
use super::writer::HeadWriter;
use crate::net::fields::Fields;
use crate::net::stream::Stream;
use crate::net::task::AbortOnDrop;
use crate::refusal::Refusal;

/// Dropping it closes the connection, and stops the upload.
pub struct Client<B> {
    sender: SendRequest<B>,
    io: Rc<RefCell<Io>>,
    /// Drives the connection. It ends with what was read past the last reply.
    task: AbortOnDrop<Bytes>,
}

/// What has been read since the last request was sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Received {
    Nothing,
    /// It begins as a status line does.
    Reply,
    Other,
}

struct Io {
    stream: Stream,
    writer: HeadWriter,
    received: Received,
    awaits_reply: bool,
    /// The task whose failed write waits for the reply to be read.
    held_back: Option<Waker>,
}

impl<B: Body<Data = Bytes, Error = Refusal> + 'static> Client<B> {
    pub async fn handshake(stream: Stream, max_fields: usize) -> hyper::Result<Self> {
        let io = Rc::new(RefCell::new(Io::new(stream)));
        let (sender, mut connection) = builder(max_fields).handshake(TokioIo::new(Shared(io.clone()))).await?;
        let task = AbortOnDrop::spawn(async move {
            // An error reaches the caller through the reply or its body.
            let _ = (&mut connection).await;
            connection.into_parts().read_buf
        });
        Ok(Self { sender, io, task })
    }

    pub fn send(
        &mut self,
        request: Request<B>,
        added: &Fields,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<B>>>> + use<B> {
        self.io.borrow_mut().begin_request(added);
        self.sender.try_send_request(request)
    }

    pub fn received(&self) -> Received {
        self.io.borrow().received
    }

    /// For when the reply has been read. Ready once the request is written whole, or never will be.
    pub fn poll_request_sent(&mut self, cx: &mut Context) -> Poll<()> {
        let mut io = self.io.borrow_mut();
        io.awaits_reply = false;
        io.held_back.take().into_iter().for_each(Waker::wake);
        self.sender.poll_ready(cx).map(drop)
    }

    /// Whether the connection can take a request, as far as the runtime knows.
    pub fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    /// The same, but asks the kernel too. On an idle connection, even bytes to read can only announce a close.
    pub fn is_open(&self) -> bool {
        let peek = || SockRef::from(&self.io.borrow().stream.as_fd()).peek(&mut [MaybeUninit::uninit()]);
        self.is_ready() && peek().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    /// After a 101: the socket, and what was read past the reply's head.
    pub async fn into_upgraded(mut self) -> Option<(Stream, Bytes)> {
        let early = (&mut self.task.0).await.ok()?;
        Some((Rc::into_inner(self.io)?.into_inner().stream, early))
    }
}

/// Sends one request from any runtime, and closes the connection after the reply's head.
pub async fn send_once(
    stream: Stream,
    request: Request<Empty<Bytes>>,
    added: &Fields,
    max_fields: usize,
) -> hyper::Result<Response<()>> {
    let mut io = Io::new(stream);
    io.begin_request(added);
    let (mut sender, connection) = builder(max_fields).handshake(TokioIo::new(io)).await?;
    let mut task = JoinSet::new();
    task.spawn(connection);
    Ok(sender.send_request(request).await?.map(drop))
}

fn builder(max_fields: usize) -> Builder {
    let mut builder = Builder::new();
    builder
        .writev(true)
        .preserve_header_case(true)
        .title_case_headers(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .max_buf_size(MAX_BUFFER)
        .max_headers(max_fields);
    builder
}

impl Io {
    fn new(stream: Stream) -> Self {
        Self {
            stream,
            writer: HeadWriter::default(),
            received: Received::Nothing,
            awaits_reply: false,
            held_back: None,
        }
    }

    fn begin_request(&mut self, added: &Fields) {
        self.writer.expect_head(added);
        (self.received, self.awaits_reply) = (Received::Nothing, true);
    }

    /// An app may answer and hang up without reading the upload. hyper would give up at the failed write, so
    /// that write waits instead, and the read side brings either the reply or the error.
    fn hold_back_hang_up<T>(&mut self, cx: &Context, written: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let is_hang_up = |error: &io::Error| matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
        if self.awaits_reply && matches!(&written, Poll::Ready(Err(error)) if is_hang_up(error)) {
            self.held_back = Some(cx.waker().clone());
            return Poll::Pending;
        }
        written
    }
}

impl AsyncRead for Io {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer));
        let bytes = &buffer.filled()[start..];
        let has_bytes = !bytes.is_empty();
        if has_bytes && self.received == Received::Nothing {
            let is_reply = bytes.starts_with(b"HTTP/") || b"HTTP/".starts_with(bytes);
            self.received = if is_reply { Received::Reply } else { Received::Other };
        }
        // Nothing more will come, so no write need wait for it.
        self.awaits_reply &= has_bytes;
        Poll::Ready(read)
    }
}

impl AsyncWrite for Io {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        let io = self.get_mut();
        let written = io.writer.poll_write(&mut io.stream, cx, slices);
        io.hold_back_hang_up(cx, written)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let io = self.get_mut();
        let flushed = io.writer.poll_flush(&mut io.stream, cx);
        io.hold_back_hang_up(cx, flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
