//! Each worker's own idle connections, by server. Nothing here is shared, so nothing is locked.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use hyper::client::conn::http2::SendRequest;
use tokio::time::Instant;

use super::connection::{Link, Wire};
use super::server::Server;
use super::upload::Upload;
use crate::clock;

const MAX_IDLE: Duration = Duration::from_secs(30);
/// Apps close idle connections on a timer: gunicorn after two seconds. A request that cannot be sent twice
/// must not race with that timer, so it takes only a connection that was in use a moment ago.
const SURELY_OPEN: Duration = Duration::from_millis(500);
/// The least that RFC 9113 advises a server to allow.
const STREAMS_PER_CONNECTION: usize = 100;

#[derive(Default)]
struct Pool {
    /// Newest last, so that busy connections stay warm and spare ones age out.
    #[expect(clippy::vec_box, reason = "links move in and out on every request")]
    http1: Vec<Box<Link>>,
    http2: Vec<Multiplexed>,
}

struct Multiplexed {
    sender: Rc<SendRequest<Upload>>,
    generation: u64,
    last_used: Instant,
}

thread_local! {
    static POOLS: RefCell<HashMap<u64, Pool>> = RefCell::default();
}

pub fn take(server: &Server, can_replay: bool, only_http1: bool) -> Option<Box<Link>> {
    let generation = server.generation.load(Relaxed);
    POOLS.with_borrow_mut(|pools| {
        let pool = pools.get_mut(&server.id)?;
        while let Some(mut link) = pool.http1.pop_if(|link| can_replay || link.idle_since.elapsed() < SURELY_OPEN) {
            if link.generation == generation && (can_replay || is_open(&mut link)) {
                return Some(link);
            }
        }
        pool.http2.retain(|shared| shared.generation == generation && !shared.sender.is_closed());
        let shared = pool
            .http2
            .iter_mut()
            .find(|shared| !only_http1 && Rc::strong_count(&shared.sender) <= STREAMS_PER_CONNECTION)?;
        shared.last_used = Instant::now();
        Some(Link::over(Wire::Http2(shared.sender.clone()), server))
    })
}

/// Lets other requests use a new connection at once, if it can carry several.
pub fn share(link: &Link) {
    if let Wire::Http2(sender) = &link.wire {
        let shared = Multiplexed { sender: sender.clone(), generation: link.generation, last_used: link.idle_since };
        POOLS.with_borrow_mut(|pools| pools.entry(link.server).or_default().http2.push(shared));
    }
}

/// Gives a shared connection no more requests. False if the link is not to one.
pub fn unshare(link: &Link) -> bool {
    let Wire::Http2(sender) = &link.wire else { return false };
    POOLS.with_borrow_mut(|pools| {
        pools.entry(link.server).or_default().http2.retain(|shared| !Rc::ptr_eq(&shared.sender, sender));
    });
    true
}

/// Keeps a link whose exchange is over. Gives it back when it cannot take another.
pub fn put(mut link: Box<Link>) -> Option<Box<Link>> {
    let Wire::Http1(http1) = &mut link.wire else { return None };
    http1.detach();
    if !http1.is_ready() {
        return Some(link);
    }
    link.idle_since = clock::recent();
    POOLS.with_borrow_mut(|pools| pools.entry(link.server).or_default().http1.push(link));
    None
}

/// Closes this worker's connections that the app has left, or that have been idle too long.
pub fn close_idle_links() {
    POOLS.with_borrow_mut(|pools| {
        pools.retain(|_, pool| {
            pool.http1.retain_mut(|link| {
                let idle = link.idle_since.elapsed();
                idle < SURELY_OPEN || (idle < MAX_IDLE && is_open(link))
            });
            pool.http2.retain(|shared| shared.last_used.elapsed() < MAX_IDLE && !shared.sender.is_closed());
            !pool.http1.is_empty() || !pool.http2.is_empty()
        });
    });
}

/// Frees the descriptors of all this worker's idle connections.
pub fn close_all_links() {
    POOLS.take();
}

fn is_open(link: &mut Link) -> bool {
    match &mut link.wire {
        Wire::Http1(http1) => http1.is_open(),
        Wire::Http2(_) => false,
    }
}
