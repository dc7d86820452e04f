//! Appends the gateway's header fields to the heads that hyper writes.
//!
//! hyper's map of spellings is private, so a field that went through hyper would be in title case, or spelled as
//! the client spelled a forged one.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;

use crate::net::fields::Fields;

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
/// A body up to this size is copied, so that it leaves in one packet with its head.
const SMALL_BODY: usize = 16 << 10;

#[derive(Default)]
pub struct HeadWriter {
    /// While a head is expected, the lines to append to it.
    lines: Option<Vec<u8>>,
    /// Goes out with the next write or flush.
    unsent: Vec<u8>,
}

impl HeadWriter {
    /// The next write starts with a head, which gets these fields.
    pub fn expect_head(&mut self, fields: &Fields) {
        let mut lines = Vec::with_capacity(fields.iter().map(|(name, value)| name.len() + value.len() + 4).sum());
        for (name, value) in fields.iter() {
            lines.extend_from_slice(name);
            lines.extend_from_slice(b": ");
            lines.extend_from_slice(value);
            lines.extend_from_slice(b"\r\n");
        }
        self.lines = Some(lines);
    }

    pub fn poll_write(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if let Some(lines) = self.lines.take() {
            return Poll::Ready(self.buffer_head(slices, lines));
        }
        ready!(self.poll_send(stream, cx))?;
        Pin::new(stream).poll_write_vectored(cx, slices)
    }

    pub fn poll_flush(&mut self, stream: &mut (impl AsyncWrite + Unpin), cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_send(stream, cx))?;
        Pin::new(stream).poll_flush(cx)
    }

    /// Returns how many of hyper's bytes it took.
    fn buffer_head(&mut self, slices: &[IoSlice], lines: Vec<u8>) -> io::Result<usize> {
        let is_head = |(head, _): &(&IoSlice, _)| head.ends_with(b"\r\n\r\n");
        let (head, body) = slices.split_first().filter(is_head).ok_or(ErrorKind::InvalidData)?;
        if head.starts_with(CONTINUE) {
            self.unsent.extend_from_slice(CONTINUE);
            self.lines = Some(lines);
            return Ok(CONTINUE.len());
        }
        let body = if length(body) > SMALL_BODY { &[] } else { body };
        let taken = head.len() + length(body);
        self.unsent.reserve(taken + lines.len());
        self.unsent.extend_from_slice(&head[..head.len() - 2]);
        self.unsent.extend_from_slice(&lines);
        self.unsent.extend_from_slice(b"\r\n");
        body.iter().for_each(|part| self.unsent.extend_from_slice(part));
        Ok(taken)
    }

    fn poll_send(&mut self, stream: &mut (impl AsyncWrite + Unpin), cx: &mut Context) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written if written < self.unsent.len() => drop(self.unsent.drain(..written)),
                // An idle connection keeps no buffer.
                _ => self.unsent = Vec::new(),
            }
        }
        Poll::Ready(Ok(()))
    }
}

pub fn length(slices: &[IoSlice]) -> usize {
    slices.iter().map(|slice| slice.len()).sum()
}
