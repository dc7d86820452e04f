//! A socket whose heads can wait for those of other sockets on its worker.
//!
//! Sent as they arise, a busy worker's writes are spaced out by the work between them, and each finds the
//! receiving process asleep and has to wake it. Sent back to back, they share one wake-up.

use std::cell::{RefCell, RefMut};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::spliced::Spliced;
use super::stream::Stream;

pub struct Batched(Rc<RefCell<Socket>>);

struct Socket {
    spliced: Spliced,
    state: State,
    /// The task that last flushed.
    owner: Waker,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Free,
    /// The batch will see to it.
    Held,
    /// The peer is not taking bytes. The owner has to flush, and is woken when it can.
    Blocked,
}

/// While one exists, it holds this thread's heads. They are sent when it is dropped.
pub struct Batch(());

thread_local! {
    static HELD: RefCell<Option<Vec<Weak<RefCell<Socket>>>>> = const { RefCell::new(None) };
}

impl Batch {
    pub fn begin() -> Self {
        HELD.set(Some(Vec::with_capacity(32)));
        Self(())
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        for socket in HELD.take().iter().flatten().filter_map(Weak::upgrade) {
            let Socket { spliced, state, owner } = &mut *socket.borrow_mut();
            let flushed = Pin::new(spliced).poll_flush(&mut Context::from_waker(owner));
            *state = if matches!(flushed, Poll::Ready(Ok(()))) { State::Free } else { State::Blocked };
            // The owner meets the error again when it flushes.
            if matches!(flushed, Poll::Ready(Err(_))) {
                owner.wake_by_ref();
            }
        }
    }
}

impl Batched {
    pub fn new(stream: Stream) -> Self {
        let socket = Socket { spliced: Spliced::new(stream), state: State::Free, owner: Waker::noop().clone() };
        Self(Rc::new(RefCell::new(socket)))
    }

    pub fn spliced(&self) -> RefMut<'_, Spliced> {
        RefMut::map(self.0.borrow_mut(), |socket| &mut socket.spliced)
    }

    /// Sends what is waiting, and gives the stream back.
    pub async fn into_stream(self) -> io::Result<Stream> {
        let socket = self.0.clone();
        drop(self);
        Rc::into_inner(socket).ok_or(io::ErrorKind::Other)?.into_inner().spliced.into_stream().await
    }

    fn join_batch(&self) -> bool {
        HELD.with_borrow_mut(|held| held.as_mut().map(|held| held.push(Rc::downgrade(&self.0))).is_some())
    }
}

/// The owner was told that a held head had been sent, so it goes out however the connection ends.
impl Drop for Batched {
    fn drop(&mut self) {
        let _ = Pin::new(&mut *self.spliced()).poll_flush(&mut Context::from_waker(Waker::noop()));
    }
}

impl AsyncRead for Batched {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.spliced().stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Batched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.spliced()).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let Socket { spliced, state, owner } = &mut *self.0.borrow_mut();
        if spliced.has_unsent() && (*state == State::Held || (*state == State::Free && self.join_batch())) {
            *state = State::Held;
            owner.clone_from(cx.waker());
            return Poll::Ready(Ok(()));
        }
        *state = State::Blocked;
        ready!(Pin::new(spliced).poll_flush(cx))?;
        *state = State::Free;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.spliced()).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::net::lines::Lines;

    #[tokio::test]
    async fn a_held_head_is_sent_though_its_socket_is_dropped_before_the_batch() {
        const HEAD: &[u8] = b"HTTP/1.1 204 No Content\r\n\r\n";
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (stream, _) = listener.accept().await.unwrap();
        stream.writable().await.unwrap();
        let mut socket = Batched::new(Stream::Tcp(stream));

        let batch = Batch::begin();
        socket.spliced().write_head(&[IoSlice::new(HEAD)], &Lines::default()).unwrap();
        socket.flush().await.unwrap();
        assert!(socket.spliced().has_unsent());
        drop(socket);
        drop(batch);

        let mut received = Vec::new();
        client.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, HEAD);
    }
}
