//! The worker threads, and how connections are shared among them.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::{mpsc, watch};
use tokio::task::coop::unconstrained;
use tokio::task::{spawn_local, yield_now};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::activity::Activity;
use super::admission;
use super::connection::{self, Arrival};
use super::connection_table::Seats;
use super::session::Current;
use super::setup::Setup;
use crate::net::rate_limited_log::RateLimitedLog;
use crate::observe::access;
use crate::{clock, proxy};

/// Descriptors kept back for logs, the store, Redis and the like.
const SPARE_FILES: u64 = 64;
const DEFAULT_CONNECTIONS: u64 = 100_000;
/// A connection that has been silent for less may be about to bring a request.
const GRACE: Duration = Duration::from_secs(1);
const CHORE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Workers(Vec<Handle>);

#[derive(Clone)]
struct Handle {
    orders: mpsc::UnboundedSender<Order>,
    load: Arc<AtomicUsize>,
}

enum Order {
    /// With the number of times that a worker has found no room for it.
    Serve(Arrival, Load, usize),
    FreeDescriptors,
    Drain(Duration),
}

/// One connection in a worker's load, from the order until the end of its task.
struct Load(Arc<AtomicUsize>);

/// A worker's place among the others.
struct Post {
    load: Arc<AtomicUsize>,
    next: Handle,
    workers: usize,
    /// The connections for which there are descriptors.
    room: u64,
}

struct Worker {
    post: Post,
    current: Rc<Current>,
    seats: Rc<Seats>,
}

impl Workers {
    pub fn start(count: usize, file_limit: u64, setups: &watch::Receiver<Arc<Setup>>) -> Result<Self, String> {
        // A request in flight takes a second descriptor, for the app.
        let room = (file_limit.saturating_sub(SPARE_FILES + 4 * count as u64) / 2).max(1);
        let channels = std::iter::repeat_with(mpsc::unbounded_channel).take(count);
        let (handles, inboxes): (Vec<_>, Vec<_>) =
            channels.map(|(orders, inbox)| (Handle { orders, load: Arc::default() }, inbox)).unzip();
        for (index, inbox) in inboxes.into_iter().enumerate() {
            let next = handles[(index + 1) % count].clone();
            let post = Post { load: handles[index].load.clone(), next, workers: count, room };
            Worker::spawn(index, post, setups.clone(), inbox)
                .map_err(|error| format!("cannot start {count} workers: {error}"))?;
        }
        Ok(Self(handles))
    }

    /// Gives the connection to the worker that has the fewest.
    pub fn assign(&self, arrival: Arrival) {
        if let Some(worker) = self.0.iter().min_by_key(|worker| worker.load.load(Relaxed)) {
            worker.offer(arrival, 0);
        }
    }

    pub fn free_descriptors(&self) {
        self.0.iter().for_each(|worker| drop(worker.orders.send(Order::FreeDescriptors)));
    }

    /// Returns when every worker has finished its requests, or given up on them.
    pub async fn drain(&self, patience: Duration) {
        self.0.iter().for_each(|worker| drop(worker.orders.send(Order::Drain(patience))));
        for worker in &self.0 {
            worker.orders.closed().await;
        }
    }
}

impl Handle {
    fn offer(&self, arrival: Arrival, attempts: usize) {
        self.load.fetch_add(1, Relaxed);
        let _ = self.orders.send(Order::Serve(arrival, Load(self.load.clone()), attempts));
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Worker {
    fn spawn(
        index: usize,
        post: Post,
        setups: watch::Receiver<Arc<Setup>>,
        inbox: mpsc::UnboundedReceiver<Order>,
    ) -> std::io::Result<()> {
        let (report, started) = std::sync::mpsc::channel();
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || match runtime() {
            Ok(runtime) => {
                let _ = report.send(Ok(()));
                let worker = Self { post, current: Rc::new(Current::new(setups)), seats: Seats::new() };
                runtime.block_on(worker.run(inbox));
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
        started.recv().map_err(std::io::Error::other)?
    }

    async fn run(self, mut inbox: mpsc::UnboundedReceiver<Order>) {
        // It writes for many tasks, so it must not be held to the share of one.
        spawn_local(unconstrained(admission::keep()));
        spawn_local(chores(self.current.clone()));
        while let Some(order) = inbox.recv().await {
            match order {
                Order::Serve(arrival, load, attempts) => self.admit(arrival, load, attempts).await,
                Order::FreeDescriptors => {
                    proxy::close_all_idle();
                    self.seats.make_room(GRACE);
                }
                Order::Drain(patience) => return self.drain(patience, inbox).await,
            }
        }
    }

    /// When there is no room, the connection goes round the workers twice: for the seat of a client that
    /// has been silent a while, and then for that of any silent one.
    async fn admit(&self, arrival: Arrival, load: Load, attempts: usize) {
        if self.is_full() {
            // Those just admitted need two turns to read their requests, and are then not taken for silent.
            yield_now().await;
            yield_now().await;
        }
        if self.is_full() && !self.seats.make_room(if attempts < self.post.workers { GRACE } else { Duration::ZERO }) {
            if attempts + 1 < 2 * self.post.workers {
                return self.post.next.offer(arrival, attempts + 1);
            }
            self.seats.shed.inc();
            return connection::turn_away(arrival, &self.current);
        }
        let activity = Rc::new(Activity::new());
        let (own_activity, current) = (activity.clone(), self.current.clone());
        self.seats.spawn(activity, async move {
            let _load = load;
            connection::serve(arrival, own_activity, current).await;
        });
    }

    fn is_full(&self) -> bool {
        static WARNING: RateLimitedLog = RateLimitedLog::new();
        let wanted = self.current.snapshot().limits.connections.map_or(DEFAULT_CONNECTIONS, |cap| cap.get().into());
        let (cap, bound) = std::cmp::min((wanted, "limits.connections"), (self.post.room, "the limit on open files"));
        let is_full = self.seats.open.get() as u64 >= cap;
        if is_full {
            WARNING.warn(format_args!("{cap} connections are open, and {bound} allows no more"));
        }
        is_full
    }

    async fn drain(&self, patience: Duration, mut inbox: mpsc::UnboundedReceiver<Order>) {
        let started = Instant::now();
        self.seats.ask_to_close();
        let has_time = || started.elapsed() < patience;
        while self.post.load.load(Relaxed) > 0 || (proxy::has_background_uploads() && has_time()) {
            // Another worker may still hand on a connection for which it had no room.
            while inbox.try_recv().is_ok() {}
            if started.elapsed() >= GRACE.min(patience) {
                self.seats.close_if(|activity| activity.is_quiet() && !activity.is_http2.get());
            }
            if !has_time()
                && let busy @ 1.. = self.seats.close_if(|_| true)
            {
                tracing::warn!("limits.drain_timeout has passed; busy connections broken off: {busy}");
            }
            sleep(Duration::from_millis(10)).await;
        }
        access::send_batch();
    }
}

fn runtime() -> std::io::Result<LocalRuntime> {
    let on_waking = || {
        clock::instant();
        admission::open();
    };
    Builder::new_current_thread().enable_all().on_thread_unpark(on_waking).build_local(LocalOptions::default())
}

async fn chores(current: Rc<Current>) {
    let mut ticks = interval(CHORE_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        // A worker that only streams may neither sleep nor see a request.
        clock::instant();
        access::send_batch();
        proxy::close_expired();
        // An idle worker must not keep an old snapshot alive.
        current.snapshot();
    }
}
