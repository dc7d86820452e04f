//! The gateway's end of an HTTP/1 connection from a client.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, header};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::{Builder, Connection};
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::MAX_BUFFER;
use super::reader::{MALFORMED, Part, RequestReader, TOO_LONG};
use super::shared::Shared;
use super::writer::{self, HeadWriter};
use crate::config::Limits;
use crate::net::fields::Fields;
use crate::refusal::Refusal;

/// How much of a pipelined request is read in order to notice a close behind it.
const READ_AHEAD: usize = 2048;

pub struct Server<S> {
    io: Rc<RefCell<Io<S>>>,
    head_size: usize,
    head_fields: usize,
}

/// The state of a request's body when the response begins.
pub enum RequestBody {
    Read,
    /// The response must not say `Connection: close`, or clients stop sending.
    StillWanted,
    /// The rest may never be read, so the response is the last one, and says so.
    Unwanted,
}

pub struct Io<S> {
    stream: S,
    reader: RequestReader,
    writer: HeadWriter,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Server<S> {
    pub fn new(stream: S, limits: &Limits) -> Self {
        let (head_size, head_fields) = (limits.head_size.bytes(), limits.request_fields());
        let io = Io { stream, reader: RequestReader::new(head_size), writer: HeadWriter::default() };
        Self { io: Rc::new(RefCell::new(io)), head_size, head_fields }
    }

    /// The service must call [`Self::begin_request`] before it returns, and [`Self::begin_response`] with its response.
    pub fn serve<T, B>(&self, service: T) -> Connection<TokioIo<Shared<Io<S>>>, T>
    where
        T: Service<Request<Incoming>, Response = Response<B>, Error = Infallible>,
        B: Body<Error = Refusal> + 'static,
    {
        Builder::new()
            .writev(true)
            // `poll_closed` looks out for a client that leaves.
            .half_close(true)
            .preserve_header_case(true)
            .title_case_headers(true)
            .allow_multiple_spaces_in_request_line_delimiters(true)
            .max_header_size(self.head_size)
            .max_headers(self.head_fields)
            .max_buf_size(MAX_BUFFER.max(self.head_size))
            .header_read_timeout(None)
            .serve_connection(TokioIo::new(Shared(self.io.clone())), service)
    }

    /// Notes how the body is framed. Fails if that is ambiguous (RFC 9112, section 6.1).
    pub fn begin_request(&self, body: &Incoming) -> Result<(), Refusal> {
        let Io { reader, writer, .. } = &mut *self.io.borrow_mut();
        let (head, length) = (std::mem::take(&mut reader.head), body.size_hint().exact());
        let is_unchecked = matches!(reader.next, Part::Chunks { .. });
        reader.next =
            length.map_or(Part::Chunks { last_four: 0, is_answered: false }, |remaining| Part::Body { remaining });
        // It may be `100 Continue`.
        writer.expect_head(&Fields::default());
        if is_unchecked {
            return Err(Refusal::BadRequest("the previous request had trailers that it did not announce"));
        }
        if length.is_none() && head.has_content_length {
            return Err(Refusal::BadRequest("the request has both Content-Length and Transfer-Encoding"));
        }
        Ok(())
    }

    /// Adds `fields` to the response.
    pub fn begin_response<B>(&self, response: &mut Response<B>, fields: &Fields, body: RequestBody) {
        let Io { reader, writer, .. } = &mut *self.io.borrow_mut();
        writer.expect_head(fields);
        match (body, &mut reader.next) {
            (RequestBody::Read, next) => *next = Part::Body { remaining: 0 },
            (RequestBody::StillWanted, Part::Chunks { is_answered, .. }) => *is_answered = true,
            (RequestBody::StillWanted, _) => {}
            (RequestBody::Unwanted, _) => {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
        }
    }

    /// A chunked body that outlasts its response may have ended. Nothing is read until [`Self::resume`].
    pub fn is_paused(&self) -> bool {
        self.io.borrow().reader.is_paused
    }

    /// The caller must poll the connection again.
    pub fn resume(&self, has_body_ended: bool) {
        let reader = &mut self.io.borrow_mut().reader;
        reader.is_paused = false;
        reader.next =
            if has_body_ended { Part::Body { remaining: 0 } } else { Part::Chunks { last_four: 0, is_answered: true } };
    }

    /// Whether the request that could not be read began with `HEAD`.
    pub fn is_head_method(&self) -> bool {
        self.io.borrow().reader.head.is_head_method
    }

    pub fn is_mid_head(&self) -> bool {
        self.io.borrow().reader.is_mid_head()
    }

    /// Ready once the client has closed its side. Only for the time between a request's end and its response's.
    pub fn poll_closed(&self, cx: &mut Context) -> Poll<()> {
        let Io { stream, reader, .. } = &mut *self.io.borrow_mut();
        while reader.buffer.len() < READ_AHEAD {
            let mut space = [MaybeUninit::uninit(); READ_AHEAD];
            let mut read = ReadBuf::uninit(&mut space);
            if ready!(Pin::new(&mut *stream).poll_read(cx, &mut read)).is_err() || read.filled().is_empty() {
                return Poll::Ready(());
            }
            reader.buffer.extend_from_slice(read.filled());
        }
        Poll::Pending
    }

    /// The refusal that the client is owed, if the connection ended on a head that could not be read.
    pub fn refusal(&self, outcome: &hyper::Result<()>) -> Option<Refusal> {
        let reader = &self.io.borrow().reader;
        match outcome {
            Err(error) if error.is_parse_too_large() && reader.head.fields > self.head_fields => {
                Some(Refusal::HeadTooLarge { limit: "head_fields" })
            }
            Err(error) if error.is_parse_too_large() => Some(TOO_LONG),
            Err(error) if error.is_parse() => Some(MALFORMED),
            _ => reader.refusal.clone(),
        }
    }

    /// The stream, and what was read past the last request. `None` while hyper's connection exists.
    pub fn into_stream(self) -> Option<(S, Bytes)> {
        let Io { stream, reader, .. } = Rc::into_inner(self.io)?.into_inner();
        Some((stream, reader.buffer.freeze()))
    }
}

/// A response for a connection that hyper does not serve, or no longer serves.
pub fn encode_last_response<B>(response: &Response<B>, body: &[u8], is_head_method: bool) -> Vec<u8> {
    let mut bytes = format!("HTTP/1.1 {}\r\n", response.status()).into_bytes();
    for (name, value) in response.headers() {
        let mut previous = b'-';
        bytes.extend(
            name.as_str().bytes().map(|byte| {
                if std::mem::replace(&mut previous, byte) == b'-' { byte.to_ascii_uppercase() } else { byte }
            }),
        );
        bytes.extend([b": ", value.as_bytes(), b"\r\n"].concat());
    }
    bytes.extend(format!("Content-Length: {}\r\nConnection: close\r\n\r\n", body.len()).bytes());
    if !is_head_method {
        bytes.extend(body);
    }
    bytes
}

impl<S: AsyncRead + Unpin> AsyncRead for Io<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let Self { stream, reader, .. } = self.get_mut();
        reader.poll_read(stream, cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Io<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        let Self { stream, reader, writer } = self.get_mut();
        // The service has not seen this head, so this is hyper's own bare 400. A refusal takes its place.
        if matches!(reader.next, Part::Unknown) {
            return Poll::Ready(Ok(writer::length(slices)));
        }
        writer.poll_write(stream, cx, slices)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let Self { stream, writer, .. } = self.get_mut();
        writer.poll_flush(stream, cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
