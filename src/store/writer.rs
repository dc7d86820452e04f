//! Keeps the store and the index in step. A change made here reaches the disk first, then the index.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};

use super::disk::{Disk, Filter, Progress, StoreError};
use super::{Entry, Id, Record, Stamp, View};
use crate::clock;
use crate::observe::health::Signal;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Changes that arrive during one commit share the next, up to this many.
pub const GROUP: usize = 1024;

pub struct Writer<V: View> {
    pub index: Arc<V>,
    store: Mutex<Disk<V::Entry>>,
    name: String,
    writing: Signal,
    upkeep: Signal,
}

/// A change made on this node. The reply has the stamp that the record had before it.
pub struct Change<E> {
    pub record: Record<E>,
    pub reply: oneshot::Sender<Result<Option<Stamp>, String>>,
}

impl<V: View> Writer<V> {
    pub async fn load(mut store: Disk<V::Entry>, index: Arc<V>) -> Result<Self, String> {
        let noun = V::Entry::NOUN;
        let name = format!("the {noun} store {}", store.path().display());
        store.load(&*index).await.map_err(|error| format!("cannot read {name}: {error}"))?;
        index.publish();
        let (writing, upkeep) = (Signal::new(format!("{noun} store")), Signal::new(format!("{noun} upkeep")));
        Ok(Self { index, store: Mutex::new(store), name, writing, upkeep })
    }

    /// Commits changes until their senders are gone. It is a task of its own, so a caller who hangs up cannot leave
    /// a change on disk but not in force.
    pub async fn write(self: Arc<Self>, mut queue: mpsc::Receiver<Change<V::Entry>>) {
        let mut group = Vec::new();
        while queue.recv_many(&mut group, GROUP).await > 0 {
            let (records, replies): (Vec<_>, Vec<_>) =
                group.drain(..).map(|change| (change.record, change.reply)).unzip();
            let mut store = self.store.lock().await;
            let saved = self.written(store.save(&records).await);
            for record in records.iter().filter(|_| saved.is_ok()) {
                self.index.apply(record);
                self.index.report(record);
            }
            self.index.publish();
            for (at, reply) in replies.into_iter().enumerate() {
                let _ = reply.send(saved.as_ref().map(|before| before[at]).map_err(String::clone));
            }
        }
    }

    /// Drops expired records, and follows a second process that has the same `data_dir`, as during a handover.
    pub async fn maintain(self: Arc<Self>) {
        loop {
            let mut store = self.store.lock().await;
            let loaded = store.load(&*self.index).await;
            if !matches!(loaded, Ok(false)) {
                self.index.publish();
            }
            match loaded.and(store.sweep(clock::unix_time() as i64, &*self.index).await) {
                Ok(()) => self.upkeep.recover(),
                Err(error) => self.upkeep.degrade(format!("cannot maintain {}: {error}", self.name)),
            }
            drop(store);
            tokio::time::sleep(UPKEEP_INTERVAL).await;
        }
    }

    /// Puts records from other nodes in force without waiting for the disk, and counts those that were news.
    pub fn adopt(&self, records: &[Record<V::Entry>]) -> usize {
        let news = records.iter().filter(|record| self.index.apply(record)).count();
        if news > 0 {
            self.index.publish();
        }
        news
    }

    pub async fn save_pulled(
        &self,
        records: &[Record<V::Entry>],
        prefix: &str,
        progress: &Progress,
    ) -> Result<Progress, String> {
        self.written(self.store.lock().await.save_pulled(records, prefix, progress).await)
    }

    pub async fn progress(&self, prefix: &str) -> Result<Progress, String> {
        self.read(self.store.lock().await.progress(prefix).await)
    }

    pub async fn find(&self, id: Id) -> Result<Option<Record<V::Entry>>, String> {
        self.read(self.store.lock().await.find(id).await)
    }

    pub async fn page(&self, filter: &Filter, with_lifted: bool) -> Result<Vec<(i64, Record<V::Entry>)>, String> {
        self.read(self.store.lock().await.page(filter, with_lifted).await)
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
