//! The socket under a client's connection, which tells [`Activity`] what the bytes show.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;
use super::head;
use crate::net::batched::Batched;
use crate::net::lines::Lines;
use crate::net::spliced;
use crate::net::stream::Stream;
use crate::proxy::UploadState;

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

pub struct ClientSocket {
    pub stream: Batched,
    /// Read from the stream, and not yet passed on.
    pub ahead: Bytes,
    activity: Rc<Activity>,
    /// Absent for HTTP/2.
    heads: Option<Rc<Heads>>,
}

/// What passes between the socket and the requests of an HTTP/1 connection, around hyper.
#[derive(Default)]
pub struct Heads {
    /// The bytes that arrived while a head was awaited.
    pub incoming: RefCell<Vec<u8>>,
    /// For the next head that hyper writes.
    pub outgoing: Cell<Option<Lines>>,
}

impl ClientSocket {
    pub fn new(stream: Stream, ahead: Bytes, activity: Rc<Activity>, heads: Option<Rc<Heads>>) -> Self {
        Self { stream: Batched::new(stream), ahead, activity, heads }
    }

    /// Notes the bytes of `buffer` from `start` on, when they belong to a head.
    fn watch_head(&mut self, buffer: &mut ReadBuf, start: usize) {
        let activity = &self.activity;
        let is_between_requests = !activity.has_requests() && activity.upload.get() == UploadState::Done;
        let Some(heads) = self.heads.as_ref().filter(|_| is_between_requests && buffer.filled().len() > start) else {
            return;
        };
        let mut head = heads.incoming.borrow_mut();
        if !activity.awaits_head.replace(true) {
            activity.progress();
        }
        if head.is_empty()
            && let Some(mut mended) = head::mend_target(&buffer.filled()[start..])
        {
            mended.extend_from_slice(&self.ahead);
            self.ahead = mended.into();
            buffer.set_filled(start);
            pass_on(&mut self.ahead, buffer);
        }
        head.extend_from_slice(&buffer.filled()[start..]);
    }

    /// Fails once a client that awaits an answer has left. One that sends more is taken to stay.
    fn check_presence(&mut self, cx: &mut Context) -> io::Result<()> {
        if self.heads.is_none() || self.activity.upload.get() != UploadState::Done || !self.ahead.is_empty() {
            return Ok(());
        }
        let mut space = [MaybeUninit::uninit(); 2048];
        let mut early = ReadBuf::uninit(&mut space);
        match (Pin::new(&mut self.stream).poll_read(cx, &mut early)?, early.filled()) {
            (Poll::Pending, _) => {}
            (_, []) => return Err(ErrorKind::UnexpectedEof.into()),
            (_, bytes) => self.ahead = Bytes::copy_from_slice(bytes),
        }
        Ok(())
    }

    /// hyper answers a head that it cannot parse with a bare status. That is held back, so that the
    /// connection can send a refusal that names the cause.
    fn is_hypers_own(&self) -> bool {
        self.heads.is_some() && !self.activity.owes_bytes.get()
    }
}

fn pass_on(ahead: &mut Bytes, buffer: &mut ReadBuf) {
    let count = ahead.len().min(buffer.remaining());
    buffer.put_slice(&ahead[..count]);
    ahead.advance(count);
    if ahead.is_empty() {
        *ahead = Bytes::new();
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        if self.ahead.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        } else {
            pass_on(&mut self.ahead, buffer);
        }
        // An upload that moves is not taken for a stalled one. A trickle is.
        if buffer.filled().len() - start >= 1024 && self.activity.has_requests() {
            self.activity.progress();
        }
        self.watch_head(buffer, start);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        if self.is_hypers_own() {
            return Poll::Ready(Ok(spliced::length(slices)));
        }
        let Self { stream, heads, .. } = &mut *self;
        if let Some(heads) = heads
            && let Some(lines) = heads.outgoing.take()
        {
            if !slices.first().is_some_and(|head| head.starts_with(CONTINUE)) {
                return Poll::Ready(stream.spliced().write_head(slices, &lines));
            }
            // The lines are for the head behind this one.
            heads.outgoing.set(Some(lines));
            return Poll::Ready(stream.spliced().write_head(&[IoSlice::new(CONTINUE)], &Lines::default()));
        }
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))?;
        // A slow reader takes a while over the last of an answer, and is not idle meanwhile.
        if written < spliced::length(slices) {
            self.activity.progress();
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        match self.activity.has_requests() {
            // hyper flushes whenever it is polled.
            true => self.check_presence(cx)?,
            false => self.activity.owes_bytes.set(flushed.is_pending()),
        }
        flushed
    }

    /// An HTTP/1 connection closes its own socket, since there may be a refusal still to send.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if self.heads.is_some() { Poll::Ready(Ok(())) } else { Pin::new(&mut self.stream).poll_shutdown(cx) }
    }
}
