//! What a client connection is doing, and so how long it may go on doing it.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use crate::clock;
use crate::config::Limits;
use crate::gateway::ResponseBody;
use crate::proxy::Uploads;
use crate::refusal::Refusal;

pub struct Activity {
    /// From a request's head to the end of its response.
    requests: Cell<u32>,
    /// Responses that have more to send, and wait for the client to take it.
    unread_responses: Cell<u32>,
    /// Some of a response may not have reached the socket.
    pub has_unsent: Cell<bool>,
    /// The connection is new, or a request's head has begun to arrive.
    pub awaits_head: Cell<bool>,
    /// Its streams time out one by one, and it needs a GOAWAY before it closes.
    pub is_http2: Cell<bool>,
    /// The client has kept an HTTP/1 connection waiting too long.
    pub has_timed_out: Cell<bool>,
    pub uploads: Rc<Uploads>,
    /// The last progress.
    since: Cell<Instant>,
    must_close: Cell<bool>,
    is_cut_off: Cell<bool>,
    task: RefCell<Option<Waker>>,
}

impl Activity {
    pub fn new() -> Self {
        Self {
            requests: 0.into(),
            unread_responses: 0.into(),
            has_unsent: false.into(),
            awaits_head: true.into(),
            is_http2: false.into(),
            has_timed_out: false.into(),
            uploads: Rc::default(),
            since: Instant::now().into(),
            must_close: false.into(),
            is_cut_off: false.into(),
            task: None.into(),
        }
    }

    pub fn progress(&self) {
        self.since.set(clock::recent());
    }

    pub fn last_progress(&self) -> Instant {
        self.since.get()
    }

    pub fn has_requests(&self) -> bool {
        self.requests.get() > 0
    }

    /// Nothing is under way in either direction, but perhaps a head.
    pub fn is_quiet(&self) -> bool {
        !self.has_requests() && !self.has_unsent.get() && !self.uploads.is_active()
    }

    /// When the connection is to be closed, unless something happens. Requests in flight have their own timeouts.
    pub fn deadline(&self, limits: &Limits) -> Option<Instant> {
        let limit = if self.unread_responses.get() > 0 && !self.is_http2.get() {
            &limits.body_timeout
        } else if self.has_requests() || self.uploads.is_active() {
            return None;
        } else if self.awaits_head.get() {
            &limits.head_timeout
        } else {
            &limits.idle_timeout
        };
        Some(self.since.get() + limit.0)
    }

    /// Since when the connection has waited on its client, if closing it would cost no prompt client anything.
    pub fn waiting_since(&self) -> Option<Instant> {
        const SLOW: Duration = Duration::from_secs(2);
        let is_mid_body = self.unread_responses.get() > 0 || self.uploads.is_active() || !self.has_requests();
        (self.is_quiet() || (is_mid_body && self.since.get().elapsed() > SLOW)).then(|| self.since.get())
    }

    pub fn ask_to_close(&self) {
        self.must_close.set(true);
        self.task.borrow().iter().for_each(Waker::wake_by_ref);
    }

    /// Makes the connection break off its unfinished response, if any, the next time its task runs.
    pub fn cut_off(&self) {
        self.is_cut_off.set(self.has_unsent.get());
        self.ask_to_close();
    }

    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off.get()
    }

    /// Names the connection's task, to be woken by [`Activity::ask_to_close`].
    pub fn run_by(&self, task: &Waker) {
        self.task.replace(Some(task.clone()));
    }

    pub fn must_close(&self) -> bool {
        self.must_close.get()
    }
}

/// One request in flight.
pub struct InFlight {
    activity: Rc<Activity>,
    is_unread: bool,
}

impl InFlight {
    pub fn begin(activity: &Rc<Activity>) -> Self {
        activity.requests.update(|count| count + 1);
        activity.awaits_head.set(false);
        activity.has_unsent.set(true);
        Self { activity: activity.clone(), is_unread: false }
    }

    pub fn track(mut self, body: Option<ResponseBody>) -> TrackedBody {
        self.set_unread(body.is_some());
        TrackedBody { body, request: self }
    }

    fn set_unread(&mut self, is_unread: bool) {
        let was_unread = std::mem::replace(&mut self.is_unread, is_unread);
        self.activity.unread_responses.update(|count| count + u32::from(is_unread) - u32::from(was_unread));
        if is_unread && !was_unread {
            self.activity.progress();
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        if !self.is_unread {
            self.activity.progress();
        }
        self.set_unread(false);
        self.activity.requests.update(|count| count - 1);
    }
}

/// A response's body, which tells the connection when it waits for the client.
pub struct TrackedBody {
    body: Option<ResponseBody>,
    request: InFlight,
}

impl TrackedBody {
    pub fn inner_mut(&mut self) -> Option<&mut ResponseBody> {
        self.body.as_mut()
    }
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        let Some(body) = &mut self.body else { return };
        if self.request.activity.has_timed_out.get() {
            body.broken_off(&Refusal::ReplyUnread);
        } else if self.request.activity.is_cut_off() {
            let cause = "the reply was broken off at limits.drain_timeout, or to keep to limits.connections";
            body.broken_off(&Refusal::Unavailable(cause.into()));
        }
    }
}

impl Body for TrackedBody {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let Self { body: Some(body), request } = self.get_mut() else { return Poll::Ready(None) };
        let frame = Pin::new(body).poll_frame(cx);
        if frame.is_ready() && request.is_unread {
            request.activity.progress();
        }
        request.set_unread(frame.is_ready());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(ResponseBody::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), ResponseBody::size_hint)
    }
}
