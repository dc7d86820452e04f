//! Serves one request of an HTTP/2 connection.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::SystemTime;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Body;

use super::activity::{InFlight, TrackedBody};
use super::session::Session;
use crate::gateway::ResponseBody;
use crate::net::body::IncomingBody;
use crate::net::http2::OutgoingBody;
use crate::proxy::{ClientBody, ClientRequest, has_no_body};
use crate::refusal::Refusal;
use crate::throttle::RateLimitFields;

pub enum Outcome {
    Answered,
    /// The client reset the stream before the response's head.
    Cancelled,
}

/// Tells the access log what was never sent, and why.
struct Download(OutgoingBody<TrackedBody>);

pub async fn serve(
    session: Rc<Session>,
    in_flight: InFlight,
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
) -> Outcome {
    let (respond, method) = (Rc::new(RefCell::new(respond)), request.method().clone());
    let response = tokio::select! {
        biased;
        _ = poll_fn(|cx| respond.borrow_mut().poll_reset(cx)) => return Outcome::Cancelled,
        response = answer(&session, request, &respond) => response,
    };
    let (mut head, answer) = response.into_parts();
    complete_head(&mut head.headers, &answer);
    let is_end = has_no_body(&method, head.status) || answer.is_end_stream();
    let sent = respond.borrow_mut().send_response(Response::from_parts(head, ()), is_end);
    if let (Ok(mut stream), false) = (sent, is_end) {
        let mut download = Download(OutgoingBody {
            stall_timeout: session.current.snapshot().limits.body_timeout.0,
            // A client must not outlast its token by reading slowly.
            poll_cancelled: |body, cx| body.inner_mut().map_or(Poll::Pending, |answer| answer.poll_watch(cx).map(drop)),
            ..OutgoingBody::new(in_flight.track(Some(answer)))
        });
        download.0.send(&mut stream).await;
    }
    Outcome::Answered
}

async fn answer(
    session: &Session,
    request: Request<RecvStream>,
    respond: &Rc<RefCell<SendResponse<Bytes>>>,
) -> Response<ResponseBody> {
    let Session { current, activity, peer, mode, pinned } = session;
    let (head, stream) = request.into_parts();
    let mut body = ClientBody::new(IncomingBody::http2(&head.headers, stream), &activity.uploads);
    if let Some(body) = body.as_mut().filter(|_| expects_continue(&head)) {
        let (respond, mut interim) = (respond.clone(), Response::new(()));
        *interim.status_mut() = StatusCode::CONTINUE;
        // This fails only if the final response has gone out, or the client has left.
        body.on_first_read(move || drop(respond.borrow_mut().send_informational(interim)));
    }
    let snapshot = current.snapshot();
    if head_size(&head) > snapshot.limits.head_size.bytes() {
        return snapshot.refuse_unread(Refusal::HeadTooLarge { limit: "head_size" }, peer);
    }
    let (mut request, mut rate_limit) =
        (ClientRequest { head, body, pinned: pinned.clone() }, RateLimitFields::default());
    let mut response = snapshot.serve(&mut request, peer, *mode, &mut rate_limit).await;
    rate_limit.to_fields().append_to(response.headers_mut());
    response
}

fn expects_continue(head: &Parts) -> bool {
    head.headers.get(header::EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

/// About what the head would take in HTTP/1.
fn head_size(head: &Parts) -> usize {
    let fields = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    fields.sum::<usize>() + head.uri.path_and_query().map_or(0, |target| target.as_str().len())
}

/// Adds the fields that hyper adds in HTTP/1.
fn complete_head(headers: &mut HeaderMap, body: &ResponseBody) {
    if let Some(length @ 1..) = body.size_hint().exact() {
        headers.entry(header::CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    if !headers.contains_key(header::DATE) {
        let date = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()));
        headers.extend(date.map(|date| (header::DATE, date)));
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(answer) = self.0.body.inner_mut() {
            answer.uncount(self.0.unsent.len());
            if self.0.has_stalled {
                answer.broken_off(&Refusal::ReplyUnread);
            }
        }
    }
}
