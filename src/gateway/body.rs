//! What goes back to the client: the app's reply, or the gateway's own.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use hyper::body::{Body, Frame, SizeHint};

use super::grpc;
use super::record::Record;
use super::stream_watch::StreamAuthWatch;
use crate::proxy::{Closing, ReplyBody, Tunnel};
use crate::refusal::Refusal;

/// A response's body. The request is logged and counted when this is dropped.
pub struct ResponseBody {
    pub content: Content,
    pub(super) record: Record,
    pub(super) is_grpc: bool,
}

pub enum Content {
    Own(Bytes),
    Reply(ReplyBody, Option<StreamAuthWatch>),
    /// The connection itself takes this over, once the 101 is out.
    WebSocket(Box<Tunnel>, Option<StreamAuthWatch>),
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        let is_stream = matches!(&self.content, Content::Reply(body, _) if body.is_stream());
        if let Poll::Ready(refusal) = self.poll_watch(cx) {
            if !is_stream && !self.is_grpc {
                return Poll::Ready(Some(Err(refusal)));
            }
            // A clean end: the client connects again, and is told why.
            return Poll::Ready(self.is_grpc.then(|| Ok(Frame::trailers(grpc::status(&refusal)))));
        }
        let Self { content, record, is_grpc } = self.get_mut();
        let frame = match content {
            Content::Own(bytes) if !bytes.is_empty() => Some(Ok(Frame::data(std::mem::take(bytes)))),
            Content::Own(_) | Content::WebSocket(..) => None,
            Content::Reply(body, _) => ready!(Pin::new(body).poll_frame(cx)),
        };
        match &frame {
            Some(Ok(frame)) => record.bytes += frame.data_ref().map_or(0, Bytes::len) as u64,
            Some(Err(refusal)) => {
                record.refused(refusal);
                // To a gRPC client a reset stream is INTERNAL, which it does not try again.
                if *is_grpc {
                    *content = Content::Own(Bytes::new());
                    return Poll::Ready(Some(Ok(Frame::trailers(grpc::status(refusal)))));
                }
            }
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Own(bytes) => bytes.is_empty(),
            Content::Reply(body, _) => body.is_end_stream(),
            Content::WebSocket(..) => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Reply(body, _) => body.size_hint(),
            Content::WebSocket(..) => SizeHint::with_exact(0),
        }
    }
}

impl ResponseBody {
    /// Ready when a stream must end with its credentials. The app's reply is then dropped.
    pub fn poll_watch(&mut self, cx: &mut Context) -> Poll<Refusal> {
        let Content::Reply(_, Some(watch)) = &mut self.content else { return Poll::Pending };
        let refusal = ready!(Pin::new(watch).poll(cx));
        self.record.refused(&refusal);
        self.content = Content::Own(Bytes::new());
        Poll::Ready(refusal)
    }

    /// Logs why the gateway did not send the rest.
    pub fn broken_off(&mut self, reason: &Refusal) {
        self.record.refused(reason);
    }

    /// Keeps bytes that were taken from this body, but never sent, out of the log.
    pub fn uncount(&mut self, bytes: usize) {
        self.record.bytes = self.record.bytes.saturating_sub(bytes as u64);
    }

    /// Runs the WebSocket that this response opened, and logs it when it ends.
    pub async fn run_websocket(
        self,
        client: impl tokio::io::AsyncRead + tokio::io::AsyncWrite,
        client_early: Bytes,
        shutdown: impl Future<Output = ()>,
    ) {
        let Self { content: Content::WebSocket(tunnel, watch), mut record, .. } = self else { return };
        let closing = async {
            tokio::select! {
                () = shutdown => Closing::ShuttingDown,
                Some(refusal) = OptionFuture::from(watch) => {
                    record.refused(&refusal);
                    Closing::Refused(refusal.code())
                }
            }
        };
        tunnel.run(client, client_early, closing).await;
    }
}
