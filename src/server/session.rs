//! What both versions of HTTP share on a client connection: the configuration in force, and the timer.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::watch;
use tokio::time::Instant;

use super::activity::Activity;
use super::setup::Setup;
use crate::config::Limits;
use crate::gateway::{ListenerMode, Snapshot};
use crate::net::deadline::Deadline;
use crate::proxy::{Peer, PinnedConnections};

/// A worker's view of the configuration in force.
pub struct CurrentSnapshot {
    setups: RefCell<watch::Receiver<Arc<Setup>>>,
    snapshot: RefCell<Local>,
}

/// Requests count their references in the `Rc`, and not in memory that other workers write.
type Local = Rc<Arc<Snapshot>>;

pub struct Session {
    pub current: Rc<CurrentSnapshot>,
    pub activity: Rc<Activity>,
    pub peer: Peer,
    pub mode: ListenerMode,
    pub pinned: Rc<PinnedConnections>,
}

impl CurrentSnapshot {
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
    /// The connection's one timer. It is never moved for a request: it wakes at least as often as the shortest
    /// limit, so no deadline that is set meanwhile can fall before it.
    pub fn timer(&self) -> Deadline {
        Deadline::at(self.next_check(&self.current.snapshot().limits))
    }

    /// Ready once the client has kept the connection waiting too long.
    pub fn poll_timed_out(&self, timer: &mut Deadline, cx: &mut Context) -> Poll<()> {
        while timer.poll_passed(cx).is_ready() {
            let snapshot = self.current.snapshot();
            if self.activity.deadline(&snapshot.limits).is_some_and(|deadline| deadline <= Instant::now()) {
                return Poll::Ready(());
            }
            timer.set(self.next_check(&snapshot.limits));
        }
        Poll::Pending
    }

    fn next_check(&self, limits: &Limits) -> Instant {
        let latest = Instant::now() + limits.head_timeout.0.min(limits.body_timeout.0).min(limits.idle_timeout.0);
        self.activity.deadline(limits).map_or(latest, |deadline| deadline.min(latest))
    }

    /// Resolves when the gateway shuts down.
    pub async fn asked_to_close(&self) {
        poll_fn(|cx| {
            self.activity.run_by(cx.waker());
            if self.activity.must_close() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
