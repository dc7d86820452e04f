//! The body of the app's reply, streamed through as it comes, and what becomes of the connection after it.

use std::net::IpAddr;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::connection::Connection;
use super::pinned::PinnedConnections;
use super::upload::Progress;
use super::{hop, pool};
use crate::net::body::IncomingBody;
use crate::net::describe;
use crate::refusal::Refusal;

/// Dropping it before its end stops the upload, and closes the connection or resets the stream.
pub struct ReplyBody {
    /// Absent once the body has ended.
    open: Option<(IncomingBody, Exchange)>,
    /// An event stream or a gRPC stream has no timeout.
    may_be_quiet: bool,
    is_waiting: bool,
}

pub(super) struct Exchange {
    pub connection: Box<Connection>,
    pub return_to: ReturnTo,
    pub upload: Option<Rc<Progress>>,
    /// Whether the app still gets the rest of the request if its reply ends first.
    pub finishes_upload: bool,
    /// `limits.body_timeout`.
    pub timeout: Duration,
}

pub(super) enum ReturnTo {
    Pool,
    Client(Weak<PinnedConnections>, IpAddr),
    Nowhere,
}

thread_local! {
    /// Each upload that outlives its reply holds a reference.
    static BACKGROUND_UPLOADS: Rc<()> = Rc::default();
}

/// Whether this worker is still sending a request that its app has already answered.
pub fn has_background_uploads() -> bool {
    BACKGROUND_UPLOADS.with(Rc::strong_count) > 1
}

impl ReplyBody {
    pub(super) fn new(incoming: IncomingBody, exchange: Exchange, may_be_quiet: bool) -> Self {
        if incoming.is_end_stream() {
            return Self::empty(exchange);
        }
        Self { open: Some((incoming, exchange)), may_be_quiet, is_waiting: false }
    }

    pub(super) fn empty(exchange: Exchange) -> Self {
        exchange.finish();
        Self { open: None, may_be_quiet: false, is_waiting: false }
    }

    /// Whether it is an event stream or a gRPC stream.
    pub fn is_stream(&self) -> bool {
        self.may_be_quiet
    }

    fn finish(&mut self) {
        if let Some((_, exchange)) = self.open.take() {
            exchange.finish();
        }
    }
}

impl Exchange {
    fn finish(mut self) {
        if self.connection.is_request_sent() {
            self.release();
        } else if self.finishes_upload {
            let counted = BACKGROUND_UPLOADS.with(Rc::clone);
            tokio::task::spawn_local(async move {
                self.connection.finish_request(self.upload.as_deref(), self.timeout).await;
                if self.connection.is_request_sent() {
                    self.release();
                }
                drop(counted);
            });
        }
    }

    fn release(self) {
        match self.return_to {
            ReturnTo::Pool => pool::put(self.connection),
            ReturnTo::Client(pinned, client_ip) => {
                if let Some(pinned) = pinned.upgrade() {
                    pinned.put(client_ip, self.connection);
                }
            }
            ReturnTo::Nowhere => {}
        }
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = Refusal;

    /// An error breaks off the reply, so that the client cannot take it for a whole one.
    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let this = self.get_mut();
        let Some((incoming, Exchange { connection, upload, timeout, .. })) = &mut this.open else {
            return Poll::Ready(None);
        };
        let mut frame = match Pin::new(&mut *incoming).poll_frame(cx) {
            Poll::Ready(frame) => frame.transpose().map_err(|error| {
                let upload_failure = upload.as_ref().and_then(|upload| upload.failure.take());
                upload_failure.unwrap_or_else(|| Refusal::UpstreamFailed(describe(&*error)))
            })?,
            Poll::Pending if this.may_be_quiet => return Poll::Pending,
            Poll::Pending => {
                if !std::mem::replace(&mut this.is_waiting, true) {
                    connection.start_waiting(*timeout);
                }
                let stalled = || Refusal::UpstreamFailed("the reply stalled past limits.body_timeout".to_owned());
                return connection.poll_stalled(cx, upload.as_deref(), *timeout).map(|()| Some(Err(stalled())));
            }
        };
        this.is_waiting = false;
        if let Some(trailers) = frame.as_mut().and_then(Frame::trailers_mut) {
            hop::tidy_trailers(trailers);
        }
        if frame.as_ref().is_none_or(Frame::is_trailers) || incoming.is_end_stream() {
            this.finish();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.open.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.open.as_ref().map_or(SizeHint::with_exact(0), |(incoming, _)| incoming.size_hint())
    }
}

impl Drop for ReplyBody {
    /// hyper stops at `Content-Length`, and an HTTP/2 app may end its stream in a later frame.
    fn drop(&mut self) {
        if self.size_hint().exact() == Some(0) {
            self.finish();
        }
    }
}
