//! Serves an HTTP/1 connection, and the WebSocket that it may become.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use http::{Request, Response, header};
use hyper::body::Incoming;
use hyper::service::service_fn;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::activity::{InFlight, TrackedBody};
use super::session::Session;
use super::socket::ClientSocket;
use crate::gateway::{Content, ResponseBody};
use crate::http1::{RequestBody, Server, encode_last_response};
use crate::net::body::IncomingBody;
use crate::proxy::{ClientBody, ClientRequest};
use crate::refusal::Refusal;
use crate::throttle::RateLimitFields;

/// How long a closing connection listens to a client that is still sending.
const LINGER: Duration = Duration::from_secs(5);

struct Http1 {
    session: Rc<Session>,
    server: Server<ClientSocket>,
    /// Set by the request that upgrades the connection.
    websocket: Cell<Option<ResponseBody>>,
}

/// Why the connection takes no more requests.
enum End {
    /// Its last response is complete.
    Finished,
    Refused(Refusal),
    /// It failed, timed out, or lost its client.
    Broken,
}

pub async fn serve(socket: ClientSocket, session: Rc<Session>) {
    let server = Server::new(socket, &session.current.snapshot().limits);
    let state = Rc::new(Http1 { session: session.clone(), server, websocket: Cell::new(None) });
    let end = state.run().await;
    let Some(Http1 { server, websocket, .. }) = Rc::into_inner(state) else { return };
    let is_head_method = server.is_head_method();
    let Some((mut socket, early)) = server.into_stream() else { return };
    let last_response = match (end, websocket.into_inner()) {
        (End::Finished, Some(websocket)) => {
            let _in_flight = InFlight::begin(&session.activity);
            return Box::pin(websocket.run_websocket(socket.stream, early, session.asked_to_close())).await;
        }
        (End::Broken, _) if session.activity.has_unsent.get() => return socket.reset(),
        (End::Refused(refusal), _) => {
            encode_refusal(&session.current.snapshot().refuse_unread(refusal, &session.peer), is_head_method)
        }
        _ => Vec::new(),
    };
    // The connections that this client signed in must not wait for it to close.
    drop(session);
    let close = async {
        socket.stream.write_all(&last_response).await?;
        socket.close().await
    };
    let _ = Box::pin(timeout(LINGER, close)).await;
}

/// A refusal as the last response on a connection.
pub fn encode_refusal(response: &Response<ResponseBody>, is_head_method: bool) -> Vec<u8> {
    let Content::Own(body) = &response.body().content else { return Vec::new() };
    encode_last_response(response, body, is_head_method)
}

impl Http1 {
    async fn run(self: &Rc<Self>) -> End {
        let (Self { session, server, .. }, activity) = (&**self, &self.session.activity);
        let mut connection = server.serve(service_fn(|request| self.clone().answer(request)));
        let (mut timer, mut is_closing) = (session.timer(), false);
        activity.run_by(&poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
        poll_fn(|cx| {
            if activity.is_cut_off() {
                return Poll::Ready(End::Broken);
            }
            if let Poll::Ready(outcome) = Pin::new(&mut connection).poll(cx) {
                let otherwise = if outcome.is_ok() { End::Finished } else { End::Broken };
                return Poll::Ready(server.refusal(&outcome).map_or(otherwise, End::Refused));
            }
            if activity.has_requests() && activity.uploads.is_complete() && server.poll_closed(cx).is_ready() {
                return Poll::Ready(End::Broken);
            }
            if server.is_paused() && activity.uploads.poll_drained(cx).is_ready() {
                if activity.uploads.is_active() || activity.uploads.is_complete() {
                    server.resume(activity.uploads.is_complete());
                    cx.waker().wake_by_ref();
                } else if !activity.must_close() {
                    // The body was given up, so it is not known where the next request begins.
                    activity.ask_to_close();
                }
            }
            if server.is_mid_head() && !activity.awaits_head.replace(true) {
                activity.progress();
            }
            // A request that has begun to arrive is still taken, with all of its body.
            if activity.must_close()
                && !activity.awaits_head.get()
                && activity.uploads.poll_ended(cx).is_ready()
                && !std::mem::replace(&mut is_closing, true)
            {
                Pin::new(&mut connection).graceful_shutdown();
                cx.waker().wake_by_ref();
            }
            ready!(session.poll_timed_out(&mut timer, cx));
            activity.has_timed_out.set(true);
            let late_head = Refusal::TimedOut { limit: "head_timeout" };
            Poll::Ready(if server.is_mid_head() { End::Refused(late_head) } else { End::Broken })
        })
        .await
    }

    /// Not an `async fn`: the start must run before hyper reads on, and the future would hold the request twice.
    fn answer(
        self: Rc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<TrackedBody>, Infallible>> {
        let in_flight = InFlight::begin(&self.session.activity);
        let (head, incoming) = request.into_parts();
        let framing = self.server.begin_request(&incoming);
        let body = ClientBody::new(IncomingBody::Http1(incoming), &self.session.activity.uploads);
        let mut request = ClientRequest { head, body, pinned: self.session.pinned.clone() };
        // Boxed, so that an idle connection does not hold the memory for it.
        Box::pin(async move {
            let Session { current, activity, peer, mode, .. } = &*self.session;
            let snapshot = current.snapshot();
            let mut rate_limit = RateLimitFields::default();
            let is_well_framed = framing.is_ok();
            let mut response = match framing {
                Ok(()) => snapshot.serve(&mut request, peer, *mode, &mut rate_limit).await,
                Err(refusal) => snapshot.refuse_unread(refusal, peer),
            };
            // On a connection that stays open, hyper never ends a body whose trailers come after the response.
            let awaits_trailers = activity.uploads.is_active() && request.head.headers.contains_key(header::TRAILER);
            drop(request);
            let body = if !is_well_framed {
                RequestBody::Unwanted
            } else if activity.uploads.is_complete() {
                RequestBody::Read
            } else if activity.uploads.is_active() && response.status().is_success() && !awaits_trailers {
                RequestBody::StillWanted
            } else {
                RequestBody::Unwanted
            };
            self.server.begin_response(&mut response, &rate_limit.to_fields(), body);
            Ok(response.map(|answer| match answer.content {
                Content::WebSocket(..) => {
                    self.websocket.set(Some(answer));
                    in_flight.track(None)
                }
                _ => in_flight.track(Some(answer)),
            }))
        })
    }
}
