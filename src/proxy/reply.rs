//! The body of the app's reply, streamed through as it comes.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::connection::Link;
use super::pool;
use super::upload::Progress;
use crate::net::describe;
use crate::refusal::Refusal;

pub struct ReplyBody {
    incoming: Incoming,
    /// Goes back to the pool when the body ends. Dropping it before that closes the connection.
    link: Option<Box<Link>>,
    upload: Option<Rc<Progress>>,
    patience: Duration,
    /// An event stream may rest for as long as it likes.
    may_rest: bool,
    is_resting: bool,
    accepts_upload: bool,
}

impl ReplyBody {
    pub(super) fn new(
        incoming: Incoming,
        link: Box<Link>,
        upload: Option<Rc<Progress>>,
        patience: Duration,
        may_rest: bool,
        accepts_upload: bool,
    ) -> Self {
        let mut body =
            Self { incoming, link: Some(link), upload, patience, may_rest, is_resting: false, accepts_upload };
        if body.incoming.is_end_stream() {
            body.release();
        }
        body
    }

    fn release(&mut self) {
        let busy = self.link.take().and_then(pool::put);
        if let Some((link, upload)) = busy.zip(self.upload.take()).filter(|_| self.accepts_upload) {
            tokio::task::spawn_local(link.finish_upload(upload, self.patience));
        }
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = Refusal;

    /// An error makes hyper break off the reply, so that the client cannot take it for a whole one.
    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let this = self.get_mut();
        let Some(link) = &mut this.link else { return Poll::Ready(None) };
        let frame = match link.drive(cx, |cx| Pin::new(&mut this.incoming).poll_frame(cx)) {
            Poll::Ready(frame) => frame.transpose().map_err(|error| Refusal::UpstreamFailed(describe(&error)))?,
            Poll::Pending if this.may_rest => return Poll::Pending,
            Poll::Pending => {
                if !std::mem::replace(&mut this.is_resting, true) {
                    link.deadline.set(Instant::now() + this.patience);
                }
                let stalled = || Refusal::UpstreamFailed("the reply stalled past limits.body_timeout".to_owned());
                return link.poll_overdue(cx, this.upload.as_deref(), this.patience).map(|()| Some(Err(stalled())));
            }
        };
        this.is_resting = false;
        if frame.as_ref().is_none_or(Frame::is_trailers) || this.incoming.is_end_stream() {
            this.release();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.link.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}
