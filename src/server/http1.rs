//! Serves an HTTP/1 connection, and the WebSocket that it may become.

use std::cell::Cell;
use std::convert::Infallible;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, header};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::activity::{InFlight, Served};
use super::session::Session;
use super::socket::{ClientSocket, Heads};
use super::{head, reply_head};
use crate::gateway::{Answer, Content};
use crate::net::batched::Batched;
use crate::net::stream::Stream;
use crate::proxy::{ClientBody, Inbound, Spellings, UploadState};
use crate::refusal::Refusal;
use crate::throttle::RateLimitFields;

/// Bounds what one connection holds of a stream.
const MAX_BUFFER: usize = 256 << 10;
/// How long a closing connection listens to a client that is still sending.
const LINGER: Duration = Duration::from_secs(5);

struct Http1 {
    session: Rc<Session>,
    heads: Rc<Heads>,
    websocket: Cell<Option<Answer>>,
}

pub async fn serve(stream: Stream, ahead: Bytes, session: Rc<Session>) {
    let state = Rc::new(Http1 { session: session.clone(), heads: Rc::default(), websocket: Cell::new(None) });
    let socket = ClientSocket::new(stream, ahead, session.activity.clone(), Some(state.heads.clone()));
    let (head_size, head_fields) = {
        let limits = &session.current.snapshot().limits;
        (limits.head_size.bytes(), usize::from(*limits.head_fields))
    };
    let mut connection = Builder::new()
        .writev(true)
        // The socket looks out for a client that leaves. hyper would take a new buffer for that, on every request.
        .half_close(true)
        .auto_date_header(false)
        .title_case_headers(true)
        .allow_multiple_spaces_in_request_line_delimiters(true)
        .max_header_size(head_size)
        .max_headers(head_fields)
        .max_buf_size(MAX_BUFFER.max(head_size))
        .header_read_timeout(None)
        .serve_connection(TokioIo::new(socket), service_fn(|request| state.clone().answer(request)));
    let outcome = session.run(&mut connection, |connection| Pin::new(connection).graceful_shutdown()).await;

    let parts = connection.into_parts();
    let ClientSocket { stream, ahead, .. } = parts.io.into_inner();
    let refusal = match (outcome, state.websocket.take()) {
        (Some(Ok(())), Some(websocket)) => {
            let _in_flight = InFlight::begin(&session.activity);
            let early = [parts.read_buf, ahead].concat().into();
            let Ok(Ok(stream)) = Box::pin(timeout(LINGER, stream.into_stream())).await else { return };
            return Box::pin(websocket.run_websocket(stream, early, session.asked_to_close())).await;
        }
        (Some(Ok(())), None) => None,
        _ if session.activity.owes_bytes.get() && session.activity.upload.get() == UploadState::Done => {
            return reset(&stream);
        }
        (Some(Err(error)), _) if error.is_parse_too_large() => {
            let is_long = state.heads.incoming.borrow().len() > head_size;
            Some(Refusal::HeadTooLarge { limit: if is_long { "head_size" } else { "head_fields" } })
        }
        (Some(Err(error)), _) if error.is_parse() => Some(Refusal::BadRequest("the request's head is malformed")),
        (None, _) if !state.heads.incoming.borrow().is_empty() => Some(Refusal::TimedOut { limit: "head_timeout" }),
        _ => None,
    };
    let refusal = refusal.filter(|_| !session.activity.owes_bytes.get());
    let words = refusal.map(|refusal| last_words(&session.current.snapshot().refuse_unread(refusal, &session.peer)));
    let _ = Box::pin(timeout(LINGER, close(stream, words.unwrap_or_default()))).await;
}

impl Http1 {
    /// Not an `async fn`, whose future would hold the request twice.
    fn answer(
        self: Rc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Served>, Infallible>> {
        let in_flight = InFlight::begin(&self.session.activity);
        let ((head, incoming), raw_head) = (request.into_parts(), self.heads.incoming.take());
        let is_framed_twice = incoming.size_hint().exact().is_none() && head::has_content_length(&raw_head);
        let body = ClientBody::new(incoming, &self.session.activity.upload);
        let mut request = Inbound { head, body, spellings: Spellings::in_head(&raw_head) };
        // Boxed, so that it lies in memory that the last request has just used, and an idle connection has none.
        Box::pin(async move {
            let Session { current, peer, entrance, .. } = &*self.session;
            let snapshot = current.snapshot();
            let mut rate_limit = RateLimitFields::default();
            let mut response = if is_framed_twice {
                drop(request.body.take());
                snapshot
                    .refuse_unread(Refusal::BadRequest("a chunked request has a Content-Length, or is pipelined"), peer)
            } else {
                snapshot.serve(&mut request, peer, *entrance, &mut rate_limit).await
            };
            self.prepare_head(&mut response, &rate_limit);
            Ok(response.map(|answer| match answer.content {
                Content::WebSocket(..) => {
                    self.websocket.set(Some(answer));
                    in_flight.answer(None)
                }
                _ => in_flight.answer(Some(answer)),
            }))
        })
    }

    fn prepare_head(&self, response: &mut Response<Answer>, rate_limit: &RateLimitFields) {
        if self.session.activity.upload.get() == UploadState::Abandoned {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let mut lines = reply_head::take_lines(response);
        rate_limit.add_to(&mut lines);
        self.heads.outgoing.set(Some(lines));
    }
}

/// A refusal as the last thing on a connection.
pub fn last_words(response: &Response<Answer>) -> Vec<u8> {
    let Content::Own(body) = &response.body().content else { return Vec::new() };
    let mut bytes = format!("HTTP/1.1 {}\r\n", response.status()).into_bytes();
    for (name, value) in response.headers() {
        bytes.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    bytes.extend(format!("content-length: {}\r\nconnection: close\r\n\r\n", body.len()).bytes());
    bytes.extend(body);
    bytes
}

/// Closing with unread bytes resets the connection, which may destroy an answer on its way (RFC 9112, section 9.6).
async fn close(stream: Batched, last_words: Vec<u8>) -> std::io::Result<()> {
    let mut stream = stream.into_stream().await?;
    stream.write_all(&last_words).await?;
    stream.shutdown().await?;
    let mut unwanted = [0; 4096];
    while timeout(LINGER / 5, stream.read(&mut unwanted)).await?? > 0 {}
    Ok(())
}

/// To an HTTP/1.0 client, an orderly close would make half an answer look whole.
fn reset(stream: &Batched) {
    let _ = socket2::SockRef::from(&stream.spliced().stream.as_fd()).set_linger(Some(Duration::ZERO));
}
