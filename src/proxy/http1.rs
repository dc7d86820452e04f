//! An HTTP/1 connection to the app, driven by the request that uses it.
//!
//! hyper expects a task for each connection, which costs several trips through the scheduler on every
//! exchange. Here the client's own task polls the connection, and a [`Relay`] keeps the wake-ups that
//! the two halves send each other from ever reaching the scheduler.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::coop::has_budget_remaining;

use super::socket::{AppSocket, Orders};
use super::upload::Upload;
use crate::net::batched::Batched;
use crate::net::lines::Lines;
use crate::net::stream::Stream;

/// Bounds what one exchange holds of a stream, and the size of a reply's head.
const MAX_BUFFER: usize = 256 << 10;

pub struct Http1 {
    pub sender: SendRequest<Upload>,
    connection: Option<Connection<TokioIo<AppSocket>, Upload>>,
    /// The connection has no more HTTP to speak.
    is_done: bool,
    orders: Rc<Orders>,
    relay: Arc<Relay>,
    /// Wakes whichever task is waiting on the connection by then.
    pub waker: Waker,
}

/// Everything here happens on one thread; the atomics are only what `Waker` asks for.
#[derive(Default)]
struct Relay {
    woken: AtomicBool,
    is_driving: AtomicBool,
    /// The task that waits on the connection, if any does.
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Relaxed);
        if !self.is_driving.load(Relaxed) {
            self.task.wake();
        }
    }
}

impl Http1 {
    pub async fn handshake(stream: Stream) -> hyper::Result<Self> {
        let orders = Rc::<Orders>::default();
        let (sender, connection) = Builder::new()
            .writev(true)
            .title_case_headers(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_buf_size(MAX_BUFFER)
            .handshake(TokioIo::new(AppSocket { stream: Batched::new(stream), orders: orders.clone() }))
            .await?;
        let relay = Arc::new(Relay { woken: true.into(), ..Relay::default() });
        Ok(Self { sender, connection: Some(connection), is_done: false, orders, waker: relay.clone().into(), relay })
    }

    pub fn add_to_next_head(&self, lines: Lines) {
        self.orders.lines.set(Some(lines));
    }

    /// Polls the connection whenever it has work, and `step`, which waits on nothing but the connection.
    pub fn drive<T>(
        &mut self,
        task: &Waker,
        mut step: impl FnMut(&mut Context, &mut SendRequest<Upload>) -> Poll<T>,
    ) -> Poll<T> {
        self.relay.is_driving.store(true, Relaxed);
        let outcome = loop {
            self.catch_up();
            // It follows every poll of the connection, so nothing need wake it.
            let outcome = step(&mut Context::from_waker(Waker::noop()), &mut self.sender);
            // Dropping a finished connection is what tells a waiting `step` that nothing will come.
            let may_go_on = || self.relay.woken.load(Relaxed) || (self.is_done && self.connection.is_some());
            if outcome.is_ready() || !may_go_on() {
                break outcome;
            }
            self.connection.take_if(|_| self.is_done);
        };
        self.relay.is_driving.store(false, Relaxed);
        if outcome.is_pending() {
            self.relay.task.register(task);
            // `step` may have been held back only because the task has used up its turn.
            if !has_budget_remaining() {
                task.wake_by_ref();
            }
        }
        outcome
    }

    /// Whether the connection can take a request, as far as is known without looking.
    pub fn is_ready(&mut self) -> bool {
        !self.is_done && (self.sender.is_ready() || (self.catch_up() && self.sender.is_ready()))
    }

    /// Whether the app has kept an idle connection open. This costs a system call.
    pub fn is_open(&mut self) -> bool {
        self.orders.probe.set(true);
        self.relay.woken.store(true, Relaxed);
        self.catch_up();
        self.orders.probe.set(false);
        self.is_ready()
    }

    /// Forgets the task that last waited, so that the pool does not wake it.
    pub fn detach(&self) {
        self.relay.task.take();
    }

    /// After a 101: the socket, and what was read past the reply's head.
    pub async fn into_upgraded(self) -> Option<(Stream, Bytes)> {
        let parts = self.connection?.into_parts();
        Some((parts.io.into_inner().stream.into_stream().await.ok()?, parts.read_buf))
    }

    /// Polls the connection if it has been woken, and tells whether it had.
    fn catch_up(&mut self) -> bool {
        if !self.relay.woken.load(Relaxed) {
            return false;
        }
        self.relay.woken.store(false, Relaxed);
        if let Some(connection) = self.connection.as_mut().filter(|_| !self.is_done) {
            self.orders.is_drained.set(false);
            // An error reaches the caller through the reply or its body.
            self.is_done = connection.poll_without_shutdown(&mut Context::from_waker(&self.waker)).is_ready();
        }
        true
    }
}
