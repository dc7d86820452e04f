//! A body that is being received, in either version of HTTP.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use http::{HeaderMap, header};
use hyper::body::{Body, Frame, Incoming, SizeHint};

pub enum IncomingBody {
    Http1(Incoming),
    Http2 {
        stream: RecvStream,
        /// What is left of `Content-Length`. h2 checks that the data matches it.
        remaining: Option<u64>,
    },
}

impl IncomingBody {
    pub fn http2(headers: &HeaderMap, stream: RecvStream) -> Self {
        let remaining = headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        Self::Http2 { stream, remaining }
    }
}

impl Body for IncomingBody {
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        match self.get_mut() {
            Self::Http1(body) => Pin::new(body).poll_frame(cx).map_err(Into::into),
            Self::Http2 { stream, remaining } => {
                let Some(data) = ready!(stream.poll_data(cx)?) else {
                    return Poll::Ready(ready!(stream.poll_trailers(cx))?.map(Frame::trailers).map(Ok));
                };
                stream.flow_control().release_capacity(data.len())?;
                *remaining = remaining.map(|length| length.saturating_sub(data.len() as u64));
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2 { stream, .. } => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2 { remaining, .. } => remaining.map_or_else(SizeHint::default, SizeHint::with_exact),
        }
    }
}
