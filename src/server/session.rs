//! What both versions of HTTP share on a client connection: the way to the gateway, and the clock.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, ready};

use tokio::sync::watch;
use tokio::time::Instant;

use super::activity::Activity;
use super::setup::Setup;
use crate::config::Limits;
use crate::gateway::{Entrance, Snapshot};
use crate::net::deadline::Deadline;
use crate::proxy::Peer;

/// A worker's view of the configuration in force.
pub struct Current {
    setups: RefCell<watch::Receiver<Arc<Setup>>>,
    snapshot: RefCell<Local>,
}

/// Requests count their references in the `Rc`, and not in memory that other workers write.
type Local = Rc<Arc<Snapshot>>;

pub struct Session {
    pub current: Rc<Current>,
    pub activity: Rc<Activity>,
    pub peer: Peer,
    pub entrance: Entrance,
}

impl Current {
    pub fn new(setups: watch::Receiver<Arc<Setup>>) -> Self {
        let snapshot = RefCell::new(Rc::new(setups.borrow().snapshot.clone()));
        Self { setups: RefCell::new(setups), snapshot }
    }

    pub fn snapshot(&self) -> Local {
        let mut setups = self.setups.borrow_mut();
        if setups.has_changed().unwrap_or(false) {
            self.snapshot.replace(Rc::new(setups.borrow_and_update().snapshot.clone()));
        }
        self.snapshot.borrow().clone()
    }
}

impl Session {
    /// Polls hyper's connection until it ends, or until its client has kept it waiting too long.
    /// `close` asks hyper to finish the requests that it has and take no more.
    ///
    /// The one timer is never moved for a request. It wakes at least as often as the shortest limit,
    /// so no deadline that is set meanwhile can fall before it.
    pub async fn run<C: Future + Unpin>(&self, connection: &mut C, close: impl Fn(&mut C)) -> Option<C::Output> {
        let activity = &self.activity;
        let next_look = |limits: &Limits| {
            let latest = Instant::now() + limits.head_timeout.0.min(limits.body_timeout.0).min(limits.idle_timeout.0);
            activity.deadline(limits).map_or(latest, |deadline| deadline.min(latest))
        };
        let mut timer = Deadline::at(next_look(&self.current.snapshot().limits));
        let mut is_closing = false;
        activity.run_by(&poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
        poll_fn(|cx| {
            if activity.is_cut_off() {
                return Poll::Ready(None);
            }
            if !activity.has_requests() {
                ready!(activity.ticket.poll_admitted(cx));
            }
            loop {
                if let Poll::Ready(output) = pin!(&mut *connection).poll(cx) {
                    return Poll::Ready(Some(output));
                }
                if is_closing || !activity.is_ready_to_close() {
                    break;
                }
                is_closing = true;
                close(connection);
            }
            while timer.poll_passed(cx).is_ready() {
                let snapshot = self.current.snapshot();
                if activity.deadline(&snapshot.limits).is_some_and(|deadline| deadline <= Instant::now()) {
                    return Poll::Ready(None);
                }
                timer.set(next_look(&snapshot.limits));
            }
            Poll::Pending
        })
        .await
    }

    /// Resolves when the gateway shuts down.
    pub async fn asked_to_close(&self) {
        poll_fn(|cx| {
            self.activity.run_by(cx.waker());
            if self.activity.is_ready_to_close() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
