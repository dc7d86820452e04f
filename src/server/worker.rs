//! The worker threads, and how connections are shared among them.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::{mpsc, watch};
use tokio::task::{spawn_local, yield_now};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::activity::Activity;
use super::connection::{self, NewConnection};
use super::connection_table::{ConnectionTable, Slot};
use super::session::CurrentSnapshot;
use super::setup::Setup;
use crate::net::rate_limited_log::RateLimitedLog;
use crate::observe::access;
use crate::{clock, proxy};

/// Descriptors kept back for logs, the store, Redis and the like.
const SPARE_FILES: u64 = 64;
const DEFAULT_CONNECTIONS: u64 = 100_000;
/// A connection that has been silent for less may be about to bring a request.
const GRACE: Duration = Duration::from_secs(1);
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(100);

pub struct Workers(Vec<WorkerHandle>);

#[derive(Clone)]
struct WorkerHandle {
    commands: mpsc::UnboundedSender<Command>,
    load: Arc<AtomicUsize>,
}

enum Command {
    /// With the number of times that a worker has found no room for it.
    Serve(NewConnection, Load, usize),
    FreeDescriptors,
    Drain(Duration),
}

/// One connection in a worker's load, from its assignment until the end of its task.
struct Load(Arc<AtomicUsize>);

/// What a worker knows of the others.
struct WorkerContext {
    load: Arc<AtomicUsize>,
    next: WorkerHandle,
    workers: usize,
    /// The connections for which there are descriptors.
    room: u64,
}

struct Worker {
    context: WorkerContext,
    current: Rc<CurrentSnapshot>,
    connections: Rc<ConnectionTable>,
}

impl Workers {
    pub fn start(count: usize, file_limit: u64, setups: &watch::Receiver<Arc<Setup>>) -> Result<Self, String> {
        // A request in flight takes a second descriptor, for the app.
        let room = (file_limit.saturating_sub(SPARE_FILES + 4 * count as u64) / 2).max(1);
        let channels = std::iter::repeat_with(mpsc::unbounded_channel).take(count);
        let (handles, receivers): (Vec<_>, Vec<_>) =
            channels.map(|(commands, receiver)| (WorkerHandle { commands, load: Arc::default() }, receiver)).unzip();
        for (index, receiver) in receivers.into_iter().enumerate() {
            let next = handles[(index + 1) % count].clone();
            let context = WorkerContext { load: handles[index].load.clone(), next, workers: count, room };
            Worker::spawn(index, context, setups.clone(), receiver)
                .map_err(|error| format!("cannot start {count} workers: {error}"))?;
        }
        Ok(Self(handles))
    }

    /// Gives the connection to the worker that has the fewest.
    pub fn assign(&self, new_connection: NewConnection) {
        if let Some(worker) = self.0.iter().min_by_key(|worker| worker.load.load(Relaxed)) {
            worker.offer(new_connection, 0);
        }
    }

    pub fn free_descriptors(&self) {
        self.0.iter().for_each(|worker| drop(worker.commands.send(Command::FreeDescriptors)));
    }

    /// Returns when every worker has finished its requests, or given up on them.
    pub async fn drain(&self, limit: Duration) {
        self.0.iter().for_each(|worker| drop(worker.commands.send(Command::Drain(limit))));
        for worker in &self.0 {
            worker.commands.closed().await;
        }
    }
}

impl WorkerHandle {
    fn offer(&self, new_connection: NewConnection, attempts: usize) {
        self.load.fetch_add(1, Relaxed);
        let _ = self.commands.send(Command::Serve(new_connection, Load(self.load.clone()), attempts));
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
        context: WorkerContext,
        setups: watch::Receiver<Arc<Setup>>,
        receiver: mpsc::UnboundedReceiver<Command>,
    ) -> std::io::Result<()> {
        let (report, started) = std::sync::mpsc::channel();
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || match runtime() {
            Ok(runtime) => {
                let _ = report.send(Ok(()));
                let worker = Self {
                    context,
                    current: Rc::new(CurrentSnapshot::new(setups)),
                    connections: ConnectionTable::new(),
                };
                runtime.block_on(worker.run(receiver));
            }
            Err(error) => drop(report.send(Err(error))),
        })?;
        started.recv().map_err(std::io::Error::other)?
    }

    async fn run(self, mut receiver: mpsc::UnboundedReceiver<Command>) {
        spawn_local(housekeeping(self.current.clone()));
        while let Some(command) = receiver.recv().await {
            match command {
                Command::Serve(new_connection, load, attempts) => self.admit(new_connection, load, attempts).await,
                Command::FreeDescriptors => {
                    proxy::close_all_idle();
                    self.connections.make_room(GRACE);
                }
                Command::Drain(limit) => return self.drain(limit, receiver).await,
            }
        }
    }

    /// When there is no room, the connection is offered to every worker twice: first in place of a client that
    /// has been silent for a while, and then in place of any silent one.
    async fn admit(&self, new_connection: NewConnection, load: Load, attempts: usize) {
        let mut slot = self.reserve();
        if slot.is_none() {
            // Those just admitted need two turns to read their requests, and are then not taken for silent.
            yield_now().await;
            yield_now().await;
            slot = self.reserve();
        }
        // Another worker may take the room that this one makes.
        let silent_for = if attempts < self.context.workers { GRACE } else { Duration::ZERO };
        while slot.is_none() && self.connections.make_room(silent_for) {
            slot = self.reserve();
        }
        let Some(slot) = slot else {
            if attempts + 1 < 2 * self.context.workers {
                return self.context.next.offer(new_connection, attempts + 1);
            }
            self.connections.shed.inc();
            return connection::reject(new_connection, &self.current);
        };
        let activity = Rc::new(Activity::new());
        let (own_activity, current) = (activity.clone(), self.current.clone());
        self.connections.spawn(slot, activity, async move {
            let _load = load;
            connection::serve(new_connection, own_activity, current).await;
        });
    }

    fn reserve(&self) -> Option<Slot> {
        static WARNING: RateLimitedLog = RateLimitedLog::new();
        let wanted = self.current.snapshot().limits.connections.map_or(DEFAULT_CONNECTIONS, |cap| cap.get().into());
        let (cap, bound) =
            std::cmp::min((wanted, "limits.connections"), (self.context.room, "the limit on open files"));
        let slot = self.connections.reserve(cap);
        if slot.is_none() {
            WARNING.warn(format_args!("{cap} connections are open, and {bound} allows no more"));
        }
        slot
    }

    async fn drain(&self, limit: Duration, mut receiver: mpsc::UnboundedReceiver<Command>) {
        let started = Instant::now();
        self.connections.ask_to_close();
        let has_time = || started.elapsed() < limit;
        while self.context.load.load(Relaxed) > 0 || (proxy::has_background_uploads() && has_time()) {
            // Another worker may still hand on a connection for which it had no room.
            while receiver.try_recv().is_ok() {}
            if started.elapsed() >= GRACE.min(limit) {
                self.connections.close_if(|activity| activity.is_quiet() && !activity.is_http2.get());
            }
            if !has_time()
                && let busy @ 1.. = self.connections.close_if(|_| true)
            {
                tracing::warn!("limits.drain_timeout has passed; busy connections broken off: {busy}");
            }
            sleep(Duration::from_millis(10)).await;
        }
        if !has_time() && proxy::has_background_uploads() {
            tracing::warn!("limits.drain_timeout has passed; uploads that the app had answered are broken off");
        }
        access::send_batch();
    }
}

fn runtime() -> std::io::Result<LocalRuntime> {
    let on_waking = || {
        clock::instant();
    };
    Builder::new_current_thread().enable_all().on_thread_unpark(on_waking).build_local(LocalOptions::default())
}

async fn housekeeping(current: Rc<CurrentSnapshot>) {
    let mut ticks = interval(HOUSEKEEPING_INTERVAL);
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
