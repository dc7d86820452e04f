//! Serves an HTTP/2 connection: accepts its streams, and closes it without losing a request or a response.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::Reason;
use h2::server::{Builder, Connection};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::activity::InFlight;
use super::http2_stream::{self, Outcome};
use super::session::Session;
use super::socket::ClientSocket;
use crate::net::deadline::Deadline;
use crate::net::http2::{CONNECTION_WINDOW, MAX_STREAMS, STREAM_WINDOW};

/// How far a connection's cancelled requests may run ahead of its answered ones.
const MAX_CANCELLED: u32 = 2 * MAX_STREAMS;
/// How long a quiet connection waits after its first GOAWAY, for a request that was already on its way.
const GOAWAY_GRACE: Duration = Duration::from_secs(1);

struct Http2<'s> {
    connection: Connection<&'s mut ClientSocket, Bytes>,
    session: Rc<Session>,
    streams: JoinSet<Outcome>,
    /// h2 bounds the resets of streams that have not been accepted yet. This bounds the others, each of
    /// which has made the app work and left its place to the next.
    cancelled: u32,
}

enum End {
    /// The client has had its last GOAWAY, or has left.
    Closed,
    /// The client floods the connection, or the gateway has run out of time or room for it.
    Aborted,
}

pub async fn serve(mut socket: ClientSocket, session: Rc<Session>) {
    let (head_size, head_timeout, body_timeout) = {
        let limits = &session.current.snapshot().limits;
        (limits.head_size.0 as u32, limits.head_timeout.0, limits.body_timeout.0)
    };
    let handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        // h2's own 431 names no limit, so it is only the backstop.
        .max_header_list_size(2 * head_size)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(STREAM_WINDOW as usize)
        .handshake(&mut socket);
    let Ok(Ok(connection)) = timeout(head_timeout, handshake).await else { return };
    session.activity.is_http2.set(true);
    let end = Http2 { connection, session, streams: JoinSet::new(), cancelled: 0 }.run(body_timeout).await;
    if let End::Closed = end {
        // A client that is still reading sends WINDOW_UPDATE, which a closed socket would answer with a reset.
        let close = async {
            socket.wait_until_sent().await?;
            socket.close().await
        };
        let _ = timeout(body_timeout, close).await;
    }
}

impl Http2<'_> {
    async fn run(mut self, body_timeout: Duration) -> End {
        let session = self.session.clone();
        let (activity, mut timer) = (&session.activity, session.timer());
        activity.run_by(&poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
        let serving = poll_fn(|cx| match self.poll_streams(cx) {
            Poll::Pending if activity.must_close() => Poll::Ready(None),
            Poll::Pending => session.poll_timed_out(&mut timer, cx).map(|()| None),
            Poll::Ready(end) => Poll::Ready(Some(end)),
        });
        if let Some(end) = serving.await {
            return end;
        }

        // RFC 9113, section 6.8: this GOAWAY still admits requests, and h2 closes once the client confirms it.
        self.connection.graceful_shutdown();
        let mut timer = Deadline::after(GOAWAY_GRACE);
        let closing = poll_fn(|cx| {
            if let Poll::Ready(end) = self.poll_streams(cx) {
                return Poll::Ready(Some(end));
            }
            while timer.poll_passed(cx).is_ready() {
                let limit = if activity.has_unsent.get() { body_timeout } else { GOAWAY_GRACE };
                if !activity.has_requests()
                    && !activity.uploads.is_active()
                    && activity.last_progress().elapsed() >= limit
                {
                    return Poll::Ready(None);
                }
                timer.set(Instant::now() + GOAWAY_GRACE / 4);
            }
            Poll::Pending
        });
        if let Some(end) = closing.await {
            return end;
        }

        // The client has not confirmed it. This one names the last request that was taken.
        self.connection.abrupt_shutdown(Reason::NO_ERROR);
        match timeout(GOAWAY_GRACE, poll_fn(|cx| self.connection.poll_closed(cx))).await {
            Ok(_) => End::Closed,
            Err(_) => End::Aborted,
        }
    }

    /// Drives the connection, and starts a task for each new stream.
    fn poll_streams(&mut self, cx: &mut Context) -> Poll<End> {
        loop {
            while let Poll::Ready(Some(outcome)) = self.streams.poll_join_next(cx) {
                let is_cancelled = matches!(outcome, Ok(Outcome::Cancelled));
                self.cancelled = if is_cancelled { self.cancelled + 1 } else { self.cancelled.saturating_sub(1) };
            }
            if self.cancelled > MAX_CANCELLED || self.session.activity.is_cut_off() {
                return Poll::Ready(End::Aborted);
            }
            match std::task::ready!(self.connection.poll_accept(cx)) {
                Some(Ok((request, respond))) => {
                    let in_flight = InFlight::begin(&self.session.activity);
                    self.streams.spawn_local(http2_stream::serve(self.session.clone(), in_flight, request, respond));
                }
                Some(Err(_)) => return Poll::Ready(End::Aborted),
                None => return Poll::Ready(End::Closed),
            }
        }
    }
}
