//! A socket that joins [`Lines`] to the heads that hyper writes.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;

use super::lines::Lines;
use super::stream::Stream;

/// A body up to this size is copied, so that it leaves in one packet with its head.
const SMALL: usize = 16 << 10;

pub struct Spliced {
    pub stream: Stream,
    /// Waits for the next write or flush.
    unsent: Vec<u8>,
    is_flushed: bool,
}

impl Spliced {
    pub fn new(stream: Stream) -> Self {
        Self { stream, unsent: Vec::new(), is_flushed: true }
    }

    /// Takes a head from hyper, puts `lines` after its first line, and tells how many of hyper's bytes it took.
    /// With vectored writes, hyper gives a head a slice of its own.
    pub fn write_head(&mut self, slices: &[IoSlice], lines: &Lines) -> io::Result<usize> {
        let is_head = |(head, _): &(&IoSlice, _)| head.ends_with(b"\r\n\r\n");
        let (head, body) = slices.split_first().filter(is_head).ok_or(ErrorKind::InvalidData)?;
        let (first_line, framing) = head.split_at(memchr::memchr(b'\n', head).map_or(0, |end| end + 1));
        let body = if length(body) > SMALL { &[] } else { body };
        let taken = head.len() + length(body);
        self.unsent.reserve(taken + lines.as_bytes().len());
        [first_line, lines.as_bytes(), framing].into_iter().for_each(|part| self.unsent.extend_from_slice(part));
        body.iter().for_each(|part| self.unsent.extend_from_slice(part));
        self.is_flushed = false;
        Ok(taken)
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Sends what is waiting, and gives the stream back.
    pub async fn into_stream(mut self) -> io::Result<Stream> {
        poll_fn(|cx| Pin::new(&mut self).poll_flush(cx)).await?;
        Ok(self.stream)
    }

    fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written if written < self.unsent.len() => drop(self.unsent.drain(..written)),
                // The next socket gets this memory while the processor still has it.
                _ => self.unsent = Vec::new(),
            }
        }
        Poll::Ready(Ok(()))
    }
}

pub fn length(slices: &[IoSlice]) -> usize {
    slices.iter().map(|slice| slice.len()).sum()
}

impl AsyncWrite for Spliced {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, cx: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        ready!(self.poll_send(cx))?;
        self.is_flushed = false;
        match slices {
            // The plain system call is the quicker.
            [only] => Pin::new(&mut self.stream).poll_write(cx, only),
            _ => Pin::new(&mut self.stream).poll_write_vectored(cx, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if !self.is_flushed {
            ready!(self.poll_send(cx))?;
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
