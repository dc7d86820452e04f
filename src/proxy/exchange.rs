//! One request to an upstream, with as many attempts as are safe.

use std::io::ErrorKind;
use std::pin::pin;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, Version, header};
use hyper::body::Incoming;
use tokio::time::Instant;

use super::connection::{Failure, Link, Wire};
use super::reply::ReplyBody;
use super::tunnel::Tunnel;
use super::upload::Upload;
use super::upstream::Upstream;
use super::{Added, Inbound, Terms, buffer, hop, pool};
use crate::clock;
use crate::config::Size;
use crate::net::describe;
use crate::refusal::Refusal;

/// The open connections that one request tries, before it opens its own.
const MAX_REUSES: u8 = 3;

/// What follows the head of the app's reply.
pub enum Forwarded {
    Body(ReplyBody),
    EventStream(ReplyBody),
    WebSocket(Box<Tunnel>),
}

/// `sent_at` is set when the request, its body buffered, first leaves for the app.
pub async fn forward(
    upstream: &Upstream,
    inbound: &mut Inbound,
    terms: &Terms<'_>,
    sent_at: &mut Option<Instant>,
) -> Result<Response<Forwarded>, Refusal> {
    let Inbound { head, body, .. } = inbound;
    let is_websocket = terms.received.is_websocket && body.is_none();
    let up_to = if terms.received.is_grpc { Size(0) } else { upstream.buffer_body };
    let (mut upload, now) = match body.take() {
        Some(body) => (Box::pin(buffer::prepare(&mut head.headers, body, up_to, terms)).await?, clock::instant()),
        None => (Upload::Whole(Bytes::new()), clock::recent()),
    };
    if is_websocket {
        hop::offer_websocket(&mut head.headers);
    }
    if terms.received.takes_trailers {
        head.headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    let progress = upload.progress();
    *sent_at = Some(now);
    let (reply, link) = match send(upstream, inbound, &mut upload, &terms.added, is_websocket).await {
        Ok(sent) => sent,
        Err(failure) => return Err(progress.and_then(|progress| progress.fault.take()).unwrap_or(failure)),
    };

    let (mut head, incoming) = reply.into_parts();
    head.version = Version::HTTP_11;
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        // A tunnel escapes every later check, so only the one that was asked for is opened.
        let upgraded = match link.wire {
            Wire::Http1(http1) if is_websocket && hop::is_websocket(&head.headers) => {
                Box::pin(http1.into_upgraded()).await
            }
            _ => None,
        };
        let (app, early) =
            upgraded.ok_or_else(|| failed(upstream, "it switched to a protocol that was not offered"))?;
        return Ok(Response::from_parts(head, Forwarded::WebSocket(Box::new(Tunnel { app, early }))));
    }
    if !hop::tidy_reply(&mut head.headers) {
        return Err(failed(upstream, "its reply has a transfer coding other than chunked"));
    }
    let is_event_stream = head.headers.get(header::CONTENT_TYPE).is_some_and(is_event_stream);
    let may_rest = is_event_stream || terms.received.is_grpc;
    let body =
        ReplyBody::new(incoming, link, progress, terms.limits.body_timeout.0, may_rest, head.status.is_success());
    Ok(Response::from_parts(head, if is_event_stream { Forwarded::EventStream(body) } else { Forwarded::Body(body) }))
}

/// A request goes out again only if the app cannot have acted on it, or it is idempotent and still whole.
async fn send(
    upstream: &Upstream,
    inbound: &Inbound,
    upload: &mut Upload,
    added: &Added,
    only_http1: bool,
) -> Result<(Response<Incoming>, Box<Link>), Refusal> {
    let mut tried = Vec::new();
    let mut reuses_left = MAX_REUSES;
    let mut refusal = None;
    let progress = upload.progress();
    let can_replay = inbound.head.method.is_idempotent() && progress.is_none();
    while let Some(server) = upstream.choose(&tried) {
        let pooled = if reuses_left > 0 { pool::take(server, can_replay, only_http1) } else { None };
        let is_reused = pooled.is_some();
        let mut link = match pooled {
            Some(link) => link,
            None => match Box::pin(Link::open(server, only_http1, upstream.connect_timeout)).await {
                Ok(link) => {
                    pool::share(&link);
                    link
                }
                Err(error) => {
                    let cause = format!("cannot connect to {}: {}", server.origin, describe(&error));
                    server.set_aside(&cause);
                    tried.push(server.id);
                    refusal = Some(if error.kind() == ErrorKind::TimedOut {
                        Refusal::UpstreamTimeout
                    } else {
                        failed(upstream, &cause)
                    });
                    continue;
                }
            },
        };
        let reply = pin!(link.send(inbound, added, upload.lend(), server));
        let (may_repeat, cause) = match link.await_reply(reply, progress.as_deref(), upstream.timeout).await {
            Ok(reply) => {
                server.has_answered();
                return Ok((reply, link));
            }
            Err(Failure::TimedOut) => return Err(Refusal::UpstreamTimeout),
            Err(Failure::Unsent(body)) => {
                *upload = body;
                (true, "the connection closed at once".to_owned())
            }
            Err(Failure::Declined) => (progress.is_none(), "it declined the request".to_owned()),
            Err(Failure::Broken(cause)) => (can_replay, cause),
        };
        refusal = Some(failed(upstream, &format!("{}: {cause}", server.origin)));
        let is_clients_fault = progress.as_ref().is_some_and(|progress| progress.fault.borrow().is_some());
        if is_reused {
            // The app closed an idle connection, which says nothing about its health.
            // When it retires a shared one, a new connection for each of its requests would be too many.
            reuses_left = if may_repeat && pool::unshare(&link) { reuses_left - 1 } else { 0 };
        } else if !is_clients_fault {
            server.set_aside(&cause);
            tried.push(server.id);
        }
        if !may_repeat {
            break;
        }
    }
    Err(refusal.unwrap_or_else(|| failed(upstream, "it has no servers")))
}

fn is_event_stream(content_type: &HeaderValue) -> bool {
    const TYPE: &[u8] = b"text/event-stream";
    content_type.as_bytes().get(..TYPE.len()).is_some_and(|start| start.eq_ignore_ascii_case(TYPE))
}

fn failed(upstream: &Upstream, cause: &str) -> Refusal {
    Refusal::UpstreamFailed(format!("upstream {}: {cause}", upstream.name))
}
