//! Exchanges over an HTTP/2 connection to the app.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::Reason;
use h2::client::{Builder, ResponseFuture, SendRequest};
use http::{Request, Response};
use hyper::body::Body;
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout};

use super::failure::AttemptError;
use super::upload::Upload;
use crate::clock;
use crate::net::body::IncomingBody;
use crate::net::describe;
use crate::net::http2::{CONNECTION_WINDOW, MAX_STREAMS, OutgoingBody, STREAM_WINDOW};
use crate::net::stream::Stream;
use crate::net::task::AbortOnDrop;

/// A request that is cancelled retires its connection, if that has answered nothing for this long since it was asked.
const SILENCE: Duration = Duration::from_secs(1);
/// How long a connection that nothing uses any more may take to send what it holds.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Http2Connection {
    sender: SendRequest<Bytes>,
    streams: Cell<usize>,
    /// It gets no more requests, and closes after its last one.
    is_retired: Cell<bool>,
    pub last_reply: Cell<Instant>,
    /// When the first request after the last reply was sent.
    unanswered_since: Cell<Option<Instant>>,
    /// Closed when the connection's task ends. That task in turn learns when this is dropped.
    task: oneshot::Sender<()>,
}

/// One of the streams that a connection allows. Dropping it stops the upload.
pub struct Http2Stream {
    connection: Rc<Http2Connection>,
    /// While a reply is awaited.
    sent_at: Option<Instant>,
    has_interim_reply: bool,
    upload: Option<AbortOnDrop<()>>,
}

impl Http2Connection {
    /// Returns once the app has sent its stream limit.
    pub async fn handshake(stream: Stream) -> io::Result<Rc<Self>> {
        let mut builder = Builder::new();
        builder
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(STREAM_WINDOW as usize)
            // Unread small frames of one stream must not end the others. The windows bound them.
            .data_frame_budget(usize::MAX)
            .max_header_list_size(256 << 10)
            // Malformed replies must not end the streams beside them.
            .max_local_error_reset_streams(None)
            .enable_push(false);
        let (sender, mut connection) = builder.handshake(stream).await.map_err(io::Error::other)?;
        let settings = poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
            Poll::Ready(end) => {
                Poll::Ready(Err(end.map_or_else(io::Error::other, |()| ErrorKind::UnexpectedEof.into())))
            }
            Poll::Pending if sender.current_max_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        });
        settings.await?;
        let (task, dropped) = oneshot::channel();
        spawn_local(async move {
            // An error reaches each request through its own stream.
            tokio::select! {
                _ = &mut connection => {}
                _ = dropped => drop(timeout(CLOSE_TIMEOUT, connection).await),
            }
        });
        Ok(Rc::new(Self {
            sender,
            streams: 0.into(),
            is_retired: false.into(),
            last_reply: Instant::now().into(),
            unanswered_since: None.into(),
            task,
        }))
    }

    pub fn is_usable(&self) -> bool {
        !self.is_retired.get() && !self.task.is_closed()
    }

    pub fn has_room(&self) -> bool {
        self.streams.get() < self.sender.current_max_send_streams().min(MAX_STREAMS as usize)
    }

    pub fn is_idle(&self) -> bool {
        self.streams.get() == 0
    }

    pub fn reserve_stream(self: &Rc<Self>) -> Http2Stream {
        self.streams.update(|count| count + 1);
        Http2Stream { connection: self.clone(), sent_at: None, has_interim_reply: false, upload: None }
    }
}

impl Http2Stream {
    pub fn is_usable(&self) -> bool {
        self.connection.is_usable()
    }

    pub fn send(&mut self, request: Request<()>, upload: Upload) -> Result<ResponseFuture, AttemptError> {
        let (reply, mut stream) = match self.connection.sender.clone().send_request(request, upload.is_end_stream()) {
            Ok(sent) => sent,
            Err(_) => {
                self.connection.is_retired.set(true);
                return Err(AttemptError::Unsent(upload));
            }
        };
        (self.sent_at, self.has_interim_reply) = (Some(clock::recent()), false);
        self.connection.unanswered_since.update(|since| since.or(self.sent_at));
        // The exchange has the timeouts.
        self.upload = (!upload.is_end_stream())
            .then(|| AbortOnDrop::spawn(async move { OutgoingBody::new(upload).send(&mut stream).await }));
        Ok(reply)
    }

    pub fn poll_reply(
        &mut self,
        reply: &mut ResponseFuture,
        cx: &mut Context,
    ) -> Poll<Result<Response<IncomingBody>, AttemptError>> {
        while let Some(Ok(_)) = ready!(reply.poll_informational(cx)) {
            self.has_interim_reply = true;
        }
        let reply = ready!(Pin::new(reply).poll(cx));
        self.sent_at = None;
        self.connection.unanswered_since.set(None);
        let (head, stream) = reply.map_err(|error| self.on_error(&error))?.into_parts();
        self.connection.last_reply.set(clock::instant());
        let body = IncomingBody::http2(&head.headers, stream);
        Poll::Ready(Ok(Response::from_parts(head, body)))
    }

    pub fn poll_request_sent(&mut self, cx: &mut Context) -> Poll<()> {
        if let Some(upload) = &mut self.upload {
            let _ = ready!(Pin::new(&mut upload.0).poll(cx));
        }
        self.upload = None;
        Poll::Ready(())
    }

    pub fn is_request_sent(&self) -> bool {
        self.upload.as_ref().is_none_or(|upload| upload.0.is_finished())
    }

    /// Stops waiting for the reply. A connection that may be dead is retired, and its other streams go on.
    /// A PING would tell for sure, but gRPC servers hang up on a client that sends many.
    pub fn give_up(&mut self) {
        if self.sent_at.take().is_some_and(|sent_at| self.connection.last_reply.get() <= sent_at) {
            self.connection.is_retired.set(true);
        }
    }

    /// RFC 9113, section 8.7: a stream that is refused, or lies past an orderly GOAWAY, was not processed.
    fn on_error(&self, error: &h2::Error) -> AttemptError {
        let failure = match error.reason().filter(|_| error.is_remote()) {
            _ if self.has_interim_reply => AttemptError::BadReply(describe(error)),
            Some(Reason::HTTP_1_1_REQUIRED) => AttemptError::NeedsHttp1,
            Some(Reason::REFUSED_STREAM) if error.is_reset() => AttemptError::Declined,
            Some(Reason::NO_ERROR) if error.is_go_away() => AttemptError::Declined,
            _ if error.is_reset() => AttemptError::BadReply(describe(error)),
            _ => AttemptError::Disconnected(describe(error)),
        };
        if !error.is_reset() || matches!(failure, AttemptError::Declined) {
            self.connection.is_retired.set(true);
        }
        failure
    }
}

impl Drop for Http2Stream {
    fn drop(&mut self) {
        self.connection.streams.update(|count| count - 1);
        // Clients may always leave before the gateway's own timeout.
        if self.sent_at.and(self.connection.unanswered_since.get()).is_some_and(|since| since.elapsed() >= SILENCE) {
            self.connection.is_retired.set(true);
        }
    }
}
