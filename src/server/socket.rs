//! The socket under a client's connection: it reports progress to [`Activity`], and closes without losing data.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;

use super::activity::Activity;
use crate::net::rewind::Rewind;
use crate::net::stream::Stream;

/// A closing connection waits this long for more from the client.
const LINGER_SILENCE: Duration = Duration::from_secs(1);

pub struct ClientSocket {
    pub stream: Rewind<Stream>,
    activity: Rc<Activity>,
}

impl ClientSocket {
    pub fn new(stream: Rewind<Stream>, activity: Rc<Activity>) -> Self {
        Self { stream, activity }
    }

    /// Bytes that reach a closed socket reset the connection, and destroy what is still on its way
    /// (RFC 9112, section 9.6). So this reads until the client closes or falls silent. The caller bounds the time.
    pub async fn close(mut self) -> io::Result<()> {
        self.stream.shutdown().await?;
        let mut unwanted = [0; 4096];
        while timeout(LINGER_SILENCE, self.stream.read(&mut unwanted)).await?? > 0 {}
        Ok(())
    }

    /// Waits until the kernel has sent all that it holds, which for a slow reader may be megabytes.
    #[cfg(target_os = "linux")]
    pub async fn wait_until_sent(&self) -> io::Result<()> {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        // With this mark, the socket is writable only while nothing is unsent.
        SockRef::from(&self.fd()).set_tcp_notsent_lowat(1)?;
        while poll(&mut [PollFd::new(&self.fd(), PollFlags::OUT)], Some(&Timespec::default()))? == 0 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    pub async fn wait_until_sent(&self) -> io::Result<()> {
        Ok(())
    }

    /// To an HTTP/1.0 client, an orderly close would make half a response look whole.
    pub fn reset(self) {
        let _ = SockRef::from(&self.fd()).set_linger(Some(Duration::ZERO));
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.stream.get_ref().as_fd()
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        // An upload that moves is not taken for a stalled one. A trickle is.
        if buffer.filled().len() - start >= 1024 && self.activity.uploads.is_active() {
            self.activity.progress();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        self.activity.has_unsent.set(true);
        let stream = Pin::new(&mut self.stream);
        let written = ready!(match slices {
            // The plain system call is the quicker.
            [only] => stream.poll_write(cx, only),
            _ => stream.poll_write_vectored(cx, slices),
        })?;
        // A slow reader takes a while over the last of a response, and is not idle meanwhile.
        if written < slices.iter().map(|slice| slice.len()).sum() {
            self.activity.progress();
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        if !self.activity.has_requests() {
            self.activity.has_unsent.set(flushed.is_pending());
        }
        flushed
    }

    /// Only [`ClientSocket::close`] ends the stream, since there may be a refusal still to send.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
