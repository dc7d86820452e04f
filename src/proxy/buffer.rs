//! Reads request bodies whole before the app sees them: small ones into memory, and others onto the disk.
//!
//! WSGI apps read a chunked body as empty, and a slow client would tie up one of their few workers.

use bytes::Bytes;
use http::{HeaderMap, header};

use super::options::ForwardOptions;
use super::quota::{Quota, Reservation};
use super::request::ClientBody;
use super::upload::{Upload, UploadSource};
use super::upstream::Upstream;
use crate::config::{Limits, Size};
use crate::refusal::Refusal;

static IN_MEMORY: Quota = Quota::new();

/// Keeps its part of `limits.buffered_bodies` for as long as anything refers to its bytes.
struct Buffer {
    bytes: Vec<u8>,
    reservation: Reservation,
}

enum Buffered {
    Whole(Bytes),
    /// The start of a body that is larger than `buffer_body`.
    TooLarge(Bytes),
    /// The start of a body that would pass `limits.buffered_bodies`.
    NoRoom(Bytes),
}

pub(super) async fn prepare(
    headers: &mut HeaderMap,
    mut body: Box<ClientBody>,
    upstream: &Upstream,
    options: &ForwardOptions<'_>,
) -> Result<Upload, Refusal> {
    let ForwardOptions { limits, reserved, .. } = *options;
    let (length, is_grpc) = (body.length(), options.flags.is_grpc && upstream.may_speak_http2);
    let spool = upstream.spool.as_ref().filter(|_| length.is_none() && !is_grpc);
    let max_size = options.max_body.into_iter().chain(spool.map(|spool| spool.max_size)).min_by_key(|size| size.0);
    body.limit(max_size, limits.body_timeout.0)?;

    let up_to = upstream.buffer_body;
    let buffered = if is_grpc || up_to.0 == 0 || length.is_some_and(|length| length > up_to.0) {
        Buffered::TooLarge(Bytes::new())
    } else {
        buffer(&mut body, up_to, limits).await?
    };
    let source = match (buffered, spool) {
        (Buffered::Whole(bytes), _) => UploadSource::Buffered(bytes),
        (Buffered::TooLarge(start) | Buffered::NoRoom(start), Some(spool)) => {
            UploadSource::Spooled(spool.write(start, &mut body, limits.spooled_bodies).await?)
        }
        // Streaming it without a length could lose it silently.
        (Buffered::NoRoom(_), None) if length.is_none() => return Err(no_room()),
        (Buffered::TooLarge(start) | Buffered::NoRoom(start), None) => {
            return Ok(Upload::new(UploadSource::Streamed { start, rest: body, reserved: reserved.clone() }));
        }
    };
    headers.remove(header::TRAILER);
    Ok(Upload::new(source))
}

/// Reads a body that the gateway answers itself.
pub async fn read_whole(mut body: ClientBody, max_size: Size, limits: &Limits) -> Result<Bytes, Refusal> {
    body.limit(Some(max_size), limits.body_timeout.0)?;
    match buffer(&mut body, max_size, limits).await? {
        Buffered::Whole(bytes) => Ok(bytes),
        _ => Err(no_room()),
    }
}

async fn buffer(body: &mut ClientBody, up_to: Size, limits: &Limits) -> Result<Buffered, Refusal> {
    let mut buffer = Buffer { bytes: Vec::new(), reservation: IN_MEMORY.reserve() };
    while let Some(data) = body.next_data().await? {
        if buffer.bytes.is_empty() && body.is_empty() {
            return Ok(Buffered::Whole(data));
        }
        buffer.bytes.extend_from_slice(&data);
        let fits = buffer.reservation.grow_to(buffer.bytes.capacity() as u64, limits.buffered_bodies);
        if buffer.bytes.len() > up_to.bytes() {
            return Ok(Buffered::TooLarge(Bytes::from_owner(buffer)));
        }
        if !fits {
            return Ok(Buffered::NoRoom(Bytes::from_owner(buffer)));
        }
    }
    Ok(Buffered::Whole(Bytes::from_owner(buffer)))
}

fn no_room() -> Refusal {
    Refusal::NoRoomForBody { limit: "buffered_bodies" }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
