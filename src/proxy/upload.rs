//! A request's body on its way to the app.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use super::hop;
use super::request::ClientBody;
use super::reserved::Reserved;
use super::spool::SpooledBody;
use crate::refusal::Refusal;

/// A buffered body is sent in pieces, so that an app that reads it slowly is seen to make progress.
const PIECE: usize = 128 << 10;

/// The default is no body.
#[derive(Default)]
pub struct Upload(Option<Box<(UploadSource, Rc<Progress>)>>);

pub enum UploadSource {
    Buffered(Bytes),
    Spooled(SpooledBody),
    Streamed {
        /// What was read before the body proved too large to buffer.
        start: Bytes,
        rest: Box<ClientBody>,
        reserved: Arc<Reserved>,
    },
}

/// How an upload is going, for the exchange that waits on the reply.
pub struct Progress {
    /// The last time that bytes moved. `None` while the client is awaited under its own timeout.
    pub last_moved: Cell<Option<Instant>>,
    /// Why the upload broke off, if that was not the app's doing.
    pub failure: RefCell<Option<Refusal>>,
    is_streaming: Cell<bool>,
    on_end: Cell<Option<Waker>>,
}

impl Upload {
    pub fn new(source: UploadSource) -> Self {
        let progress = Progress {
            last_moved: Some(Instant::now()).into(),
            failure: None.into(),
            is_streaming: matches!(source, UploadSource::Streamed { .. }).into(),
            on_end: None.into(),
        };
        Self(Some(Box::new((source, Rc::new(progress)))))
    }

    /// A copy for another attempt. A streamed body has none.
    pub fn try_clone(&self) -> Option<Self> {
        let Some((source, progress)) = self.0.as_deref() else { return Some(Self(None)) };
        let source = match source {
            UploadSource::Buffered(bytes) => UploadSource::Buffered(bytes.clone()),
            UploadSource::Spooled(spooled) => UploadSource::Spooled(spooled.clone()),
            UploadSource::Streamed { .. } => return None,
        };
        Some(Self(Some(Box::new((source, progress.clone())))))
    }

    /// Absent if the request came without a body.
    pub fn progress(&self) -> Option<&Rc<Progress>> {
        self.0.as_deref().map(|(_, progress)| progress)
    }

    /// Without a timeout of its own, a quiet client counts against the exchange's.
    pub fn set_client_timeout(&mut self, timeout: Option<Duration>) {
        if let Some((UploadSource::Streamed { rest, .. }, _)) = self.0.as_deref_mut() {
            rest.timeout = timeout;
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(progress) = self.progress() {
            progress.last_moved.update(|moved| moved.or_else(|| Some(Instant::now())));
            progress.is_streaming.set(false);
            progress.on_end.take().into_iter().for_each(Waker::wake);
        }
    }
}

impl Progress {
    /// Ready once nothing more will be read from the client.
    pub fn poll_received(&self, cx: &Context) -> Poll<()> {
        self.on_end.set(Some(cx.waker().clone()));
        if self.is_streaming.get() { Poll::Pending } else { Poll::Ready(()) }
    }
}

impl UploadSource {
    fn poll_next(&mut self, cx: &mut Context) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        Poll::Ready(Ok(match self {
            Self::Buffered(bytes) | Self::Streamed { start: bytes, .. } if !bytes.is_empty() => {
                let piece = if bytes.len() > PIECE { bytes.split_to(PIECE) } else { std::mem::take(bytes) };
                Some(Frame::data(piece))
            }
            Self::Buffered(_) => None,
            Self::Spooled(spooled) => ready!(spooled.poll_next(cx))?.map(Frame::data),
            Self::Streamed { rest, reserved, .. } => {
                let mut frame = ready!(rest.poll_next(cx))?;
                if let Some(trailers) = frame.as_mut().and_then(Frame::trailers_mut) {
                    reserved.remove_from(trailers, false);
                    hop::tidy_trailers(trailers);
                }
                frame
            }
        }))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let Some((source, progress)) = self.get_mut().0.as_deref_mut() else { return Poll::Ready(None) };
        let Poll::Ready(next) = source.poll_next(cx) else {
            if matches!(source, UploadSource::Streamed { rest, .. } if rest.timeout.is_some()) {
                progress.last_moved.set(None);
            }
            return Poll::Pending;
        };
        progress.last_moved.set(Some(Instant::now()));
        Poll::Ready(next.inspect_err(|failure| drop(progress.failure.replace(Some(failure.clone())))).transpose())
    }

    fn is_end_stream(&self) -> bool {
        match self.0.as_deref() {
            Some((UploadSource::Streamed { start, rest, .. }, _)) => start.is_empty() && rest.is_empty(),
            _ => self.size_hint().exact() == Some(0),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.0.as_deref().map_or(Some(0), |(source, _)| match source {
            UploadSource::Buffered(bytes) => Some(bytes.len() as u64),
            UploadSource::Spooled(spooled) => Some(spooled.remaining()),
            UploadSource::Streamed { start, rest, .. } => rest.length().map(|rest| rest + start.len() as u64),
        });
        length.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
