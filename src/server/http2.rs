//! Serves an HTTP/2 connection.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Notify;

use super::activity::{InFlight, Served};
use super::admission;
use super::session::Session;
use super::socket::ClientSocket;
use crate::net::executor::ThisWorker;
use crate::net::lines::Lines;
use crate::net::stream::Stream;
use crate::proxy::{ClientBody, Inbound, Spellings};
use crate::refusal::Refusal;
use crate::throttle::RateLimitFields;

const MAX_STREAMS: u32 = 128;
const STREAM_WINDOW: u32 = 256 << 10;
/// How far a connection's cancelled requests may run ahead of its answered ones.
const MAX_CANCELLED: u32 = 2 * MAX_STREAMS;

struct Http2 {
    session: Rc<Session>,
    /// h2 bounds the resets of streams that have not been taken yet. This bounds the others, each of
    /// which has made the app work and left its place to the next.
    cancelled: Cell<u32>,
    flooded: Notify,
}

/// Counts a request when it ends. hyper drops one that the client has reset.
struct Fate<'a> {
    connection: &'a Http2,
    is_answered: bool,
}

pub async fn serve(stream: Stream, ahead: Bytes, session: Rc<Session>) {
    let socket = ClientSocket::new(stream, ahead, session.activity.clone(), None);
    let head_size = session.current.snapshot().limits.head_size.0 as u32;
    let state = Rc::new(Http2 { session: session.clone(), cancelled: 0.into(), flooded: Notify::new() });
    let service = service_fn(|request| answer(state.clone(), InFlight::begin(&session.activity), request));
    let mut connection = Builder::new(ThisWorker)
        .timer(TokioTimer::new())
        .max_concurrent_streams(MAX_STREAMS)
        // h2's own 431 names no limit, so it is only the backstop.
        .max_header_list_size(2 * head_size)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(4 * STREAM_WINDOW)
        .max_send_buf_size(STREAM_WINDOW as usize)
        .serve_connection(TokioIo::new(socket), service);
    let outcome = tokio::select! {
        biased;
        () = state.flooded.notified() => return,
        outcome = session.run(&mut connection, |connection| Pin::new(connection).graceful_shutdown()) => outcome,
    };
    if outcome.is_none() {
        // GOAWAY tells the client which of its requests it can send again.
        Pin::new(&mut connection).graceful_shutdown();
        let _ = tokio::time::timeout(Duration::from_secs(1), connection).await;
    }
}

async fn answer(
    state: Rc<Http2>,
    in_flight: InFlight,
    request: Request<Incoming>,
) -> Result<Response<Served>, Infallible> {
    let Session { current, activity, peer, entrance } = &*state.session;
    let mut fate = Fate { connection: &state, is_answered: false };
    admission::pass().await;
    let snapshot = current.snapshot();
    let response = if head_size(&request) > snapshot.limits.head_size.bytes() {
        snapshot.refuse_unread(Refusal::HeadTooLarge { limit: "head_size" }, peer)
    } else {
        let (head, incoming) = request.into_parts();
        let body = ClientBody::new(incoming, &activity.http2_uploads).map(ClientBody::lingering);
        let (mut request, mut rate_limit) =
            (Inbound { head, body, spellings: Spellings::default() }, RateLimitFields::default());
        let mut response = snapshot.serve(&mut request, peer, *entrance, &mut rate_limit).await;
        let mut lines = Lines::default();
        rate_limit.add_to(&mut lines);
        lines.fields().for_each(|(name, value)| _ = response.headers_mut().append(name, value));
        response
    };
    fate.is_answered = true;
    Ok(response.map(|answer| in_flight.answer(Some(answer))))
}

/// About what the head would take in HTTP/1.
fn head_size(request: &Request<Incoming>) -> usize {
    let fields = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    fields.sum::<usize>() + request.uri().path_and_query().map_or(0, |target| target.as_str().len())
}

impl Drop for Fate<'_> {
    fn drop(&mut self) {
        let Http2 { cancelled, flooded, .. } = self.connection;
        cancelled.update(|count| if self.is_answered { count.saturating_sub(1) } else { count + 1 });
        if cancelled.get() > MAX_CANCELLED {
            flooded.notify_one();
        }
    }
}
