//! One request to an upstream, and its reply.

use std::rc::Rc;
use std::time::Duration;

use http::{HeaderValue, Response, StatusCode, Version, header};
use tokio::time::Instant;

use super::attempts::{self, Reuse, Sent};
use super::connection::Transport;
use super::options::ForwardOptions;
use super::reply::{Exchange, ReplyBody, ReturnTo};
use super::request::ClientRequest;
use super::tunnel::Tunnel;
use super::upload::Upload;
use super::upstream::Upstream;
use super::{buffer, hop};
use crate::clock;
use crate::refusal::Refusal;

/// How long a login's 401 is held back for an app that takes no more of the upload.
const CHALLENGE_STALL: Duration = Duration::from_secs(2);

/// What follows the head of the app's reply.
pub enum Forwarded {
    Body(ReplyBody),
    EventStream(ReplyBody),
    WebSocket(Box<Tunnel>),
}

/// `sent_at` is set when the request, its body buffered, first leaves for the app.
///
/// Dropping this future, or the reply's body before its end, also stops the upload.
pub async fn forward(
    upstream: &Upstream,
    request: &mut ClientRequest,
    options: &ForwardOptions<'_>,
    sent_at: &mut Option<Instant>,
) -> Result<Response<Forwarded>, Refusal> {
    let (ClientRequest { head, body, .. }, flags) = (&mut *request, options.flags);
    let is_websocket = flags.is_websocket && body.is_none();
    let (upload, now) = match body.take() {
        Some(body) => (Box::pin(buffer::prepare(&mut head.headers, body, upstream, options)).await?, clock::instant()),
        None => (Upload::default(), clock::recent()),
    };
    if is_websocket {
        hop::offer_websocket(&mut head.headers);
    }
    if flags.takes_trailers {
        head.headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    let progress = upload.progress().cloned();
    *sent_at = Some(now);
    let Sent { reply, mut connection, reuse } = attempts::send(upstream, request, upload, options).await?;

    let (mut head, incoming) = reply.into_parts();
    // A login's next step needs both connections, and each would close if its upload were cut short.
    let is_challenge = reuse == Reuse::SameClient
        && head.status == StatusCode::UNAUTHORIZED
        && !flags.is_grpc
        && !hop::closes_connection(head.version, &head.headers);
    head.version = Version::HTTP_11;
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        // A tunnel escapes every later check, so only the one that was asked for is opened.
        let upgraded = match connection.transport {
            Transport::Http1(http1) if is_websocket && hop::is_websocket(&head.headers) => {
                Box::pin(http1.client.into_upgraded()).await
            }
            _ => None,
        };
        let (app, early) = upgraded.ok_or_else(|| upstream.failed("it switched to a protocol that was not offered"))?;
        return Ok(Response::from_parts(head, Forwarded::WebSocket(Box::new(Tunnel { app, early }))));
    }
    // HTTP/2 bounds a head's size but not its number of fields.
    if head.headers.len() > upstream.max_reply_fields {
        return Err(upstream.failed("its reply has more header fields than limits.head_fields"));
    }
    hop::tidy_reply(&mut head).map_err(|cause| upstream.failed(cause))?;
    if let Some(base) = &options.public_base {
        base.rewrite(&mut head.headers, upstream, request.head.headers.get(header::HOST));
    }

    let (timeout, is_grpc) = (options.limits.body_timeout.0, flags.is_grpc && connection.is_http2());
    if let Some(progress) = progress.as_deref().filter(|_| is_challenge) {
        connection.wait_for_client_body(progress, timeout.min(CHALLENGE_STALL)).await;
    }
    let return_to = match reuse {
        Reuse::Anyone => ReturnTo::Pool,
        Reuse::SameClient => ReturnTo::Client(Rc::downgrade(&request.pinned), options.client_ip),
        Reuse::Nobody => ReturnTo::Nowhere,
    };
    // The end of a gRPC reply is the end of the call.
    let finishes_upload = progress.is_none() || is_challenge || (head.status.is_success() && !is_grpc);
    let exchange = Exchange { connection, return_to, upload: progress, finishes_upload, timeout };

    let content_type = head.headers.get(header::CONTENT_TYPE);
    let is_event_stream = content_type.is_some_and(is_event_stream);
    let body = if hop::has_no_body(&request.head.method, head.status) {
        ReplyBody::empty(exchange)
    } else {
        ReplyBody::new(incoming, exchange, is_event_stream || (is_grpc && content_type.is_some_and(hop::is_grpc)))
    };
    Ok(Response::from_parts(head, if is_event_stream { Forwarded::EventStream(body) } else { Forwarded::Body(body) }))
}

fn is_event_stream(content_type: &HeaderValue) -> bool {
    const TYPE: &[u8] = b"text/event-stream";
    content_type.as_bytes().get(..TYPE.len()).is_some_and(|start| start.eq_ignore_ascii_case(TYPE))
}
