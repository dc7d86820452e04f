//! Reads small request bodies whole before the app sees them.
//!
//! WSGI apps read a chunked body as empty, and a slow client would tie up one of their few workers.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use http::{HeaderMap, header};

use super::options::Terms;
use super::request::ClientBody;
use super::upload::{Streamed, Upload};
use crate::config::{Limits, Size};
use crate::refusal::Refusal;

/// The bytes of all bodies in buffers.
static TOTAL: AtomicUsize = AtomicUsize::new(0);

/// One body's share of [`TOTAL`].
#[derive(Default)]
struct Held(usize);

/// A buffer that keeps its share for as long as anything refers to it.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    held: Held,
}

enum Buffered {
    Whole(Bytes),
    /// Past the size that is buffered.
    TooLarge(Buffer),
    /// Past `limits.buffered_bodies`.
    NoRoom(Buffer),
}

pub(super) async fn prepare(
    headers: &mut HeaderMap,
    mut body: Box<ClientBody>,
    up_to: Size,
    terms: &Terms<'_>,
) -> Result<Upload, Refusal> {
    // A gRPC stream may rest for as long as it likes.
    body.limit(terms.max_body, (!terms.received.is_grpc).then_some(terms.limits.body_timeout.0))?;
    let length = body.length();
    let start = if up_to.0 == 0 || length.is_some_and(|length| length > up_to.0) {
        Buffer::default()
    } else {
        match buffer(&mut body, up_to, terms.limits).await? {
            Buffered::Whole(bytes) => {
                headers.remove(header::TRAILER);
                headers.insert(header::CONTENT_LENGTH, bytes.len().into());
                return Ok(Upload::Whole(bytes));
            }
            // Streaming it without a length could lose it silently.
            Buffered::NoRoom(_) if length.is_none() => return Err(no_room()),
            Buffered::TooLarge(start) | Buffered::NoRoom(start) => start,
        }
    };
    Ok(Upload::Streamed(Box::new(Streamed {
        start: Some(Bytes::from_owner(start)).filter(|start| !start.is_empty()),
        rest: *body,
        reserved: terms.reserved.clone(),
        progress: Default::default(),
    })))
}

/// Reads a body that the gateway answers itself.
pub async fn read_whole(mut body: ClientBody, max_size: Size, limits: &Limits) -> Result<Bytes, Refusal> {
    body.limit(Some(max_size), Some(limits.body_timeout.0))?;
    match buffer(&mut body, max_size, limits).await? {
        Buffered::Whole(bytes) => Ok(bytes),
        _ => Err(no_room()),
    }
}

async fn buffer(body: &mut ClientBody, up_to: Size, limits: &Limits) -> Result<Buffered, Refusal> {
    let mut buffer = Buffer::default();
    while let Some(frame) = poll_fn(|cx| body.poll_next(cx)).await? {
        // A message with a length has no place for trailers (RFC 9110, section 6.5.1).
        let Ok(data) = frame.into_data() else { continue };
        if buffer.bytes.is_empty() && body.is_empty() {
            return Ok(Buffered::Whole(data));
        }
        buffer.bytes.extend_from_slice(&data);
        let total = buffer.held.grow_to(buffer.bytes.capacity());
        if buffer.bytes.len() > up_to.bytes() {
            return Ok(Buffered::TooLarge(buffer));
        }
        if total > limits.buffered_bodies.bytes() {
            return Ok(Buffered::NoRoom(buffer));
        }
    }
    Ok(Buffered::Whole(Bytes::from_owner(buffer)))
}

fn no_room() -> Refusal {
    Refusal::Unavailable("request bodies fill limits.buffered_bodies".into())
}

impl Held {
    /// Gives the new total.
    fn grow_to(&mut self, bytes: usize) -> usize {
        let added = bytes - std::mem::replace(&mut self.0, bytes);
        TOTAL.fetch_add(added, Relaxed) + added
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        TOTAL.fetch_sub(self.0, Relaxed);
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
