//! The socket under an HTTP/1 connection to the app.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::batched::Batched;
use crate::net::lines::Lines;

pub struct AppSocket {
    pub stream: Batched,
    pub orders: Rc<Orders>,
}

/// The way to reach a socket once hyper owns it.
#[derive(Default)]
pub struct Orders {
    /// Makes the next read ask the kernel whether the app has hung up. The runtime may not know yet.
    pub probe: Cell<bool>,
    /// The socket has had nothing to read. Until the runtime has had a turn, it is no use asking again.
    pub is_drained: Cell<bool>,
    /// For the next head.
    pub lines: Cell<Option<Lines>>,
}

impl AppSocket {
    /// On an idle connection, even bytes to read can only be a goodbye.
    fn has_hung_up(&self) -> bool {
        let peeked = SockRef::from(&self.stream.spliced().stream.as_fd()).peek(&mut [MaybeUninit::uninit()]);
        !peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

/// An app may answer and hang up without reading the upload. hyper would give up at the failed write, so
/// that write waits instead, and the read side brings either the answer or the error.
fn outlast_hang_up<T>(written: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
    match &written {
        Poll::Ready(Err(error)) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
            Poll::Pending
        }
        _ => written,
    }
}

impl AsyncRead for AppSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.orders.probe.take() && self.has_hung_up() {
            return Poll::Ready(Ok(()));
        }
        if self.orders.is_drained.get() {
            return Poll::Pending;
        }
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        self.orders.is_drained.set(read.is_pending());
        read
    }
}

impl AsyncWrite for AppSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        let Self { stream, orders } = self.get_mut();
        match orders.lines.take() {
            Some(lines) => Poll::Ready(stream.spliced().write_head(slices, &lines)),
            None => outlast_hang_up(Pin::new(stream).poll_write_vectored(cx, slices)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        outlast_hang_up(Pin::new(&mut self.stream).poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
