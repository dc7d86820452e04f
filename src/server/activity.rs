//! What a client connection is doing, and so how long it may go on doing it.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use super::admission::Ticket;
use crate::clock;
use crate::config::Limits;
use crate::gateway::Answer;
use crate::proxy::UploadState;
use crate::refusal::Refusal;

pub struct Activity {
    /// From a request's head to the end of its answer.
    requests: Cell<u32>,
    /// Answers that have more to send, and wait for the client to take it.
    unread_answers: Cell<u32>,
    /// Some of an answer may not have reached the socket.
    pub owes_bytes: Cell<bool>,
    /// The connection is new, or a request's head has begun to arrive.
    pub awaits_head: Cell<bool>,
    pub upload: Rc<Cell<UploadState>>,
    /// Each HTTP/2 body holds a reference until it has been read. Only their number means anything.
    pub http2_uploads: Rc<Cell<UploadState>>,
    /// Held while something, most likely a request, waits to be read.
    pub ticket: Ticket,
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
            unread_answers: 0.into(),
            owes_bytes: false.into(),
            awaits_head: true.into(),
            upload: Rc::default(),
            http2_uploads: Rc::default(),
            ticket: Ticket::default(),
            since: Instant::now().into(),
            must_close: false.into(),
            is_cut_off: false.into(),
            task: None.into(),
        }
    }

    pub fn progress(&self) {
        self.since.set(clock::recent());
    }

    pub fn has_requests(&self) -> bool {
        self.requests.get() > 0
    }

    /// Nothing is under way in either direction, but perhaps a head.
    pub fn is_quiet(&self) -> bool {
        !self.has_requests()
            && !self.ticket.is_waiting()
            && !self.owes_bytes.get()
            && self.upload.get() != UploadState::Reading
    }

    /// When the connection is to be closed, unless something happens. Requests keep their own time.
    pub fn deadline(&self, limits: &Limits) -> Option<Instant> {
        let patience = if self.unread_answers.get() > 0 {
            &limits.body_timeout
        } else if self.has_requests() || self.upload.get() == UploadState::Reading {
            return None;
        } else if self.awaits_head.get() {
            &limits.head_timeout
        } else {
            &limits.idle_timeout
        };
        Some(self.since.get() + patience.0)
    }

    /// Since when the connection has waited on its client, if closing it would cost no prompt client anything.
    pub fn waiting_since(&self) -> Option<Instant> {
        const SLOW: Duration = Duration::from_secs(2);
        let is_uploading = self.upload.get() == UploadState::Reading || Rc::strong_count(&self.http2_uploads) > 1;
        let is_mid_body =
            self.unread_answers.get() > 0 || is_uploading || !(self.has_requests() || self.ticket.is_waiting());
        (self.is_quiet() || (is_mid_body && self.since.get().elapsed() > SLOW)).then(|| self.since.get())
    }

    pub fn ask_to_close(&self) {
        self.must_close.set(true);
        self.task.borrow().iter().for_each(Waker::wake_by_ref);
    }

    /// Has the connection break off the answer that it owes, if any, the next time its task runs.
    pub fn cut_off(&self) {
        self.is_cut_off.set(self.owes_bytes.get());
        self.ask_to_close();
    }

    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off.get()
    }

    /// Names the connection's task, to be woken by [`Activity::ask_to_close`].
    pub fn run_by(&self, task: &Waker) {
        self.task.replace(Some(task.clone()));
    }

    /// A request that has begun to arrive is still taken.
    pub fn is_ready_to_close(&self) -> bool {
        (self.must_close.get() && !self.awaits_head.get()) || self.upload.get() == UploadState::Abandoned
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
        activity.owes_bytes.set(true);
        Self { activity: activity.clone(), is_unread: false }
    }

    pub fn answer(mut self, answer: Option<Answer>) -> Served {
        self.set_unread(answer.is_some());
        Served { answer, request: self }
    }

    fn set_unread(&mut self, is_unread: bool) {
        let was_unread = std::mem::replace(&mut self.is_unread, is_unread);
        self.activity.unread_answers.update(|count| count + u32::from(is_unread) - u32::from(was_unread));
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

/// An answer's body, as hyper takes it.
pub struct Served {
    answer: Option<Answer>,
    request: InFlight,
}

impl Body for Served {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let Self { answer: Some(answer), request } = self.get_mut() else { return Poll::Ready(None) };
        let frame = Pin::new(answer).poll_frame(cx);
        if frame.is_ready() && request.is_unread {
            request.activity.progress();
        }
        request.set_unread(frame.is_ready());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.answer.as_ref().is_none_or(Answer::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.answer.as_ref().map_or(SizeHint::with_exact(0), Answer::size_hint)
    }
}
