//! What HTTP/2 connections to clients and to apps have in common.
//!
//! Both use the `h2` crate directly. hyper's wrapper cannot send an interim response, reset a stream that has
//! stalled, or tell the peer's stream limit.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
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

/// Sends a body as fast as flow control allows. `unsent` holds what was taken from the body and still waits.
///
/// If the body fails, or the peer takes nothing for `stall_timeout`, the stream is reset. The peer then
/// cannot take part of the body for all of it.
pub async fn send_body(
    stream: &mut SendStream<Bytes>,
    body: &mut (impl Body<Data = Bytes> + Unpin),
    unsent: &mut Bytes,
    stall_timeout: Duration,
) {
    if let Err(reason) = send_frames(stream, body, unsent, stall_timeout).await {
        stream.send_reset(reason);
    }
}

async fn send_frames(
    stream: &mut SendStream<Bytes>,
    body: &mut (impl Body<Data = Bytes> + Unpin),
    unsent: &mut Bytes,
    stall_timeout: Duration,
) -> Result<(), Reason> {
    let failed = |_| Reason::INTERNAL_ERROR;
    loop {
        let next = poll_fn(|cx| match stream.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(Some(Err(Reason::CANCEL))),
            Poll::Pending => Pin::new(&mut *body).poll_frame(cx).map_err(|_| Reason::INTERNAL_ERROR),
        });
        *unsent = match next.await.transpose()?.map(|frame| frame.into_data()) {
            Some(Ok(data)) => data,
            Some(Err(frame)) => return stream.send_trailers(frame.into_trailers().unwrap_or_default()).map_err(failed),
            None => return stream.send_data(Bytes::new(), true).map_err(failed),
        };
        while !unsent.is_empty() {
            let capacity = reserve(stream, unsent.len(), stall_timeout).await.ok_or(Reason::CANCEL)?;
            let piece = unsent.split_to(capacity);
            let is_last = unsent.is_empty() && body.is_end_stream();
            stream.send_data(piece, is_last).map_err(failed)?;
            if is_last {
                return Ok(());
            }
        }
    }
}

/// Waits until some of `wanted` bytes may be sent, and returns how many.
async fn reserve(stream: &mut SendStream<Bytes>, wanted: usize, stall_timeout: Duration) -> Option<usize> {
    stream.reserve_capacity(wanted);
    while stream.capacity() == 0 {
        timeout(stall_timeout, poll_fn(|cx| stream.poll_capacity(cx))).await.ok()??.ok()?;
    }
    Some(stream.capacity().min(wanted))
}
