//! Each worker's own connections to apps, by server. Nothing here is shared between threads.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::Mutex;

use super::connection::{Connection, ReuseKey, Transport};
use super::http1::Http1Connection;
use super::http2::Http2Connection;
use super::pinned;
use super::server::Server;
use crate::clock;
use crate::http1::Client;

const MAX_IDLE: Duration = Duration::from_secs(30);
/// Apps close idle connections on a timer: gunicorn after two seconds. A request that cannot be sent twice
/// must not race with that timer, so it takes only a connection that was in use a moment ago.
const SURELY_OPEN: Duration = Duration::from_millis(500);
/// How long a connection may keep a new one waiting, at an app that serves one at a time.
const MAX_BLOCKING: Duration = Duration::from_millis(50);

/// What a request needs of its connection.
#[derive(Clone, Copy)]
pub struct Needs {
    /// HTTP/1, of a server that may prefer HTTP/2. Such a connection is never shared, so gRPC cannot land on it.
    pub forced_http1: bool,
    /// No other client's request may be on it at the same time.
    pub exclusive: bool,
    /// The request may be sent again if the connection turns out to be dead.
    pub can_replay: bool,
    pub max_fields: usize,
}

struct Pool {
    server: Weak<Server>,
    /// Idle ones, newest last, so that busy connections stay warm and spare ones expire.
    #[expect(clippy::vec_box, reason = "connections move in and out on every request")]
    http1: Vec<Box<Connection>>,
    http2: Vec<(ReuseKey, Rc<Http2Connection>)>,
    /// Held while an HTTP/2 connection is opened, so that a burst of requests shares it.
    opening: Rc<Mutex<()>>,
    /// As of the last [`close_expired`], so that most requests need not ask the server.
    may_be_blocked: bool,
}

impl Pool {
    fn is_blocked_for(&self, time: Duration) -> bool {
        self.may_be_blocked && self.server.upgrade().is_some_and(|server| server.concurrency.is_blocked_for(time))
    }
}

thread_local! {
    static POOLS: RefCell<HashMap<u64, Pool>> = RefCell::default();
}

pub fn take(server: &Server, needs: Needs) -> Option<Box<Connection>> {
    if needs.forced_http1 {
        return None;
    }
    let key = reuse_key(server, needs);
    POOLS.with_borrow_mut(|pools| {
        let pool = pools.get_mut(&server.id)?;
        pool.http2.retain(|(opened_with, shared)| *opened_with == key && shared.is_usable());
        if let Some((_, shared)) = pool.http2.iter().find(|(_, shared)| !needs.exclusive && shared.has_room()) {
            return Some(Connection::new(Transport::Http2(shared.reserve_stream()), server, key, false));
        }
        while let Some(connection) = pool.http1.pop() {
            // It is closed, not kept: the app may not accept a new connection while this one is open.
            if !needs.can_replay && !is_surely_clean(&connection) {
                return None;
            }
            if connection.key == key && connection.is_open(!needs.can_replay) {
                return Some(connection);
            }
        }
        None
    })
}

/// Opens a connection. With `may_join`, it may instead return a stream of one that another request has just opened.
pub async fn open(
    server: &Arc<Server>,
    needs: Needs,
    may_join: bool,
    timeout: Duration,
) -> io::Result<Box<Connection>> {
    let is_shared = !needs.forced_http1 && !needs.exclusive;
    let opening = with_pool(server, |pool| pool.opening.clone());
    let open = async {
        let _guard = if may_join && is_shared && server.speaks_http2() {
            let guard = opening.lock().await;
            if let Some(connection) = take(server, needs) {
                return Ok(connection);
            }
            Some(guard)
        } else {
            None
        };
        let (stream, is_http2) = server.connect(needs.forced_http1, timeout).await?;
        let key = reuse_key(server, needs);
        let transport = if is_http2 {
            let connection = Http2Connection::handshake(stream).await?;
            if is_shared {
                with_pool(server, |pool| pool.http2.push((key, connection.clone())));
            }
            Transport::Http2(connection.reserve_stream())
        } else {
            let client = Client::handshake(stream, needs.max_fields).await.map_err(io::Error::other)?;
            Transport::Http1(Http1Connection { client, may_get_stray_body: false })
        };
        Ok(Connection::new(transport, server, key, true))
    };
    tokio::time::timeout(timeout, open).await?
}

/// Keeps an HTTP/1 connection whose exchange is over. An HTTP/2 connection never left the pool.
pub fn put(mut connection: Box<Connection>) {
    if !connection.is_http2() {
        connection.idle_since = clock::recent();
        POOLS.with_borrow_mut(|pools| {
            if let Some(pool) = pools.get_mut(&connection.server).filter(|pool| !pool.is_blocked_for(MAX_BLOCKING)) {
                pool.http1.push(connection);
            }
        });
    }
}

/// Whether this connection may have kept a new one waiting for `time`.
pub fn is_blocking(connection: &Connection, time: Duration) -> bool {
    !connection.is_http2()
        && POOLS.with_borrow(|pools| pools.get(&connection.server).is_some_and(|pool| pool.is_blocked_for(time)))
}

/// Closes this worker's connections that the app has left, that have been idle too long, or whose server is gone.
pub fn close_expired() {
    POOLS.with_borrow_mut(|pools| {
        pools.retain(|_, pool| {
            let Some(server) = pool.server.upgrade() else { return false };
            pool.may_be_blocked = server.concurrency.may_be_blocked();
            let max_idle = if pool.may_be_blocked { MAX_BLOCKING } else { MAX_IDLE };
            pool.http1.retain(|connection| connection.idle_since.elapsed() < max_idle && connection.is_open(false));
            pool.http2.retain(|(_, shared)| {
                shared.is_usable() && !(shared.is_idle() && shared.last_reply.get().elapsed() >= MAX_IDLE)
            });
            true
        });
    });
    pinned::close_blocking();
}

/// Frees the descriptors of all this worker's idle connections.
pub fn close_all_idle() {
    POOLS.with_borrow_mut(|pools| {
        for pool in pools.values_mut() {
            pool.http1.clear();
            pool.http2.retain(|(_, shared)| !shared.is_idle());
        }
    });
}

/// Whether the app can be neither closing this connection nor still writing to it.
fn is_surely_clean(connection: &Connection) -> bool {
    matches!(&connection.transport, Transport::Http1(http1) if !http1.may_get_stray_body)
        && connection.idle_since.elapsed() < SURELY_OPEN
}

fn reuse_key(server: &Server, needs: Needs) -> ReuseKey {
    ReuseKey { generation: server.generation(), max_fields: needs.max_fields }
}

fn with_pool<T>(server: &Arc<Server>, action: impl FnOnce(&mut Pool) -> T) -> T {
    let new = || Pool {
        server: Arc::downgrade(server),
        http1: Vec::new(),
        http2: Vec::new(),
        opening: Rc::default(),
        may_be_blocked: false,
    };
    POOLS.with_borrow_mut(|pools| action(pools.entry(server.id).or_insert_with(new)))
}
