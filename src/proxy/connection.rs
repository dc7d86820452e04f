//! The use of one connection to the app for one exchange, in either version of HTTP.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::Either;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http2};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::time::Instant;

use super::http1::Http1;
use super::server::Server;
use super::upload::{Progress, Upload};
use super::{Added, Inbound, outbound};
use crate::clock;
use crate::net::deadline::Deadline;
use crate::net::describe;
use crate::net::executor::ThisWorker;

pub struct Link {
    pub wire: Wire,
    pub deadline: Deadline,
    pub server: u64,
    pub generation: u64,
    pub idle_since: Instant,
}

#[expect(clippy::large_enum_variant, reason = "a link is boxed as a whole")]
pub enum Wire {
    Http1(Http1),
    /// The count of references is the count of streams.
    Http2(Rc<http2::SendRequest<Upload>>),
}

type Sent = Result<Response<Incoming>, TrySendError<Request<Upload>>>;

pub enum Failure {
    /// Nothing of the request went out, so here is its body again.
    Unsent(Upload),
    /// An HTTP/2 app has said that it did nothing with the request.
    Declined,
    Broken(String),
    TimedOut,
}

impl Failure {
    /// RFC 9113, section 8.7: a stream that is refused, or lies past an orderly GOAWAY, was not processed.
    fn of(error: &hyper::Error) -> Self {
        let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<h2::Error>());
        match cause.filter(|cause| cause.is_remote()).map(|cause| (cause.is_go_away(), cause.reason())) {
            Some((true, Some(h2::Reason::NO_ERROR)) | (false, Some(h2::Reason::REFUSED_STREAM))) => Self::Declined,
            _ => Self::Broken(describe(error)),
        }
    }
}

impl Link {
    pub async fn open(server: &Server, only_http1: bool, patience: Duration) -> io::Result<Box<Self>> {
        let (stream, is_http2) = server.connect(only_http1, patience).await?;
        let wire = if is_http2 {
            let (sender, connection) = http2::Builder::new(ThisWorker)
                .timer(TokioTimer::new())
                .initial_stream_window_size(256 << 10)
                // Room for every stream's window, so that one slow reader holds up no other.
                .initial_connection_window_size(32 << 20)
                .max_header_list_size(256 << 10)
                .handshake(TokioIo::new(stream))
                .await
                .map_err(io::Error::other)?;
            tokio::task::spawn_local(connection);
            Wire::Http2(Rc::new(sender))
        } else {
            Wire::Http1(Http1::handshake(stream).await.map_err(io::Error::other)?)
        };
        Ok(Self::over(wire, server))
    }

    pub fn over(wire: Wire, server: &Server) -> Box<Self> {
        let (deadline, generation) = (Deadline::after(Duration::from_secs(3600)), server.generation.load(Relaxed));
        Box::new(Self { wire, deadline, server: server.id, generation, idle_since: Instant::now() })
    }

    /// Hands a request to the connection. The result is for [`Link::await_reply`].
    pub fn send(
        &mut self,
        inbound: &Inbound,
        added: &Added,
        body: Upload,
        server: &Server,
    ) -> impl Future<Output = Sent> + use<> {
        match &mut self.wire {
            Wire::Http1(http1) => {
                let (request, lines) = outbound::as_http1(inbound, added, body, server);
                http1.add_to_next_head(lines);
                Either::Left(http1.sender.try_send_request(request))
            }
            Wire::Http2(sender) => {
                let request = outbound::as_http2(inbound, added, body, server);
                Either::Right(Box::pin(http2::SendRequest::clone(sender).try_send_request(request)))
            }
        }
    }

    /// Waits for the head of the reply. Time spent waiting for the client's `upload` does not count.
    pub fn await_reply(
        &mut self,
        mut reply: Pin<&mut impl Future<Output = Sent>>,
        upload: Option<&Progress>,
        patience: Duration,
    ) -> impl Future<Output = Result<Response<Incoming>, Failure>> {
        self.deadline.set(clock::recent() + patience);
        poll_fn(move |cx| match self.drive(cx, |cx| reply.as_mut().poll(cx)) {
            Poll::Ready(reply) => Poll::Ready(reply.map_err(|mut error| match error.take_message() {
                Some(request) => Failure::Unsent(request.into_body()),
                None => Failure::of(&error.into_error()),
            })),
            Poll::Pending => self.poll_overdue(cx, upload, patience).map(|()| Err(Failure::TimedOut)),
        })
    }

    /// Polls something that waits on this connection alone.
    pub fn drive<T>(&mut self, cx: &mut Context, mut step: impl FnMut(&mut Context) -> Poll<T>) -> Poll<T> {
        match &mut self.wire {
            Wire::Http1(http1) => http1.drive(cx.waker(), |cx, _| step(cx)),
            Wire::Http2(_) => step(cx),
        }
    }

    /// Ready once it has been the app's turn for all of `patience`. It follows a [`Link::drive`] that is pending.
    pub fn poll_overdue(&mut self, cx: &Context, upload: Option<&Progress>, patience: Duration) -> Poll<()> {
        // This waker stays the same from one request to the next, so the timer is left alone.
        let waker = if let Wire::Http1(http1) = &self.wire { &http1.waker } else { cx.waker() };
        while self.deadline.poll_passed(&mut Context::from_waker(waker)).is_ready() {
            let now = Instant::now();
            match upload.map(|progress| progress.app_turn_since.get().unwrap_or(now) + patience) {
                Some(later) if later > now => self.deadline.set(later),
                _ => return Poll::Ready(()),
            }
        }
        Poll::Pending
    }

    /// Goes on sending an upload that the app has accepted before reading it all.
    pub async fn finish_upload(mut self: Box<Self>, progress: Rc<Progress>, patience: Duration) {
        self.deadline.set(Instant::now() + patience);
        poll_fn(|cx| {
            let Wire::Http1(http1) = &mut self.wire else { return Poll::Ready(()) };
            match http1.drive(cx.waker(), |cx, sender| sender.poll_ready(cx)) {
                Poll::Ready(_) => Poll::Ready(()),
                Poll::Pending => self.poll_overdue(cx, Some(&progress), patience),
            }
        })
        .await;
    }
}
