//! What HTTP/2 connections to clients and to apps have in common.
//!
//! Both use the `h2` crate directly. hyper's wrapper cannot send an interim response, reset a stream that has
//! stalled, or tell the peer's stream limit.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::{Reason, SendStream};
use hyper::body::Body;
use tokio::time::timeout;

/// Concurrent streams on one connection.
pub const MAX_STREAMS: u32 = 128;
/// How much of one stream is buffered, in each direction.
pub const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream's window, so that a stream that is not being read blocks no other.
pub const CONNECTION_WINDOW: u32 = MAX_STREAMS * STREAM_WINDOW;

/// A body, and what has been taken from it but waits for the peer's window.
pub struct OutgoingBody<B> {
    pub body: B,
    pub unsent: Bytes,
    /// The longest that the peer may take nothing.
    pub stall_timeout: Duration,
    pub has_stalled: bool,
    /// Ready if the body is to be given up. Polled while the body itself is not.
    pub poll_cancelled: fn(&mut B, &mut Context) -> Poll<()>,
}

impl<B: Body<Data = Bytes> + Unpin> OutgoingBody<B> {
    pub fn new(body: B) -> Self {
        Self {
            body,
            unsent: Bytes::new(),
            stall_timeout: Duration::MAX,
            has_stalled: false,
            poll_cancelled: |_, _| Poll::Pending,
        }
    }

    /// Sends as fast as flow control allows. A failure resets the stream, so that the peer cannot take part of
    /// the body for all of it.
    pub async fn send(&mut self, stream: &mut SendStream<Bytes>) {
        if let Err(reason) = self.send_frames(stream).await {
            stream.send_reset(reason);
        }
    }

    async fn send_frames(&mut self, stream: &mut SendStream<Bytes>) -> Result<(), Reason> {
        let failed = |_| Reason::INTERNAL_ERROR;
        loop {
            let next = poll_fn(|cx| match stream.poll_reset(cx) {
                Poll::Ready(_) => Poll::Ready(Some(Err(Reason::CANCEL))),
                Poll::Pending => Pin::new(&mut self.body).poll_frame(cx).map_err(|_| Reason::INTERNAL_ERROR),
            });
            self.unsent = match next.await.transpose()?.map(|frame| frame.into_data()) {
                Some(Ok(data)) => data,
                Some(Err(frame)) => {
                    return stream.send_trailers(frame.into_trailers().unwrap_or_default()).map_err(failed);
                }
                None => return stream.send_data(Bytes::new(), true).map_err(failed),
            };
            while !self.unsent.is_empty() {
                let capacity = self.reserve(stream).await.ok_or(Reason::CANCEL)?;
                let piece = self.unsent.split_to(capacity);
                let is_last = self.unsent.is_empty() && self.body.is_end_stream();
                stream.send_data(piece, is_last).map_err(failed)?;
                if is_last {
                    return Ok(());
                }
            }
        }
    }

    /// Waits until some of the unsent bytes may be sent, and returns how many.
    async fn reserve(&mut self, stream: &mut SendStream<Bytes>) -> Option<usize> {
        stream.reserve_capacity(self.unsent.len());
        while stream.capacity() == 0 {
            let granted = poll_fn(|cx| match (self.poll_cancelled)(&mut self.body, cx) {
                Poll::Ready(()) => Poll::Ready(None),
                Poll::Pending => stream.poll_capacity(cx),
            });
            let granted = timeout(self.stall_timeout, granted).await;
            self.has_stalled = granted.is_err();
            granted.ok()??.ok()?;
        }
        Some(stream.capacity().min(self.unsent.len()))
    }
}
