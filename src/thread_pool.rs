//! Threads for slow cryptography. They are few and run at a low priority, so a flood of logins slows only logins.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;

use parking_lot::Mutex;
use tokio::sync::oneshot;

const MAX_THREADS: usize = 8;

type Job = Box<dyn FnOnce() + Send>;

/// The threads start with the first job. Each job has a request waiting for it, which bounds the queue.
pub struct ThreadPool {
    name: &'static str,
    queue: OnceLock<mpsc::Sender<Job>>,
}

impl ThreadPool {
    pub const fn new(name: &'static str) -> Self {
        Self { name, queue: OnceLock::new() }
    }

    /// The result of `work`, or None if no thread could finish it. Work that nobody awaits any more is skipped.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let (sender, result) = oneshot::channel();
        let job = move || {
            if !sender.is_closed() {
                let _ = sender.send(work());
            }
        };
        self.queue.get_or_init(|| self.start()).send(Box::new(job)).ok()?;
        result.await.ok()
    }

    fn start(&self) -> mpsc::Sender<Job> {
        let (sender, jobs) = mpsc::channel();
        let jobs = Arc::new(Mutex::new(jobs));
        let cores = thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..(cores / 2).clamp(1, MAX_THREADS) {
            let jobs = Arc::clone(&jobs);
            if let Err(error) = thread::Builder::new().name(self.name.into()).spawn(move || serve(&jobs)) {
                tracing::error!(%error, pool = self.name, "cannot start a thread");
            }
        }
        sender
    }
}

fn serve(jobs: &Mutex<mpsc::Receiver<Job>>) {
    // Only Linux keeps a priority for each thread. At 10, busy workers still leave logins a tenth of a core.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
    loop {
        let Ok(job) = jobs.lock().recv() else { return };
        // A stored hash that makes a hash function panic must not stop all logins.
        let _ = catch_unwind(AssertUnwindSafe(job));
    }
}
