//! A durable log of records that a fleet shares: in memory for requests, on disk for restarts, and through Redis for
//! the other nodes. Each kind of [`Entry`] has a log, a file and Redis keys of its own.

mod backup;
mod disk;
mod file;
mod fleet;
mod record;
mod rows;
mod writer;

use std::path::Path;
use std::sync::Arc;

use tokio::task::JoinSet;

pub use self::disk::Filter;
use self::fleet::Fleet;
pub use self::record::{Entry, Id, NEVER, Record, Stamp};
use self::writer::Writer;
use crate::observe::supervisor::supervise;
use crate::redis::Redis;

/// What requests consult: the log's records in memory, in the form that suits their owner.
pub trait View: Send + Sync + 'static {
    type Entry: Entry;

    /// Keeps the record if its stamp is later than the one held, and tells whether it was.
    fn apply(&self, record: &Record<Self::Entry>) -> bool;

    /// Logs a change that was made on this node.
    fn report(&self, record: &Record<Self::Entry>);

    /// Drops an expired record, unless it has changed since.
    fn forget(&self, id: Id, stamp: Stamp);

    /// Follows each batch of changes.
    fn publish(&self);

    /// False while this node has yet to hear what its fleet holds.
    fn set_complete(&self, complete: bool);

    /// Precedes the first load, with the number of records.
    fn reserve(&self, records: usize);
}

/// Every method but [`Self::open`] may be called from any runtime. An error names the trouble with the disk or Redis.
pub struct Log<V: View> {
    writer: Arc<Writer<V>>,
    fleet: Option<Fleet>,
    _tasks: JoinSet<()>,
}

impl<V: View> Log<V> {
    /// Loads the whole file into `view`, and gives Redis a moment to add to it. Call it in the control runtime.
    pub async fn open(data_dir: &Path, redis: Option<Arc<Redis>>, view: Arc<V>) -> Result<Self, String> {
        let writer = Arc::new(Writer::load(data_dir, false, view).await?);
        let (noun, committer, maintainer) = (V::Entry::NOUN, writer.clone(), writer.clone());
        let mut tasks = JoinSet::new();
        tasks.spawn(supervise(format!("{noun} store"), move || committer.clone().commit_queued()));
        tasks.spawn(supervise(format!("{noun} upkeep"), move || maintainer.clone().maintain()));
        let fleet = match redis {
            Some(redis) => Some(Fleet::join(redis, writer.clone(), &mut tasks).await?),
            None => None,
        };
        Ok(Self { writer, fleet, _tasks: tasks })
    }

    /// Loads what the file holds now, and changes nothing. It is safe beside a running gateway.
    pub async fn read(data_dir: &Path, view: Arc<V>) -> Result<(), String> {
        Writer::load(data_dir, true, view).await.map(drop)
    }

    /// Returns once the record is on disk and in the view. In a fleet it tells whether Redis has it too; if not, it
    /// is sent when Redis returns.
    pub async fn write(&self, record: Record<V::Entry>) -> Result<Option<bool>, String> {
        self.writer.commit(record.clone()).await?;
        Ok(match &self.fleet {
            Some(fleet) => Some(fleet.share(&record).await.is_ok()),
            None => None,
        })
    }

    /// Writes the record, and tells whether this call was the first: whether the stamp before it was not `is_taken`.
    /// In a fleet only Redis can tell, so while it is away this fails and writes nothing.
    pub async fn claim(
        &self,
        record: Record<V::Entry>,
        is_taken: impl Fn(Option<Stamp>) -> bool,
    ) -> Result<bool, String> {
        let Some(fleet) = &self.fleet else { return Ok(!is_taken(self.writer.commit(record).await?)) };
        if is_taken(fleet.share(&record).await?) {
            return Ok(false);
        }
        if self.writer.commit(record.clone()).await.is_err() {
            // Redis has it, and the disk gets it from there when it can.
            self.writer.adopt(&[record]);
        }
        Ok(true)
    }

    /// The record, in force or withdrawn.
    pub async fn find(&self, id: Id) -> Result<Option<Record<V::Entry>>, String> {
        self.writer.read(move |disk| disk.find(id)).await
    }

    /// Records in force, oldest change first, each with the position to go on from.
    pub async fn list(&self, filter: &Filter) -> Result<Vec<(i64, Record<V::Entry>)>, String> {
        let filter = filter.clone();
        self.writer.read(move |disk| disk.page(&filter, false)).await
    }
}

#[cfg(test)]
mod tests;
