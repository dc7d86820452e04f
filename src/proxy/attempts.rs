//! Gets one request to a server of an upstream, with as many attempts as are safe.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use http::Response;

use super::connection::Connection;
use super::failure::AttemptError;
use super::options::ForwardOptions;
use super::pool::{self, Needs};
use super::request::ClientRequest;
use super::server::Server;
use super::upload::Upload;
use super::upstream::{self, Upstream};
use crate::config::Origin;
use crate::net::body::IncomingBody;
use crate::net::describe;
use crate::refusal::Refusal;

/// The HTTP/2 connections of other requests that one request tries, before it opens its own.
const MAX_REUSES: u8 = 3;

pub struct Sent {
    pub reply: Response<IncomingBody>,
    pub connection: Box<Connection>,
    pub reuse: Reuse,
}

/// Who may use a connection after this exchange.
#[derive(Clone, Copy, PartialEq)]
pub enum Reuse {
    Anyone,
    SameClient,
    Nobody,
}

/// A request goes out again only if the app cannot have acted on it, or if it is idempotent, still whole,
/// and the app has not begun to answer.
pub async fn send(
    upstream: &Upstream,
    request: &ClientRequest,
    mut upload: Upload,
    options: &ForwardOptions<'_>,
) -> Result<Sent, Refusal> {
    let (flags, timeout) = (options.flags, options.timeout.unwrap_or(upstream.timeout));
    let replicas = upstream.replicas();
    let servers = replicas.as_deref().unwrap_or(&upstream.servers);
    let mut only_http1 = flags.is_websocket;
    let fits = |connection: &Connection| if connection.is_http2() { !only_http1 } else { !flags.is_grpc };
    let mut pinned = request.pinned.take(options.client_ip, servers, fits);
    let (mut tried, mut reuses_left, mut refusal) = (Vec::new(), MAX_REUSES, None);

    while let Some(server) = pinned.as_ref().map(|(server, _)| *server).or_else(|| upstream::choose(servers, &tried)) {
        let (spare, progress) = (upload.try_clone(), upload.progress().cloned());
        let needs = Needs {
            forced_http1: match server.origin {
                // Servers refuse Windows authentication over HTTP/2.
                Origin::Https(_) => only_http1 || (flags.signs_in_connection && !flags.is_grpc),
                Origin::H2c(_) => only_http1,
                Origin::Http(_) | Origin::Unix(_) => false,
            },
            exclusive: flags.signs_in_connection || pinned.is_some(),
            can_replay: spare.is_some() && request.head.method.is_idempotent(),
            max_fields: upstream.max_reply_fields,
        };
        let reused = pinned.take().map(|(_, connection)| connection);
        let reused = reused.or_else(|| if reuses_left > 0 { pool::take(server, needs) } else { None });
        let _waiting = reused.is_none().then(|| server.wait_for_accept());
        let mut connection = match reused {
            Some(connection) => connection,
            None => {
                // A full backlog is a queue, so the last server gets as long as for a reply.
                let is_last_queue = matches!(server.origin, Origin::Unix(_)) && tried.len() + 1 == servers.len();
                let connect_timeout = if is_last_queue { timeout } else { upstream.connect_timeout };
                match Box::pin(pool::open(server, needs, reuses_left > 0, connect_timeout)).await {
                    Ok(connection) => connection,
                    Err(error) => {
                        refusal = Some(on_connect_error(upstream, server, &error));
                        tried.push(server.id);
                        continue;
                    }
                }
            }
        };
        // Only a call that is HTTP/2 at both ends is gRPC, and may be quiet for long.
        let is_grpc = flags.is_grpc && connection.is_http2();
        upload.set_client_timeout((!is_grpc).then_some(options.limits.body_timeout.0));

        let failure = match connection.send(&request.head, &options.added, upload, server, timeout).await {
            Ok(reply) => {
                server.on_reply(&mut connection.number);
                connection.is_new = false;
                let shared = if needs.forced_http1 { Reuse::Nobody } else { Reuse::Anyone };
                return Ok(Sent { reply, connection, reuse: if needs.exclusive { Reuse::SameClient } else { shared } });
            }
            Err(failure) => failure,
        };
        if let Some(refusal) = progress.and_then(|progress| progress.failure.take()) {
            return Err(refusal);
        }
        let (again, cause, is_dropped) = match failure {
            AttemptError::TimedOut => return Err(Refusal::UpstreamTimeout),
            AttemptError::BadReply(cause) => return Err(upstream.failed(&format!("{server}: {cause}"))),
            AttemptError::Unsent(upload) => (Some(upload), "the connection closed at once".to_owned(), true),
            AttemptError::Disconnected(cause) => (spare.filter(|_| needs.can_replay), cause, true),
            AttemptError::Declined => (spare, "it declined the request".to_owned(), false),
            AttemptError::NeedsHttp1 => {
                (upload, only_http1) = (spare.ok_or_else(|| upstream.failed("it requires HTTP/1.1"))?, true);
                continue;
            }
        };
        refusal = Some(upstream.failed(&format!("{server}: {cause}")));
        if connection.is_new {
            tried.push(server.id);
            if is_dropped {
                server.set_aside(&cause);
            }
        } else {
            // The app closed a used connection, which says nothing about its health.
            // When it retires a shared one, a new connection for each of its requests would be too many.
            reuses_left = if connection.is_http2() { reuses_left.saturating_sub(1) } else { 0 };
        }
        let Some(again) = again else { break };
        upload = again;
    }
    Err(refusal.unwrap_or_else(|| upstream.failed("it has no servers")))
}

fn on_connect_error(upstream: &Upstream, server: &Arc<Server>, error: &io::Error) -> Refusal {
    let cause = format!("cannot connect to {server}: {}", describe(error));
    let timed_out = error.kind() == ErrorKind::TimedOut;
    // A Unix socket keeps a client waiting only while its backlog is full, so the server is busy and not dead.
    if !(timed_out && matches!(server.origin, Origin::Unix(_))) {
        server.set_aside(&cause);
    }
    if timed_out { Refusal::UpstreamTimeout } else { upstream.failed(&cause) }
}
