//! Runs the work on a log's file off the runtime, one job at a time, and reports its failures.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::disk::Disk;
use super::file::StoreError;
use super::{Entry, Record, Stamp, View};
use crate::clock;
use crate::observe::health::Signal;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// How often to look whether another process has written.
const WATCH_INTERVAL: Duration = Duration::from_millis(50);

/// Changes that arrive during one commit share the next, up to this many.
const GROUP: usize = 1024;

pub struct Writer<V: View> {
    pub view: Arc<V>,
    disk: Arc<Mutex<Disk<V>>>,
    path: Box<Path>,
    queue: mpsc::Sender<Change<V::Entry>>,
    changes: Mutex<mpsc::Receiver<Change<V::Entry>>>,
    writing: Signal,
    upkeep: Signal,
}

/// A change made on this node. The reply has the stamp that the record had before it.
struct Change<E> {
    record: Record<E>,
    reply: oneshot::Sender<Result<Option<Stamp>, String>>,
}

impl<V: View> Writer<V> {
    pub async fn load(data_dir: &Path, read_only: bool, view: Arc<V>) -> Result<Self, String> {
        let (path, noun) = (Disk::<V>::path(data_dir), V::Entry::NOUN);
        let (data_dir, its_view) = (data_dir.to_owned(), view.clone());
        let disk = blocking(move || Disk::open(&data_dir, read_only, its_view)).await;
        let disk = Arc::new(Mutex::new(disk.map_err(|error| failure::<V>("read", &path, &error))?));
        let (queue, changes) = mpsc::channel(GROUP);
        let (writing, upkeep) = (Signal::new(format!("{noun} store")), Signal::new(format!("{noun} upkeep")));
        Ok(Self { view, disk, path: path.into(), queue, changes: changes.into(), writing, upkeep })
    }

    /// Returns the stamp that the record had before.
    pub async fn commit(&self, record: Record<V::Entry>) -> Result<Option<Stamp>, String> {
        let (reply, outcome) = oneshot::channel();
        // If the queue is closed, `reply` is dropped and the line below says so.
        let _ = self.queue.send(Change { record, reply }).await;
        outcome.await.unwrap_or_else(|_| Err("the gateway is stopping".to_owned()))
    }

    /// Commits the queued changes, in groups.
    pub async fn commit_queued(self: Arc<Self>) {
        let (mut changes, mut group) = (self.changes.lock().await, Vec::new());
        while changes.recv_many(&mut group, GROUP).await > 0 {
            let (records, replies): (Vec<_>, Vec<_>) =
                group.drain(..).map(|change| (change.record, change.reply)).unzip();
            let saved = self.write(move |disk| disk.save(&records)).await;
            for (at, reply) in replies.into_iter().enumerate() {
                let _ = reply.send(saved.as_ref().map(|before| before[at]).map_err(String::clone));
            }
        }
    }

    /// Drops expired records, and follows a second process that has the same `data_dir`, as during a handover.
    pub async fn maintain(self: Arc<Self>) {
        let modified = || self.path.metadata().and_then(|file| file.modified()).ok();
        loop {
            let (mut seen, began) = (modified(), Instant::now());
            match self.run("maintain", |disk| disk.maintain(clock::unix_time() as i64)).await {
                Ok(()) => self.upkeep.recover(),
                Err(cause) => self.upkeep.degrade(cause),
            }
            loop {
                sleep(WATCH_INTERVAL).await;
                if began.elapsed() >= UPKEEP_INTERVAL {
                    break;
                }
                if std::mem::replace(&mut seen, modified()) != seen {
                    // The next upkeep reports a failure.
                    let _ = self.read(|disk| disk.current().map(drop)).await;
                }
            }
        }
    }

    /// Puts records from other nodes in force without waiting for the disk, and counts those that were news.
    pub fn adopt(&self, records: &[Record<V::Entry>]) -> usize {
        let news = records.iter().filter(|record| self.view.apply(record)).count();
        if news > 0 {
            self.view.publish();
        }
        news
    }

    pub async fn read<T: Send + 'static>(&self, job: impl Job<V, T>) -> Result<T, String> {
        self.run("read", job).await
    }

    pub async fn write<T: Send + 'static>(&self, job: impl Job<V, T>) -> Result<T, String> {
        let result = self.run("write to", job).await;
        match &result {
            Ok(_) => self.writing.recover(),
            Err(cause) => self.writing.degrade(cause),
        }
        result
    }

    async fn run<T: Send + 'static>(&self, verb: &str, job: impl Job<V, T>) -> Result<T, String> {
        let mut disk = self.disk.clone().lock_owned().await;
        blocking(move || job(&mut disk)).await.map_err(|error| failure::<V>(verb, &self.path, &error))
    }
}

pub trait Job<V: View, T>: FnOnce(&mut Disk<V>) -> Result<T, StoreError> + Send + 'static {}

impl<V: View, T, F: FnOnce(&mut Disk<V>) -> Result<T, StoreError> + Send + 'static> Job<V, T> for F {}

/// The job runs to its end even if its caller hangs up, so no change is left on disk but not in force.
async fn blocking<T: Send + 'static>(
    job: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    spawn_blocking(job).await.unwrap_or_else(|error| Err(StoreError::Failed(error.to_string())))
}

fn failure<V: View>(verb: &str, path: &Path, error: &StoreError) -> String {
    format!("cannot {verb} the {} store {}: {error}", V::Entry::NOUN, path.display())
}
