//! A request's body on its way to the app.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use super::request::ClientBody;
use super::reserved::Reserved;
use crate::refusal::Refusal;

/// The body as the app gets it.
pub enum Upload {
    /// Empty, or read whole: it can be sent again.
    Whole(Bytes),
    Streamed(Box<Streamed>),
}

pub struct Streamed {
    /// What was read before the body proved too large to buffer.
    pub start: Option<Bytes>,
    pub rest: ClientBody,
    pub reserved: Arc<Reserved>,
    pub progress: Rc<Progress>,
}

/// How a streamed upload is going, for the exchange that waits on its reply.
#[derive(Default)]
pub struct Progress {
    /// Since when it has been the app's turn. `None` while the client is awaited.
    pub app_turn_since: Cell<Option<Instant>>,
    /// The client's fault, if the upload broke off.
    pub fault: RefCell<Option<Refusal>>,
}

impl Upload {
    /// For one attempt. Only a whole body stays, for another.
    pub fn lend(&mut self) -> Self {
        match self {
            Self::Whole(bytes) => Self::Whole(bytes.clone()),
            Self::Streamed(_) => std::mem::replace(self, Self::Whole(Bytes::new())),
        }
    }

    pub fn progress(&self) -> Option<Rc<Progress>> {
        match self {
            Self::Whole(_) => None,
            Self::Streamed(streamed) => Some(streamed.progress.clone()),
        }
    }
}

impl Streamed {
    fn poll_next(&mut self, cx: &mut Context) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        if let Some(data) = self.start.take() {
            return Poll::Ready(Ok(Some(Frame::data(data))));
        }
        let mut frame = ready!(self.rest.poll_next(cx))
            .inspect_err(|fault| drop(self.progress.fault.replace(Some(fault.clone()))))?;
        if let Some(trailers) = frame.as_mut().and_then(Frame::trailers_mut) {
            self.reserved.remove_from(trailers, false);
        }
        Poll::Ready(Ok(frame))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes))))),
            Self::Streamed(streamed) => {
                let next = streamed.poll_next(cx);
                streamed.progress.app_turn_since.set(next.is_ready().then(Instant::now));
                next.map(Result::transpose)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streamed(streamed) => streamed.start.is_none() && streamed.rest.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let length = match self {
            Self::Whole(bytes) => Some(bytes.len() as u64),
            Self::Streamed(streamed) => {
                streamed.rest.length().map(|rest| rest + streamed.start.as_ref().map_or(0, |data| data.len() as u64))
            }
        };
        length.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
