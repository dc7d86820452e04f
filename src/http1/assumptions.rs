//! What this module assumes of hyper, tested against hyper alone. The tests are in the order of its list.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf, duplex};

const GET: &str = "GET / HTTP/1.1\r\n\r\n";
const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n";

#[derive(Clone, Debug, PartialEq)]
enum Event {
    Read,
    Call,
    BodyEnd,
    /// With its first slice.
    Write(String),
    Flushed,
}

/// Gives one scripted piece for each read, and makes each flush wait once.
struct Script {
    reads: VecDeque<&'static str>,
    events: Rc<RefCell<Vec<Event>>>,
    flushes_left: u8,
}

impl AsyncRead for Script {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let Some(piece) = self.reads.pop_front() else { return Poll::Pending };
        buffer.put_slice(piece.as_bytes());
        self.events.borrow_mut().push(Event::Read);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Script {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(mut self: Pin<&mut Self>, _: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        self.events.borrow_mut().push(Event::Write(String::from_utf8_lossy(&slices[0]).into()));
        self.flushes_left = 2;
        Poll::Ready(Ok(super::writer::length(slices)))
    }

    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        match std::mem::take(&mut self.flushes_left) {
            2 => self.flushes_left = 1,
            1 => self.events.borrow_mut().push(Event::Flushed),
            _ => {}
        }
        if self.flushes_left == 0 { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// What a server that reads each body and answers `ok` does with these reads, and its error.
fn serve(reads: &[&'static str]) -> (Vec<Event>, Option<hyper::Error>) {
    let events = Rc::new(RefCell::new(Vec::new()));
    let service = service_fn(|request: Request<Incoming>| {
        events.borrow_mut().push(Event::Call);
        let events = events.clone();
        async move {
            if request.collect().await.is_ok() {
                events.borrow_mut().push(Event::BodyEnd);
            }
            Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("ok"))))
        }
    });
    let script = Script { reads: reads.iter().copied().collect(), events: events.clone(), flushes_left: 0 };
    let mut builder = server::conn::http1::Builder::new();
    builder.writev(true).half_close(true).auto_date_header(false).header_read_timeout(None);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(script), service));
    let outcome = (0..50).find_map(|_| match connection.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => Some(outcome),
        Poll::Pending => None,
    });
    (events.take(), outcome.and_then(Result::err))
}

#[test]
fn the_service_is_called_before_the_next_read() {
    let (events, _) = serve(&["POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\n", "hi"]);
    assert_eq!(events[..3], [Event::Read, Event::Call, Event::Read]);
}

#[test]
fn nothing_is_read_until_the_response_is_flushed() {
    let chunked = "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n";
    let one = [Event::Read, Event::Call, Event::BodyEnd, Event::Write(OK.into()), Event::Flushed];
    assert_eq!(serve(&[chunked, GET, GET]).0, [one.clone(), one.clone(), one].concat());
}

#[test]
fn a_chunked_body_ends_only_in_two_whole_line_breaks() {
    let ends = |end| serve(&["POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n", end]).0.contains(&Event::BodyEnd);
    assert!(ends("0\r\n\r\n") && ends("0\r\nA: b\r\n\r\n"));
    for end in ["0\n\n", "0\r\n\n", "0\n\r\n", "0\r\nA: b\n\n", "0\r\nA: b\r\n\n", "0\r\nA: b\n\r\n"] {
        assert!(!ends(end), "{end:?}");
    }
}

#[test]
fn a_head_is_the_whole_first_slice_of_a_write() {
    let (events, _) = serve(&[GET, "POST / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n", "hi"]);
    let written =
        events.into_iter().filter_map(|event| if let Event::Write(slice) = event { Some(slice) } else { None });
    assert_eq!(written.collect::<String>(), format!("{OK}HTTP/1.1 100 Continue\r\n\r\n{OK}"));

    let events = Rc::<RefCell<Vec<_>>>::default();
    let script = Script { reads: VecDeque::new(), events: events.clone(), flushes_left: 0 };
    let mut cx = Context::from_waker(Waker::noop());
    let handshake =
        pin!(client::conn::http1::Builder::new().writev(true).handshake(TokioIo::new(script))).poll(&mut cx);
    let Poll::Ready(Ok((mut sender, connection))) = handshake else { panic!("the handshake does no I/O") };
    let _reply = sender.send_request(Request::post("/").body(Full::new(Bytes::from("hi"))).unwrap());
    assert!(pin!(connection).poll(&mut cx).is_pending());
    assert_eq!(events.borrow()[0], Event::Write("POST / HTTP/1.1\r\ncontent-length: 2\r\n\r\n".into()));
}

#[test]
fn a_malformed_head_is_answered_without_the_service_and_then_reported() {
    let (events, error) = serve(&["GET / HTTP/1.1\r\nA : b\r\n\r\n"]);
    assert!(
        matches!(&events[..], [Event::Read, Event::Write(head), Event::Flushed] if head.starts_with("HTTP/1.1 400"))
    );
    assert!(error.unwrap().is_parse());
}

#[tokio::test]
async fn the_client_reads_an_early_reply_and_still_writes_the_whole_body() {
    const SIZE: usize = 100_000;
    for close in ["", "Connection: close\r\n"] {
        let (near, mut app) = duplex(1024);
        let (mut sender, connection) =
            client::conn::http1::Builder::new().writev(true).handshake(TokioIo::new(near)).await.unwrap();
        tokio::spawn(connection);
        let reply = sender.send_request(Request::post("/").body(Full::new(Bytes::from(vec![0; SIZE]))).unwrap());
        app.read_u8().await.unwrap();
        app.write_all(format!("HTTP/1.1 202 Accepted\r\n{close}Content-Length: 0\r\n\r\n").as_bytes()).await.unwrap();
        assert_eq!(reply.await.unwrap().status(), 202);
        let mut rest = vec![1; SIZE + "OST / HTTP/1.1\r\ncontent-length: 100000\r\n\r\n".len()];
        app.read_exact(&mut rest).await.unwrap();
        assert!(rest.ends_with(&[0; SIZE]), "{close}");
    }
}
