//! The packets of MySQL's client protocol.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};

use crate::net::stream::Stream;

/// A payload of this length goes on in the next packet.
const MAX_PACKET: usize = 0xFF_FFFF;
pub const MAX_PAYLOAD: u32 = 1 << 28;
const ERROR: u8 = 0xFF;

pub struct Wire {
    pub stream: BufReader<Stream>,
    /// Counts the packets of one exchange, in both directions.
    pub sequence: u8,
}

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("{message}")]
    Server { code: u16, message: String },
    #[error("the server does not speak MySQL's protocol as expected")]
    Malformed,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What is left of a payload.
pub struct Fields<'a>(pub &'a [u8]);

impl Wire {
    pub async fn send(&mut self, payload: &[u8]) -> io::Result<()> {
        let mut packets = Vec::with_capacity(payload.len() + 4);
        let end: Option<&[u8]> = payload.len().is_multiple_of(MAX_PACKET).then_some(&[]);
        for part in payload.chunks(MAX_PACKET).chain(end) {
            packets.extend((part.len() as u32 | u32::from(self.sequence) << 24).to_le_bytes());
            packets.extend(part);
            self.sequence = self.sequence.wrapping_add(1);
        }
        self.stream.write_all(&packets).await?;
        self.stream.flush().await
    }

    /// The next payload, unless it is the server's error.
    pub async fn receive(&mut self) -> Result<Vec<u8>, WireError> {
        let mut payload = Vec::new();
        loop {
            let header = self.stream.read_u32_le().await?;
            let (start, length) = (payload.len(), header as usize & MAX_PACKET);
            self.sequence = ((header >> 24) as u8).wrapping_add(1);
            if start + length > MAX_PAYLOAD as usize {
                return Err(WireError::Malformed);
            }
            payload.resize(start + length, 0);
            self.stream.read_exact(&mut payload[start..]).await?;
            if length < MAX_PACKET {
                break;
            }
        }
        let [ERROR, low, high, rest @ ..] = &payload[..] else { return Ok(payload) };
        let after_sql_state = rest.strip_prefix(b"#").and_then(|rest| rest.get(5..)).unwrap_or(rest);
        let message = String::from_utf8_lossy(after_sql_state).into_owned();
        Err(WireError::Server { code: u16::from_le_bytes([*low, *high]), message })
    }
}

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..count).ok_or(WireError::Malformed)
    }

    pub fn integer(&mut self, bytes: usize) -> Result<u64, WireError> {
        Ok(self.bytes(bytes)?.iter().rfold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    /// Up to a zero byte, or to the end.
    pub fn terminated(&mut self) -> &'a [u8] {
        let (text, rest) = self.0.split_at(memchr::memchr(0, self.0).unwrap_or(self.0.len()));
        self.0 = rest.get(1..).unwrap_or_default();
        text
    }

    /// A length-encoded integer. None stands for NULL.
    pub fn length(&mut self) -> Result<Option<usize>, WireError> {
        let length = match self.integer(1)? {
            0xFB => return Ok(None),
            0xFC => self.integer(2)?,
            0xFD => self.integer(3)?,
            0xFE => self.integer(8)?,
            short => short,
        };
        Ok(Some(length as usize))
    }

    pub fn text(&mut self) -> Result<Option<String>, WireError> {
        let Some(length) = self.length()? else { return Ok(None) };
        Ok(Some(String::from_utf8_lossy(self.bytes(length)?).into_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_past_the_payload_is_an_error() {
        assert_eq!(Fields(b"\xFC\x02\x00ab").text().unwrap().as_deref(), Some("ab"));
        for payload in [&b""[..], b"\x03ab", b"\xFC\x02", b"\xFE\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFFa"] {
            assert!(matches!(Fields(payload).text(), Err(WireError::Malformed)));
        }
    }
}
