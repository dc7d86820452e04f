//! Apps and clients that do exactly as a test says.

use std::io::{self, BufRead, Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, mpsc};

use crate::harness::*;

pub const PUBLIC: &str = "routes: [{path: /, auth: public}]";

/// A gateway with one public route to the app.
pub fn in_front_of(app: App) -> Gateway {
    Site::new(PUBLIC).app(app).serve()
}

/// An app that writes these bytes and hangs up.
pub fn hanging_up_after(bytes: &'static str) -> App {
    App::raw(move |_, stream| stream.get_mut().write_all(bytes.as_bytes()).and(Err(io::ErrorKind::Other.into())))
}

/// An app that reports `head`, and then whether the body was `whole` or `broken`.
pub fn reporting_uploads() -> (App, mpsc::Receiver<&'static str>) {
    let (report, outcomes) = mpsc::channel();
    let app = App::raw(move |request, stream| {
        report.send("head").unwrap();
        report.send(request.read_body(stream).map_or("broken", |()| "whole")).unwrap();
        Ok(Vec::new())
    });
    (app, outcomes)
}

/// Holds requests for `/slow` in the app until it is released or dropped.
pub struct Hold(Arc<(AtomicUsize, OnceLock<()>)>);

impl Hold {
    pub fn app() -> (Self, App) {
        let hold = Self(Arc::default());
        let state = hold.0.clone();
        let app = App::answering(move |request| {
            if request.target() == "/slow" {
                state.0.fetch_add(1, SeqCst);
                state.1.wait();
            }
            App::ok("ok")
        });
        (hold, app)
    }

    pub fn count(&self) -> usize {
        self.0.0.load(SeqCst)
    }

    #[track_caller]
    pub fn wait_for(&self, requests: usize) {
        eventually("the app holds the requests", || self.count() >= requests);
    }

    pub fn release(&self) {
        self.0.1.get_or_init(|| ());
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.release();
    }
}

/// A connection on which these bytes have been sent.
pub fn sent(gateway: &Gateway, bytes: impl AsRef<[u8]>) -> Connection {
    let mut connection = Connection::open(gateway.address);
    connection.write(bytes).unwrap();
    connection
}

/// Everything until an orderly close.
pub fn rest(connection: &mut Connection) -> io::Result<String> {
    let mut bytes = Vec::new();
    connection.0.read_to_end(&mut bytes).map(|_| String::from_utf8_lossy(&bytes).into_owned())
}

#[track_caller]
pub fn read_until(connection: &mut Connection, text: &str) {
    let found = (&mut connection.0).lines().any(|line| line.unwrap().contains(text));
    assert!(found, "the connection closed before {text:?}");
}

/// An app that takes any WebSocket and sends its bytes back, and answers other requests with `ok`.
pub fn mirror() -> App {
    App::raw(|request, stream| {
        if request.header("Upgrade").is_none() {
            return Ok(App::ok("ok").into());
        }
        let mut out = stream.get_ref().try_clone()?;
        out.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")?;
        io::copy(stream, &mut out).and(Err(io::ErrorKind::Other.into()))
    })
}

#[track_caller]
pub fn open_websocket(gateway: &Gateway, path: &str, token: &str) -> Connection {
    // As Firefox writes it.
    let request = gateway.get(path).header("Connection", "keep-alive, Upgrade").header("Upgrade", "websocket");
    let mut connection = Connection::open(gateway.address);
    assert_eq!(connection.send(&request.bearer(token)).unwrap().status, 101);
    connection
}

#[track_caller]
pub fn assert_mirrors(websocket: &mut Connection) {
    let mut frame = [0; 4];
    websocket.write(b"\x81\x02hi").unwrap();
    websocket.0.read_exact(&mut frame).unwrap();
    assert_eq!(&frame, b"\x81\x02hi");
}
