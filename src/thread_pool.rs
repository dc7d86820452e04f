//! The threads that hash. They are few and yield to the workers, so a flood of logins slows only logins.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock, mpsc};
use std::thread;

use parking_lot::Mutex;
use tokio::sync::oneshot;

const MAX_THREADS: usize = 8;

type Job = Box<dyn FnOnce() + Send>;

/// Started by the first password. Each job holds a turn in a guard's line, which bounds this queue.
static QUEUE: LazyLock<mpsc::Sender<Job>> = LazyLock::new(start);

/// The result of `work`, or None if no thread could finish it. Work that nobody awaits any more is not begun.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, result) = oneshot::channel();
    let job = move || {
        if !sender.is_closed() {
            let _ = sender.send(work());
        }
    };
    QUEUE.send(Box::new(job)).ok()?;
    result.await.ok()
}

fn start() -> mpsc::Sender<Job> {
    let (sender, jobs) = mpsc::channel();
    let jobs = Arc::new(Mutex::new(jobs));
    let cores = thread::available_parallelism().map_or(1, usize::from);
    for _ in 0..(cores / 2).clamp(1, MAX_THREADS) {
        let jobs = Arc::clone(&jobs);
        if let Err(error) = thread::Builder::new().name("password".into()).spawn(move || serve(&jobs)) {
            tracing::error!(%error, "cannot start a thread for password hashes");
        }
    }
    sender
}

fn serve(jobs: &Mutex<mpsc::Receiver<Job>>) {
    // Only Linux keeps a priority for each thread. At 10, busy workers still leave logins a tenth of a core.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
    loop {
        let Ok(job) = jobs.lock().recv() else { return };
        // One row that trips a hash function must not end all logins.
        let _ = catch_unwind(AssertUnwindSafe(job));
    }
}
