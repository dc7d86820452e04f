//! An open WebSocket: bytes are copied both ways until one side leaves, or the gateway ends it.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, sink, split};
use tokio::time::timeout;

use crate::net::stream::Stream;

/// How long the last bytes may take, once the end is certain.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Tunnel {
    pub(super) app: Stream,
    /// What the app sent right after its 101.
    pub(super) early: Bytes,
}

/// Why the gateway ends a WebSocket.
pub enum Closing {
    ShuttingDown,
    /// With the code of the refusal that a new request would get.
    Refused(&'static str),
}

impl Tunnel {
    pub async fn run(
        self,
        client: impl AsyncRead + AsyncWrite,
        client_early: Bytes,
        closing: impl Future<Output = Closing>,
    ) {
        let (from_client, mut to_client) = split(client);
        let (from_app, mut to_app) = split(self.app);
        let mut down = Downstream {
            from: (&self.early[..]).chain(from_app),
            buffer: vec![0; 8 << 10],
            unsent: 0..0,
            frames: Frames::default(),
        };
        let mut from_client = (&client_early[..]).chain(from_client);
        let up = async {
            let _ = copy(&mut from_client, &mut to_app).await;
            let _ = to_app.shutdown().await;
        };
        tokio::select! {
            _ = down.copy(&mut to_client, false) => {}
            () = up => drop(timeout(CLOSE_TIMEOUT, down.copy(&mut to_client, false)).await),
            // From here on nothing more reaches the app.
            why = closing => drop(timeout(CLOSE_TIMEOUT, down.close(&mut to_client, why)).await),
        }
        drop((down, to_app));
        // Closing while the client still sends would reset the connection, and lose what is on its way.
        let linger = async {
            to_client.shutdown().await?;
            copy(&mut from_client, &mut sink()).await
        };
        let _ = timeout(CLOSE_TIMEOUT, linger).await;
    }
}

/// The way from the app to the client. Its state is kept here, so that `copy` can be cancelled.
struct Downstream<R> {
    from: R,
    buffer: Vec<u8>,
    unsent: std::ops::Range<usize>,
    frames: Frames,
}

impl<R: AsyncRead + Unpin> Downstream<R> {
    async fn copy(&mut self, to: &mut (impl AsyncWrite + Unpin), only_this_frame: bool) -> io::Result<()> {
        loop {
            while !self.unsent.is_empty() {
                match to.write(&self.buffer[self.unsent.clone()]).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => self.unsent.start += written,
                }
            }
            to.flush().await?;
            let room =
                if only_this_frame { self.frames.sure_to_follow().min(self.buffer.len()) } else { self.buffer.len() };
            if room == 0 {
                return Ok(());
            }
            match self.from.read(&mut self.buffer[..room]).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                read => self.unsent = 0..read,
            }
            self.frames.pass(&self.buffer[self.unsent.clone()]);
        }
    }

    /// Sends a close frame (RFC 6455, section 5.5.1), which can only go between two of the app's.
    async fn close(&mut self, to: &mut (impl AsyncWrite + Unpin), why: Closing) -> io::Result<()> {
        self.copy(to, true).await?;
        let (status, reason) = match why {
            Closing::ShuttingDown => (1001u16, ""),
            Closing::Refused(code) => (1008, code),
        };
        to.write_all(&[&[0x88, 2 + reason.len() as u8], &status.to_be_bytes(), reason.as_bytes()].concat()).await?;
        to.flush().await
    }
}

/// Follows the bounds of frames in a stream of bytes.
#[derive(Default)]
struct Frames {
    header: Vec<u8>,
    payload_left: u64,
}

impl Frames {
    fn pass(&mut self, mut bytes: &[u8]) {
        while let Some((&first, rest)) = bytes.split_first() {
            if self.payload_left > 0 {
                let skipped = self.sure_to_follow().min(bytes.len());
                self.payload_left -= skipped as u64;
                bytes = &bytes[skipped..];
                continue;
            }
            self.header.push(first);
            bytes = rest;
            if let Some(length) = payload_length(&self.header) {
                self.header.clear();
                self.payload_left = length;
            }
        }
    }

    /// Bytes that certainly belong to the current frame. Zero between frames.
    fn sure_to_follow(&self) -> usize {
        if self.header.is_empty() { self.payload_left.try_into().unwrap_or(usize::MAX) } else { 1 }
    }
}

/// `None` until the header is whole. A server's frames have no mask.
fn payload_length(header: &[u8]) -> Option<u64> {
    match (header.get(1)? & 0x7f, &header[2..]) {
        (126, extended) => extended.try_into().ok().map(u16::from_be_bytes).map(u64::from),
        (127, extended) => extended.try_into().ok().map(u64::from_be_bytes),
        (length, _) => Some(length.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_bounds_are_found_however_the_bytes_arrive() {
        let frames = [vec![0x89, 0], vec![0x81, 2, 1, 2], [&[0x82, 126, 1, 0][..], &[0x7f; 256]].concat()];
        let stream = frames.concat();
        for cut in 0..=stream.len() {
            let mut tracker = Frames::default();
            tracker.pass(&stream[..cut]);
            assert_eq!(tracker.sure_to_follow() == 0, [0, 2, 6, 266].contains(&cut), "at byte {cut}");
        }
    }
}
