//! A connection to the app, or one stream of it, while a request uses it.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Response;
use http::request::Parts;
use tokio::time::Instant;

use super::failure::AttemptError;
use super::http1::Http1Connection;
use super::http2::Http2Stream;
use super::outbound;
use super::server::Server;
use super::upload::{Progress, Upload};
use crate::clock;
use crate::net::body::IncomingBody;
use crate::net::deadline::Deadline;
use crate::net::fields::Fields;

pub struct Connection {
    pub transport: Transport,
    pub server: u64,
    pub key: ReuseKey,
    /// It was opened for this request, and has not answered yet.
    pub is_new: bool,
    /// Its place among the server's connections, in the order of their first replies.
    pub number: u64,
    pub idle_since: Instant,
    deadline: Deadline,
}

pub enum Transport {
    Http1(Http1Connection),
    Http2(Http2Stream),
}

/// What a connection was opened with. It is used again only while that holds.
#[derive(Clone, Copy, PartialEq)]
pub struct ReuseKey {
    /// The server's count of address changes.
    pub generation: u64,
    /// The most header fields in a reply.
    pub max_fields: usize,
}

impl Connection {
    pub fn new(transport: Transport, server: &Server, key: ReuseKey, is_new: bool) -> Box<Self> {
        let (idle_since, deadline) = (Instant::now(), Deadline::after(Duration::from_secs(3600)));
        Box::new(Self { transport, server: server.id, key, is_new, number: 0, idle_since, deadline })
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.transport, Transport::Http2(_))
    }

    /// Whether it can take a request. `ask_kernel` makes sure, at the cost of a system call.
    pub fn is_open(&self, ask_kernel: bool) -> bool {
        match &self.transport {
            Transport::Http1(http1) if ask_kernel => http1.client.is_open(),
            Transport::Http1(http1) => http1.client.is_ready(),
            Transport::Http2(stream) => stream.is_usable(),
        }
    }

    /// Sends a request, and waits for the head of the reply. `timeout` counts from the upload's last progress.
    pub async fn send(
        &mut self,
        head: &Parts,
        added: &Fields,
        upload: Upload,
        server: &Server,
        timeout: Duration,
    ) -> Result<Response<IncomingBody>, AttemptError> {
        let progress = upload.progress().cloned();
        let Self { transport, deadline, .. } = self;
        deadline.set(clock::recent() + timeout);
        let mut poll_timeout = |cx: &mut Context| poll_stalled(deadline, cx, progress.as_deref(), timeout);
        match transport {
            Transport::Http1(http1) => {
                let mut reply = pin!(http1.client.send(outbound::as_http1(head, upload, server), added));
                let reply = poll_fn(|cx| match reply.as_mut().poll(cx) {
                    Poll::Ready(Ok(reply)) => Poll::Ready(Ok(http1.on_reply(head, reply))),
                    Poll::Ready(Err(error)) => Poll::Ready(Err(http1.on_error(error))),
                    Poll::Pending => poll_timeout(cx).map(|()| Err(AttemptError::TimedOut)),
                });
                reply.await
            }
            Transport::Http2(stream) => {
                let mut reply = stream.send(outbound::as_http2(head, added, &upload, server), upload)?;
                let reply = poll_fn(|cx| match stream.poll_reply(&mut reply, cx) {
                    Poll::Pending if poll_timeout(cx).is_ready() => {
                        stream.give_up();
                        Poll::Ready(Err(AttemptError::TimedOut))
                    }
                    reply => reply,
                });
                reply.await
            }
        }
    }

    /// Starts the time for [`Self::poll_stalled`].
    pub fn start_waiting(&mut self, timeout: Duration) {
        self.deadline.set(Instant::now() + timeout);
    }

    pub fn poll_stalled(&mut self, cx: &mut Context, upload: Option<&Progress>, timeout: Duration) -> Poll<()> {
        poll_stalled(&mut self.deadline, cx, upload, timeout)
    }

    pub fn is_request_sent(&self) -> bool {
        match &self.transport {
            Transport::Http1(http1) => http1.client.is_ready(),
            Transport::Http2(stream) => stream.is_request_sent(),
        }
    }

    /// Waits until the client has sent its whole body, or the upload stalls.
    pub async fn wait_for_client_body(&mut self, upload: &Progress, timeout: Duration) {
        self.start_waiting(timeout);
        poll_fn(|cx| match upload.poll_received(cx) {
            Poll::Pending => self.poll_stalled(cx, Some(upload), timeout),
            received => received,
        })
        .await;
    }

    /// For when the reply has ended first: waits until the app has the whole request, or stalls.
    pub async fn finish_request(&mut self, upload: Option<&Progress>, timeout: Duration) {
        self.start_waiting(timeout);
        poll_fn(|cx| {
            let sent = match &mut self.transport {
                Transport::Http1(http1) => http1.client.poll_request_sent(cx),
                Transport::Http2(stream) => stream.poll_request_sent(cx),
            };
            if sent.is_ready() { sent } else { self.poll_stalled(cx, upload, timeout) }
        })
        .await;
    }
}

/// Ready once the deadline has passed, and the upload has not moved for `timeout` either.
fn poll_stalled(deadline: &mut Deadline, cx: &mut Context, upload: Option<&Progress>, timeout: Duration) -> Poll<()> {
    while deadline.poll_passed(cx).is_ready() {
        let now = Instant::now();
        match upload.map(|progress| progress.last_moved.get().unwrap_or(now) + timeout) {
            Some(later) if later > now => deadline.set(later),
            _ => return Poll::Ready(()),
        }
    }
    Poll::Pending
}
