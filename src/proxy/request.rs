//! A request as the client sends it.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame};
use tokio::time::Instant;

use super::pinned::PinnedConnections;
use crate::config::Size;
use crate::net::body::IncomingBody;
use crate::net::deadline::Deadline;
use crate::refusal::Refusal;

/// How long the rest of an unwanted HTTP/2 body is discarded.
const DISCARD_TIME: Duration = Duration::from_secs(5);

pub struct ClientRequest {
    pub head: Parts,
    /// Boxed, since most requests have none, and every byte of a request's state is copied.
    pub body: Option<Box<ClientBody>>,
    /// Those of the client's connection.
    pub pinned: Rc<PinnedConnections>,
}

/// The request bodies of one client connection.
#[derive(Default)]
pub struct Uploads {
    active: Cell<u32>,
    has_abandoned: Cell<bool>,
    probe: Cell<Probe>,
    /// The connection's task, while it waits for a body to end or to run dry.
    connection_task: Cell<Option<Waker>>,
    /// The task that last waited for more of a body.
    reading_task: Cell<Option<Waker>>,
}

/// The state of [`Uploads::poll_drained`].
#[derive(Clone, Copy, Default, PartialEq)]
enum Probe {
    #[default]
    Off,
    Asked,
    WantsMore,
}

/// The body as the client sends it, within a size limit and a timeout.
pub struct ClientBody {
    /// Taken only when this is dropped.
    incoming: Option<IncomingBody>,
    /// Absent once the body has ended.
    uploads: Option<Rc<Uploads>>,
    on_first_read: Option<Box<dyn FnOnce()>>,
    received: u64,
    max_size: Option<Size>,
    /// The longest wait for the next bytes.
    pub(super) timeout: Option<Duration>,
    deadline: Option<Deadline>,
    is_waiting: bool,
}

impl Uploads {
    pub fn is_active(&self) -> bool {
        self.active.get() > 0
    }

    /// Every body so far was read to its end.
    pub fn is_complete(&self) -> bool {
        !self.is_active() && !self.has_abandoned.get()
    }

    /// Ready once no body is being read.
    pub fn poll_ended(&self, cx: &Context) -> Poll<()> {
        if !self.is_active() {
            return Poll::Ready(());
        }
        self.connection_task.set(Some(cx.waker().clone()));
        Poll::Pending
    }

    /// Ready once the body has ended, or its reader has taken all that has arrived and wants more.
    pub fn poll_drained(&self, cx: &Context) -> Poll<()> {
        if self.probe.take() == Probe::WantsMore || self.poll_ended(cx).is_ready() {
            return Poll::Ready(());
        }
        self.probe.set(Probe::Asked);
        self.reading_task.take().into_iter().for_each(Waker::wake);
        Poll::Pending
    }

    fn on_pending(&self, cx: &Context) {
        self.reading_task.set(Some(cx.waker().clone()));
        if self.probe.get() == Probe::Asked {
            self.probe.set(Probe::WantsMore);
            self.connection_task.take().into_iter().for_each(Waker::wake);
        }
    }

    fn on_end(&self) {
        self.active.update(|count| count - 1);
        self.reading_task.take();
        self.connection_task.take().into_iter().for_each(Waker::wake);
    }
}

impl ClientBody {
    /// `None` when there is no body.
    pub fn new(incoming: IncomingBody, uploads: &Rc<Uploads>) -> Option<Box<Self>> {
        if incoming.is_end_stream() {
            return None;
        }
        uploads.active.update(|count| count + 1);
        Some(Box::new(Self {
            incoming: Some(incoming),
            uploads: Some(uploads.clone()),
            on_first_read: None,
            received: 0,
            max_size: None,
            timeout: None,
            deadline: None,
            is_waiting: false,
        }))
    }

    /// For `Expect: 100-continue`. A body is first read when its request has been allowed.
    pub fn on_first_read(&mut self, action: impl FnOnce() + 'static) {
        self.on_first_read = Some(Box::new(action));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.uploads.is_none()
    }

    /// The bytes still to come, when the client has said.
    pub(super) fn length(&self) -> Option<u64> {
        self.incoming.as_ref()?.size_hint().exact()
    }

    pub(super) fn limit(&mut self, max_size: Option<Size>, timeout: Duration) -> Result<(), Refusal> {
        (self.max_size, self.timeout) = (max_size, Some(timeout));
        self.check_size(self.length().unwrap_or(0))
    }

    /// Skips trailers, for which a message with a length has no place (RFC 9110, section 6.5.1).
    pub(super) async fn next_data(&mut self) -> Result<Option<Bytes>, Refusal> {
        Ok(poll_fn(|cx| self.poll_next(cx)).await?.and_then(|frame| frame.into_data().ok()))
    }

    pub(super) fn poll_next(&mut self, cx: &mut Context) -> Poll<Result<Option<Frame<Bytes>>, Refusal>> {
        let Some(incoming) = self.incoming.as_mut().filter(|_| self.uploads.is_some()) else {
            return Poll::Ready(Ok(None));
        };
        self.on_first_read.take().into_iter().for_each(|action| action());
        let Poll::Ready(frame) = Pin::new(&mut *incoming).poll_frame(cx) else {
            self.uploads.iter().for_each(|uploads| uploads.on_pending(cx));
            return self.poll_timeout(cx).map(|()| Err(Refusal::TimedOut { limit: "body_timeout" }));
        };
        self.is_waiting = false;
        let frame = frame.transpose().map_err(|_| Refusal::BadRequest("the body is malformed or cut short"))?;
        if (frame.as_ref().is_none_or(Frame::is_trailers) || incoming.is_end_stream())
            && let Some(uploads) = self.uploads.take()
        {
            uploads.on_end();
        }
        self.received += frame.as_ref().and_then(Frame::data_ref).map_or(0, |data| data.len() as u64);
        Poll::Ready(self.check_size(self.received).map(|()| frame))
    }

    fn poll_timeout(&mut self, cx: &mut Context) -> Poll<()> {
        let Some(timeout) = self.timeout else { return Poll::Pending };
        let deadline = self.deadline.get_or_insert_with(|| Deadline::after(timeout));
        if !std::mem::replace(&mut self.is_waiting, true) {
            deadline.set(Instant::now() + timeout);
        }
        deadline.poll_passed(cx)
    }

    fn check_size(&self, size: u64) -> Result<(), Refusal> {
        self.max_size.filter(|limit| size > limit.0).map_or(Ok(()), |limit| Err(Refusal::BodyTooLarge { limit }))
    }
}

impl Drop for ClientBody {
    fn drop(&mut self) {
        let Some((uploads, mut incoming)) = self.uploads.take().zip(self.incoming.take()) else { return };
        uploads.on_end();
        if let IncomingBody::Http1(_) = incoming {
            // A small body has arrived with its head, so refusing it need not cost the connection.
            let _ = Pin::new(&mut incoming).poll_frame(&mut Context::from_waker(Waker::noop()));
            uploads.has_abandoned.update(|before| before || !incoming.is_end_stream());
        } else {
            // Dropping a body that is still coming resets its stream, and some versions of curl then lose the reply.
            let discard = async move { while let Some(Ok(_)) = incoming.frame().await {} };
            tokio::spawn(tokio::time::timeout(DISCARD_TIME, discard));
        }
    }
}
