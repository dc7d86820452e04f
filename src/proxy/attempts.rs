//! Gets one request to a server of an upstream, with as many attempts as are safe.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use http::Response;

use super::connection::Connection;
use super::failure::{AttemptError, with_advice};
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

/// What one request has tried so far.
struct Attempts<'a> {
    upstream: &'a Upstream,
    servers: &'a [Arc<Server>],
    options: &'a ForwardOptions<'a>,
    timeout: Duration,
    only_http1: bool,
    /// The servers that failed, or cannot take this request.
    tried: Vec<u64>,
    reuses_left: u8,
    last_failure: Option<Refusal>,
}

/// A request goes out again only if the app cannot have acted on it, or if it is idempotent, still whole,
/// and the app has not begun to answer.
pub async fn send(
    upstream: &Upstream,
    request: &ClientRequest,
    mut upload: Upload,
    options: &ForwardOptions<'_>,
) -> Result<Sent, Refusal> {
    let (flags, timeout, replicas) = (options.flags, options.timeout.unwrap_or(upstream.timeout), upstream.replicas());
    let servers = replicas.as_deref().unwrap_or(&upstream.servers);
    let mut attempts = Attempts {
        upstream,
        servers,
        options,
        timeout,
        only_http1: flags.is_websocket,
        tried: Vec::new(),
        reuses_left: MAX_REUSES,
        last_failure: None,
    };
    if flags.is_grpc && upstream.may_speak_http2 {
        let only_http1 = servers.iter().filter(|server| matches!(server.origin, Origin::Http(_) | Origin::Unix(_)));
        attempts.tried.extend(only_http1.map(|server| server.id));
    }
    let fits = |connection: &Connection| if connection.is_http2() { !flags.is_websocket } else { !flags.is_grpc };
    let (mut pinned_server, mut pinned) = request.pinned.take(options.client_ip, servers, fits).unzip();

    while let Some(server) = pinned_server.take().or_else(|| upstream::choose(servers, &attempts.tried)) {
        let (spare, progress) = (upload.try_clone(), upload.progress().cloned());
        let needs = attempts.needs(server, pinned.is_some(), spare.is_some() && request.head.method.is_idempotent());
        let reused = pinned.take().or_else(|| if attempts.reuses_left > 0 { pool::take(server, needs) } else { None });
        let _unanswered = reused.is_none().then(|| server.concurrency.on_connect());
        let opened = if reused.is_some() { reused } else { Box::pin(attempts.open(server, needs)).await };
        let Some(mut connection) = opened else { continue };
        // Only a call that is HTTP/2 at both ends is gRPC, and may be quiet for long.
        let is_grpc = flags.is_grpc && connection.is_http2();
        upload.set_client_timeout((!is_grpc).then_some(options.limits.body_timeout.0));

        let error = match connection.send(&request.head, &options.added, upload, server, timeout).await {
            Ok(reply) => {
                server.end_set_aside();
                server.concurrency.on_reply(&mut connection.number);
                connection.is_new = false;
                let shared = if needs.forced_http1 { Reuse::Nobody } else { Reuse::Anyone };
                return Ok(Sent { reply, connection, reuse: if needs.exclusive { Reuse::SameClient } else { shared } });
            }
            Err(error) => error,
        };
        if let Some(clients_fault) = progress.and_then(|progress| progress.failure.take()) {
            return Err(clients_fault);
        }
        upload = attempts.on_error(error, server, &connection, spare, needs)?;
    }
    Err(attempts.last_failure.unwrap_or_else(|| upstream.failed("it has no servers")))
}

impl Attempts<'_> {
    fn needs(&self, server: &Server, is_pinned: bool, can_replay: bool) -> Needs {
        let flags = self.options.flags;
        let forced_http1 = match server.origin {
            // Servers refuse Windows authentication over HTTP/2.
            Origin::Https(_) => self.only_http1 || (flags.signs_in_connection && !flags.is_grpc),
            Origin::H2c(_) => self.only_http1,
            Origin::Http(_) | Origin::Unix(_) => false,
        };
        let exclusive = is_pinned || flags.signs_in_connection;
        Needs { forced_http1, exclusive, can_replay, max_fields: self.upstream.max_reply_fields }
    }

    async fn open(&mut self, server: &Arc<Server>, needs: Needs) -> Option<Box<Connection>> {
        // A Unix socket keeps a client waiting only while its backlog is full. That server is busy and not dead,
        // so the last one gets as long as for a reply.
        let is_unix = matches!(server.origin, Origin::Unix(_));
        let is_last = self.tried.len() + 1 == self.servers.len();
        let timeout = if is_unix && is_last { self.timeout } else { self.upstream.connect_timeout };
        let error = match pool::open(server, needs, self.reuses_left > 0, timeout).await {
            Ok(connection) => return Some(connection),
            Err(error) => error,
        };
        let cause = format!("cannot connect to {server}: {}", with_advice(&describe(&error), &server.origin));
        let timed_out = error.kind() == ErrorKind::TimedOut;
        if !(is_unix && timed_out) {
            server.set_aside(&cause);
        }
        self.tried.push(server.id);
        self.last_failure = Some(if timed_out { Refusal::UpstreamTimeout } else { self.upstream.failed(&cause) });
        None
    }

    /// The body for another attempt, or the refusal if none is safe. `spare` is a copy of the body, if it has one.
    fn on_error(
        &mut self,
        error: AttemptError,
        server: &Server,
        connection: &Connection,
        spare: Option<Upload>,
        needs: Needs,
    ) -> Result<Upload, Refusal> {
        let failed = |cause: &str| self.upstream.failed(&format!("{server}: {}", with_advice(cause, &server.origin)));
        let (again, cause, has_hung_up) = match error {
            AttemptError::TimedOut => return Err(Refusal::UpstreamTimeout),
            AttemptError::BadReply(cause) => return Err(failed(&cause)),
            AttemptError::NeedsHttp1 => {
                self.only_http1 = true;
                return spare.ok_or_else(|| failed("it requires HTTP/1.1"));
            }
            AttemptError::Unsent(upload) => (Some(upload), "the connection closed at once".to_owned(), true),
            AttemptError::Disconnected(cause) => (spare.filter(|_| needs.can_replay), cause, true),
            AttemptError::Declined => (spare, "it declined the request".to_owned(), false),
        };
        if connection.is_new {
            self.tried.push(server.id);
            if has_hung_up {
                server.set_aside(&cause);
            }
        } else {
            // The app closed a used connection, which says nothing about its health.
            // When it retires a shared one, a new connection for each of its requests would be too many.
            self.reuses_left = if connection.is_http2() { self.reuses_left.saturating_sub(1) } else { 0 };
        }
        let refusal = self.last_failure.insert(failed(&cause));
        again.ok_or_else(|| refusal.clone())
    }
}
