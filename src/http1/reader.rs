//! Gives hyper a client's bytes one request at a time, and each head only once it is whole.
//!
//! So it is known exactly which bytes hyper takes for a head, however they were split or pipelined. This only
//! looks for line ends: hyper does the parsing, and tells how the body is framed.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use memchr::{memchr, memrchr};
use tokio::io::{AsyncRead, ReadBuf};

use super::target::escape_irregular;
use crate::refusal::Refusal;

pub const MALFORMED: Refusal = Refusal::BadRequest("the request's head is malformed");
pub const TOO_LONG: Refusal = Refusal::HeadTooLarge { limit: "head_size" };
const BLANK_LINE: u32 = u32::from_be_bytes(*b"\r\n\r\n");

pub struct RequestReader {
    /// Read from the client, and not yet given to hyper.
    pub buffer: BytesMut,
    /// How much of `buffer` hyper may have.
    released: usize,
    pub next: Part,
    pub head: Head,
    /// hyper has asked for more at a blank line of an answered body. It gets none until it is known whether
    /// the body ended there.
    pub is_paused: bool,
    max_head_size: usize,
    /// Why a head was not given to hyper.
    pub refusal: Option<Refusal>,
}

/// What the bytes after the released ones are.
pub enum Part {
    Head,
    /// Not known until hyper has parsed the head.
    Unknown,
    Body {
        remaining: u64,
    },
    /// Released up to each blank line, since the body may end there.
    Chunks {
        last_four: u32,
        /// The response has begun, so hyper may go from this body straight to the next head.
        is_answered: bool,
    },
}

/// The whole lines of the current head.
#[derive(Default)]
pub struct Head {
    size: usize,
    pub fields: usize,
    /// Beside `Transfer-Encoding`, hyper drops this field silently.
    pub has_content_length: bool,
    pub is_head_method: bool,
}

impl RequestReader {
    pub fn new(max_head_size: usize) -> Self {
        Self {
            buffer: BytesMut::new(),
            released: 0,
            next: Part::Head,
            head: Head::default(),
            is_paused: false,
            max_head_size,
            refusal: None,
        }
    }

    pub fn poll_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context,
        out: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.released == 0 && matches!(self.next, Part::Chunks { last_four: BLANK_LINE, is_answered: true }) {
            self.is_paused = true;
            return Poll::Pending;
        }
        loop {
            if self.released == 0 && !self.buffer.is_empty() {
                self.released = self.release().map_err(|refusal| {
                    self.refusal = Some(refusal);
                    ErrorKind::InvalidData
                })?;
            }
            if self.released > 0 {
                let count = self.released.min(out.remaining());
                out.put_slice(&self.buffer[..count]);
                self.released -= count;
                self.consume(count);
                return Poll::Ready(Ok(()));
            }
            let start = out.filled().len();
            ready!(Pin::new(&mut *stream).poll_read(cx, out))?;
            match (&out.filled()[start..], &mut self.next) {
                ([], _) => return Poll::Ready(Ok(())),
                (read, Part::Body { remaining }) if read.len() as u64 <= *remaining => {
                    *remaining -= read.len() as u64;
                    return Poll::Ready(Ok(()));
                }
                (read, _) => self.buffer.extend_from_slice(read),
            }
            out.set_filled(start);
        }
    }

    /// Part of a head has arrived, and hyper waits for the rest.
    pub fn is_mid_head(&self) -> bool {
        matches!(self.next, Part::Head) && !self.buffer.is_empty()
    }

    /// How many of the buffered bytes hyper may have.
    fn release(&mut self) -> Result<usize, Refusal> {
        match &mut self.next {
            Part::Head | Part::Body { remaining: 0 } => self.release_head(),
            Part::Unknown => Err(MALFORMED),
            Part::Body { remaining } => {
                let count = (*remaining).min(self.buffer.len() as u64);
                *remaining -= count;
                Ok(count as usize)
            }
            Part::Chunks { last_four, .. } => {
                let ends_blank_line = |&byte: &u8| {
                    *last_four = *last_four << 8 | u32::from(byte);
                    *last_four == BLANK_LINE
                };
                Ok(self.buffer.iter().position(ends_blank_line).map_or(self.buffer.len(), |index| index + 1))
            }
        }
    }

    /// The head's size once it is whole, and zero until then.
    fn release_head(&mut self) -> Result<usize, Refusal> {
        self.next = Part::Head;
        if self.head.size == 0 {
            // RFC 9112, section 2.2: some clients send a blank line after a body.
            self.consume(self.buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
            self.head.is_head_method = self.buffer.starts_with(b"HEAD ");
            // Such as a TLS handshake, which may never send a line feed.
            if self.buffer.first().is_some_and(|byte| !byte.is_ascii_graphic()) {
                return Err(MALFORMED);
            }
        }
        while let Some(length) = memchr(b'\n', &self.buffer[self.head.size..]) {
            let (start, end) = (self.head.size, self.head.size + length + 1);
            if end > self.max_head_size {
                return Err(TOO_LONG);
            }
            self.head.size = end;
            match &self.buffer[start..end] {
                _ if start == 0 => self.head.size = self.mend_request_line(end)?,
                b"\n" | b"\r\n" => {
                    self.next = Part::Unknown;
                    return Ok(end);
                }
                field => {
                    self.head.fields += 1;
                    self.head.has_content_length |=
                        field.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
                }
            }
        }
        if self.buffer.len() > self.max_head_size { Err(TOO_LONG) } else { Ok(0) }
    }

    /// Escapes what hyper would refuse in the target, and returns the line's new length.
    fn mend_request_line(&mut self, length: usize) -> Result<usize, Refusal> {
        let line = &self.buffer[..length];
        // What is not HTTP/1 may never send a blank line.
        let end = memrchr(b' ', line).filter(|&end| line[end..].starts_with(b" HTTP/1.")).ok_or(MALFORMED)?;
        let start = memchr(b' ', line).unwrap_or(end);
        let Cow::Owned(target) = escape_irregular(&line[start..end]) else { return Ok(length) };
        self.buffer = [&line[..start], &target, &self.buffer[end..]].concat().as_slice().into();
        Ok(start + target.len() + length - end)
    }

    fn consume(&mut self, count: usize) {
        self.buffer.advance(count);
        if self.buffer.is_empty() {
            // An idle connection keeps no buffer.
            self.buffer = BytesMut::new();
        }
    }
}
