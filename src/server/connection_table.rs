//! The connections that one worker holds, and which of them are closed when there is no room.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::{AbortHandle, spawn_local};
use tokio::time::Instant;

use super::activity::Activity;
use crate::observe::metrics::{self, Counter, Gauge};

pub struct ConnectionTable {
    entries: RefCell<HashMap<u64, Entry>>,
    last_id: Cell<u64>,
    /// No search for room is made before this.
    full_until: Cell<Instant>,
    /// Across all workers.
    open: Gauge,
    pub shed: Counter,
}

struct Entry {
    activity: Rc<Activity>,
    task: AbortHandle,
    _slot: Slot,
}

/// One connection in the count of open ones.
pub struct Slot(Gauge);

/// Removes an entry when its task ends in any way.
struct Registration(Rc<ConnectionTable>, u64);

impl ConnectionTable {
    pub fn new() -> Rc<Self> {
        Rc::new(Self {
            entries: RefCell::default(),
            last_id: 0.into(),
            full_until: Instant::now().into(),
            open: metrics::gauge("connections", "Open client connections", &[]),
            shed: metrics::counter("connections_shed", "Connections closed or refused for want of room", &[]),
        })
    }

    /// `None` if `cap` connections are open. One atomic step, since all workers share the count.
    pub fn reserve(&self, cap: u64) -> Option<Slot> {
        let add = |open: i64| ((open as u64) < cap).then_some(open + 1);
        self.open.inner().fetch_update(Relaxed, Relaxed, add).ok().map(|_| Slot(self.open.clone()))
    }

    /// Runs a connection's task.
    pub fn spawn(self: &Rc<Self>, slot: Slot, activity: Rc<Activity>, serving: impl Future<Output = ()> + 'static) {
        self.last_id.update(|id| id + 1);
        let registration = Registration(self.clone(), self.last_id.get());
        let task = spawn_local(async move {
            let _registration = registration;
            serving.await;
        });
        let entry = Entry { activity, task: task.abort_handle(), _slot: slot };
        self.entries.borrow_mut().insert(self.last_id.get(), entry);
    }

    /// Closes the connections whose clients have kept them waiting longest, and for `at_least`, so that
    /// silent clients cannot fill the table. A batch at a time, since finding them means looking at all.
    pub fn make_room(&self, at_least: Duration) -> bool {
        let (mut entries, now) = (self.entries.borrow_mut(), Instant::now());
        if now < self.full_until.get() {
            return false;
        }
        let mut waiting: Vec<_> =
            entries.iter().filter_map(|(id, entry)| Some((entry.activity.waiting_since()?, *id))).collect();
        if waiting.is_empty() {
            // A flood of new connections must not keep the worker searching.
            self.full_until.set(now + Duration::from_micros(entries.len() as u64));
        }
        waiting.retain(|(since, _)| now - *since >= at_least);
        waiting.sort_unstable();
        waiting.truncate(1 + entries.len() / 32);
        waiting.iter().filter_map(|(_, id)| entries.remove(id)).for_each(Entry::close);
        self.shed.inc_by(waiting.len() as u64);
        !waiting.is_empty()
    }

    pub fn ask_to_close(&self) {
        self.entries.borrow().values().for_each(|entry| entry.activity.ask_to_close());
    }

    /// Returns the number closed.
    pub fn close_if(&self, is_chosen: impl Fn(&Activity) -> bool) -> usize {
        self.entries
            .borrow_mut()
            .extract_if(|_, entry| is_chosen(&entry.activity))
            .map(|(_, entry)| entry.close())
            .count()
    }
}

impl Entry {
    /// The task runs once more, so that half a reply does not end like a whole one.
    fn close(self) {
        self.activity.cut_off();
        let task = self.task.clone();
        spawn_local(async move { task.abort() });
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.0.entries.borrow_mut().remove(&self.1);
    }
}
