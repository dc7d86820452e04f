//! Keeps the store and the index in step. A change made here reaches the disk first, then the index.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};

use super::disk::{Filter, Progress, Store, StoreError};
use crate::clock;
use crate::observe::health::Signal;
use crate::observe::metrics::{self, Gauge};
use crate::revocation::index::Index;
use crate::revocation::record::{Id, Record, Stamp};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Changes that arrive during one commit share the next, up to this many.
pub const GROUP: usize = 1024;

pub struct RevocationWriter {
    pub index: Arc<Index>,
    store: Mutex<Store>,
    name: String,
    writing: Signal,
    upkeep: Signal,
    in_force: Gauge,
}

/// A change made on this node. The reply has the stamp that the record had before it.
pub struct Change {
    pub record: Record,
    pub reply: oneshot::Sender<Result<Option<Stamp>, String>>,
}

impl RevocationWriter {
    pub async fn load(mut store: Store) -> Result<Self, String> {
        let name = format!("the revocation store {}", store.path().display());
        let index = Arc::new(Index::new());
        store.load(&index).await.map_err(|error| format!("cannot read {name}: {error}"))?;
        let in_force = metrics::gauge("revocations", "Revocations in force", &[]);
        in_force.set(index.in_force());
        let (writing, upkeep) = (Signal::new("revocation store"), Signal::new("revocation upkeep"));
        Ok(Self { index, store: Mutex::new(store), name, writing, upkeep, in_force })
    }

    /// Commits changes until their senders are gone. It is a task of its own, so a caller who hangs up cannot leave
    /// a change on disk but not in force.
    pub async fn write(self: Arc<Self>, mut queue: mpsc::Receiver<Change>) {
        let mut group = Vec::new();
        while queue.recv_many(&mut group, GROUP).await > 0 {
            let (records, replies): (Vec<_>, Vec<_>) =
                group.drain(..).map(|change| (change.record, change.reply)).unzip();
            let mut store = self.store.lock().await;
            let saved = self.written(store.save(&records).await);
            let outcomes: Vec<_> = records.iter().map(|record| saved.clone().map(|()| self.apply(record))).collect();
            self.publish();
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                let _ = reply.send(outcome);
            }
        }
    }

    /// Drops expired records, and follows a second process that has the same `data_dir`, as during a handover.
    pub async fn maintain(self: Arc<Self>) {
        loop {
            let mut store = self.store.lock().await;
            let loaded = store.load(&self.index).await;
            if !matches!(loaded, Ok(false)) {
                self.publish();
            }
            match loaded.and(store.sweep(clock::unix_time() as i64, &self.index).await) {
                Ok(()) => self.upkeep.recover(),
                Err(error) => self.upkeep.degrade(format!("cannot maintain {}: {error}", self.name)),
            }
            drop(store);
            self.in_force.set(self.index.in_force());
            tokio::time::sleep(UPKEEP_INTERVAL).await;
        }
    }

    /// Puts records from other nodes in force without waiting for the disk, and counts those that were news.
    pub fn adopt(&self, records: &[Record]) -> usize {
        let news = records.iter().filter(|record| self.merge(record)).count();
        if news > 0 {
            self.publish();
        }
        news
    }

    pub async fn save_pulled(&self, records: &[Record], prefix: &str, progress: &Progress) -> Result<Progress, String> {
        self.written(self.store.lock().await.save_pulled(records, prefix, progress).await)
    }

    pub async fn progress(&self, prefix: &str) -> Result<Progress, String> {
        self.read(self.store.lock().await.progress(prefix).await)
    }

    pub async fn find(&self, id: Id) -> Result<Option<Record>, String> {
        self.read(self.store.lock().await.find(id).await)
    }

    pub async fn page(&self, filter: &Filter, with_lifted: bool) -> Result<Vec<(i64, Record)>, String> {
        self.read(self.store.lock().await.page(filter, with_lifted).await)
    }

    fn merge(&self, record: &Record) -> bool {
        self.index.spellings.note(&record.target);
        self.index.merge(record.id, record.stamp)
    }

    fn apply(&self, record: &Record) -> Option<Stamp> {
        let before = self.index.stamp(record.id);
        self.merge(record);
        let Record { id, target, stamp, .. } = record;
        let action = if stamp.in_force() { "revoked" } else { "lifted" };
        let (kind, user) = (target.kind.name(), target.user.as_deref());
        tracing::info!(%id, kind, issuer = &*target.issuer, name = &*target.name, user, "{action}");
        before
    }

    fn publish(&self) {
        self.index.publish();
        self.in_force.set(self.index.in_force());
    }

    fn read<T>(&self, result: Result<T, StoreError>) -> Result<T, String> {
        result.map_err(|error| format!("cannot read {}: {error}", self.name))
    }

    fn written<T>(&self, result: Result<T, StoreError>) -> Result<T, String> {
        let result = result.map_err(|error| format!("cannot write to {}: {error}", self.name));
        match &result {
            Ok(_) => self.writing.recover(),
            Err(cause) => self.writing.degrade(cause),
        }
        result
    }
}
