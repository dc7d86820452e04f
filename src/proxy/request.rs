//! A request as the client sends it.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use tokio::time::Instant;

use super::spellings::Spellings;
use crate::config::Size;
use crate::net::deadline::Deadline;
use crate::refusal::Refusal;

const LINGER: Duration = Duration::from_secs(5);

pub struct Inbound {
    pub head: Parts,
    /// Boxed, since most requests have none, and every byte of a request's state is copied.
    pub body: Option<Box<ClientBody>>,
    pub spellings: Spellings,
}

/// How far an HTTP/1 connection is through its current request's body.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum UploadState {
    #[default]
    Done,
    Reading,
    /// The rest will never be read, so the connection cannot take another request.
    Abandoned,
}

/// The body as the client sends it, within a size and a pace.
pub struct ClientBody {
    /// Taken only when this is dropped.
    incoming: Option<Incoming>,
    lingers: bool,
    state: Option<Rc<Cell<UploadState>>>,
    received: u64,
    max_size: Option<Size>,
    patience: Option<Duration>,
    stall: Option<Deadline>,
    is_stalled: bool,
}

impl ClientBody {
    /// `None` when there is no body.
    pub fn new(incoming: Incoming, state: &Rc<Cell<UploadState>>) -> Option<Box<Self>> {
        if incoming.is_end_stream() {
            return None;
        }
        state.set(UploadState::Reading);
        Some(Box::new(Self {
            incoming: Some(incoming),
            lingers: false,
            state: Some(state.clone()),
            received: 0,
            max_size: None,
            patience: None,
            stall: None,
            is_stalled: false,
        }))
    }

    /// For HTTP/2, where dropping a body that is still coming resets its stream. Some versions of curl
    /// then lose the answer, so the rest is discarded for a while instead.
    pub fn lingering(mut self: Box<Self>) -> Box<Self> {
        self.lingers = true;
        self
    }

    pub(super) fn is_empty(&self) -> bool {
        self.incoming.as_ref().is_none_or(Incoming::is_end_stream)
    }

    /// The bytes still to come, when the client has said.
    pub(super) fn length(&self) -> Option<u64> {
        self.incoming.as_ref()?.size_hint().exact()
    }

    pub(super) fn limit(&mut self, max_size: Option<Size>, patience: Option<Duration>) -> Result<(), Refusal> {
        (self.max_size, self.patience) = (max_size, patience);
        self.check_size(self.length().unwrap_or(0))
    }

    pub(super) fn poll_next(&mut self, cx: &mut Context) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        let Some(incoming) = &mut self.incoming else { return Poll::Ready(Ok(None)) };
        let Poll::Ready(frame) = Pin::new(incoming).poll_frame(cx) else {
            return self.poll_stalled(cx).map(|()| Err(Refusal::TimedOut { limit: "body_timeout" }));
        };
        self.is_stalled = false;
        let frame = frame.transpose().map_err(|_| Refusal::BadRequest("the body is malformed or cut short"))?;
        if (frame.is_none() || self.is_empty())
            && let Some(state) = self.state.take()
        {
            state.set(UploadState::Done);
        }
        self.received += frame.as_ref().and_then(Frame::data_ref).map_or(0, |data| data.len() as u64);
        Poll::Ready(self.check_size(self.received).map(|()| frame))
    }

    fn poll_stalled(&mut self, cx: &mut Context) -> Poll<()> {
        let Some(patience) = self.patience else { return Poll::Pending };
        let stall = self.stall.get_or_insert_with(|| Deadline::after(patience));
        if !std::mem::replace(&mut self.is_stalled, true) {
            stall.set(Instant::now() + patience);
        }
        stall.poll_passed(cx)
    }

    fn check_size(&self, size: u64) -> Result<(), Refusal> {
        self.max_size.filter(|limit| size > limit.0).map_or(Ok(()), |limit| Err(Refusal::BodyTooLarge { limit }))
    }
}

impl Drop for ClientBody {
    fn drop(&mut self) {
        let Some((state, mut incoming)) = self.state.take().zip(self.incoming.take()) else { return };
        if self.lingers {
            let discard = async move { while let Some(Ok(_)) = incoming.frame().await {} };
            return drop(tokio::spawn(tokio::time::timeout(LINGER, discard)));
        }
        // A small body has arrived with its head, so refusing it need not cost the connection.
        let _ = Pin::new(&mut incoming).poll_frame(&mut Context::from_waker(Waker::noop()));
        state.set(if incoming.is_end_stream() { UploadState::Done } else { UploadState::Abandoned });
    }
}
