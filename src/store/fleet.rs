//! Spreads records between nodes. Redis only relays them: every node's store holds everything.
//!
//! A change goes to Redis as it is made. Besides, each node syncs with Redis whenever the log there grows, and once a
//! second: it sends what Redis has yet to confirm, and takes what it has not seen. When Redis turns out to have
//! forgotten something, both start from the beginning, and new changes pass that backlog in both directions.
//! `log.lua` is the other half.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::{Script, ScriptInvocation};
use tokio::sync::SetOnce;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::View;
use super::disk::{Filter, Progress};
use super::record::{Entry, Record, Stamp, log_name};
use super::rows::Placed;
use super::writer::Writer;
use crate::observe::health::Signal;
use crate::observe::supervisor::supervise;
use crate::random;
use crate::redis::{self as shared, Link, Redis};

static LOG: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("log.lua")));

/// Records each way in one sync. Redis serves nobody else meanwhile.
const BATCH: usize = 500;
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const SYNC_TIMEOUT: Duration = Duration::from_secs(5);

/// How long start-up waits for the first catch-up.
const START_UP_WAIT: Duration = Duration::from_secs(2);

pub struct Fleet {
    redis: Arc<Redis>,
}

/// What outlives a restart of the follower.
struct Shared<V: View> {
    redis: Arc<Redis>,
    writer: Arc<Writer<V>>,
    signal: Signal,
    /// Set when the first catch-up ends, either way.
    started: SetOnce<()>,
}

struct Follower<'a, V: View> {
    shared: &'a Shared<V>,
    progress: Progress,
    saved: Progress,
    /// In force, but not yet on a disk that has been failing.
    unsaved: Vec<Record<V::Entry>>,
    /// Changes after this position are new, and do not wait for the older ones that are being sent again.
    backlog_end: i64,
    /// Whether it has been level with Redis since this process began.
    has_been_level: bool,
}

/// The epoch, the head, the position reached, the entries up to it, and the latest ones beyond it.
type Reply = (String, i64, i64, Vec<Vec<u8>>, Vec<Vec<u8>>);

/// What one sync sends.
struct Outgoing<E> {
    new: Vec<Placed<E>>,
    backlog: Vec<Placed<E>>,
    generation: u64,
    end: i64,
}

impl Fleet {
    pub async fn join<V: View>(
        redis: Arc<Redis>,
        writer: Arc<Writer<V>>,
        tasks: &mut JoinSet<()>,
    ) -> Result<Self, String> {
        let name = format!("{} sync", V::Entry::NOUN);
        let prefix = redis.prefix().to_owned();
        let progress = writer.read(move |disk| disk.progress(&prefix)).await?;
        writer.view.set_complete(progress.caught_up);
        let shared =
            Arc::new(Shared { redis: redis.clone(), writer, signal: Signal::new(&name), started: SetOnce::new() });
        shared.signal.load();
        let own = shared.clone();
        // Progress that is out of date only makes a follower that was restarted read more.
        tasks.spawn(supervise(name, move || {
            let (shared, progress) = (own.clone(), progress.clone());
            async move { Follower::new(&shared, progress).run().await }
        }));
        redis.start();
        let _ = timeout(START_UP_WAIT, async { tokio::join!(shared.started.wait(), redis.first_attempt()) }).await;
        Ok(Self { redis })
    }

    /// Sends one record now, and returns the stamp that Redis had for it.
    pub async fn share<E: Entry>(&self, record: &Record<E>) -> Result<Option<Stamp>, String> {
        let held: i64 = self.redis.run(&call(&self.redis, &Progress::default(), 1, [record])).await?;
        Ok((held > 0).then_some(Stamp(held)))
    }
}

impl<'a, V: View> Follower<'a, V> {
    fn new(shared: &'a Shared<V>, progress: Progress) -> Self {
        Self { shared, saved: progress.clone(), progress, unsaved: Vec::new(), backlog_end: 0, has_been_level: false }
    }

    async fn run(mut self) {
        loop {
            let Err(cause) = self.follow().await;
            self.shared.signal.degrade(match self.progress.caught_up {
                true => format!("this node carries on from its own store: {cause}"),
                false => format!("this node accepts no token until it has caught up: {cause}"),
            });
            let _ = self.shared.started.set(());
            sleep(shared::RETRY_INTERVAL).await;
        }
    }

    async fn follow(&mut self) -> Result<Infallible, String> {
        let Shared { redis, signal, started, .. } = self.shared;
        // A connection of its own, since it blocks.
        let mut link = redis.connect(SYNC_TIMEOUT).await?;
        loop {
            while !self.sync(&mut link).await? {
                if !self.has_been_level {
                    signal.load();
                }
            }
            self.has_been_level = true;
            signal.recover();
            let _ = started.set(());
            let mut wait = redis::cmd("XREAD");
            wait.arg("BLOCK").arg(SYNC_INTERVAL.as_millis() as u64).arg("STREAMS").arg(key::<V::Entry>(redis, "bell"));
            link.query::<()>(wait.arg(format!("{}-0", self.progress.head))).await?;
            redis.check_is_primary(&link)?;
        }
    }

    /// Exchanges one batch each way, and tells whether that was all.
    async fn sync(&mut self, link: &mut Link) -> Result<bool, String> {
        let redis = &*self.shared.redis;
        if self.progress.visitor.is_empty() {
            self.progress.visitor = random::hex::<16>();
        }
        // A store that cannot be read must not keep the other nodes' records out.
        let (Outgoing { new, backlog, generation, end }, unreadable) = match self.outgoing().await {
            Ok(outgoing) => (outgoing, None),
            Err(cause) => {
                let generation = self.progress.generation;
                (Outgoing { new: Vec::new(), backlog: Vec::new(), generation, end: 0 }, Some(cause))
            }
        };
        if generation != self.progress.generation {
            self.progress.generation = generation;
            self.start_over(end);
            return Ok(false);
        }
        if self.progress.epoch.is_empty() && self.backlog_end == 0 && new.len() == BATCH {
            // A full store meets this Redis for the first time.
            self.backlog_end = end;
            return Ok(false);
        }
        let mut call = call(redis, &self.progress, new.len(), new.iter().chain(&backlog).map(|(_, record)| record));
        call.key(key::<V::Entry>(redis, &format!("visit:{}", self.progress.visitor)));
        let Some((epoch, head, pulled, news, latest)) = link.run::<Option<Reply>>(&call).await? else {
            tracing::warn!("Redis has lost data; restoring its {}s from this node's store", V::Entry::NOUN);
            self.start_over(self.progress.pushed.max(self.backlog_end));
            return Ok(false);
        };

        let last = |sent: &[Placed<V::Entry>]| sent.last().map(|(seq, _)| *seq);
        self.backlog_end = last(&new).unwrap_or(self.backlog_end);
        let pushed = match last(&backlog) {
            Some(seq) => seq,
            None if unreadable.is_some() => self.progress.pushed,
            None => self.progress.pushed.max(self.backlog_end),
        };
        let caught_up = self.progress.caught_up || pulled == head;
        self.progress = Progress { caught_up, epoch, head, pulled, pushed, ..self.progress.clone() };
        let [news, latest] = [news, latest].map(|entries| entries.iter().filter_map(|entry| decode(entry)).collect());
        self.take(news, latest).await;
        let done = pulled == head && backlog.is_empty() && new.len() < BATCH;
        unreadable.filter(|_| done).map_or(Ok(done), Err)
    }

    async fn outgoing(&self) -> Result<Outgoing<V::Entry>, String> {
        let (pushed, backlog_end) = (self.progress.pushed, self.backlog_end);
        let after = |after| Filter { after, limit: BATCH, ..Filter::default() };
        self.shared
            .writer
            .read(move |disk| {
                let mut backlog = if pushed < backlog_end { disk.page(&after(pushed), true)? } else { Vec::new() };
                backlog.retain(|(seq, _)| *seq <= backlog_end);
                let new = disk.page(&after(pushed.max(backlog_end)), true)?;
                Ok(Outgoing { new, backlog, generation: disk.generation(), end: disk.end() })
            })
            .await
    }

    fn start_over(&mut self, backlog_end: i64) {
        let Progress { caught_up, generation, .. } = self.progress;
        self.progress = Progress { caught_up, generation, ..Progress::default() };
        self.backlog_end = backlog_end;
    }

    /// The `latest` reach the disk when their turn comes.
    async fn take(&mut self, records: Vec<Record<V::Entry>>, latest: Vec<Record<V::Entry>>) {
        let Shared { redis, writer, .. } = self.shared;
        let changes = writer.adopt(&latest) + writer.adopt(&records);
        if changes > 0 {
            tracing::info!(changes, "took {}s from the fleet", V::Entry::NOUN);
        }
        writer.view.set_complete(self.progress.caught_up);
        self.unsaved.extend(records);
        if self.progress == self.saved {
            return;
        }
        let (records, prefix, progress) = (self.unsaved.clone(), redis.prefix().to_owned(), self.progress.clone());
        // The writer reports a failure, and the next sync tries again.
        if let Ok(saved) = writer.write(move |disk| disk.save_pulled(&records, &prefix, progress)).await {
            (self.progress, self.saved, self.unsaved) = (saved.clone(), saved, Vec::new());
        }
    }
}

/// The first `new` of the records are new changes, and the rest are sent again.
fn call<'a, E: Entry>(
    redis: &Redis,
    progress: &Progress,
    new: usize,
    records: impl IntoIterator<Item = &'a Record<E>>,
) -> ScriptInvocation<'static> {
    let mut call = LOG.prepare_invoke();
    for name in ["records", "log", "expiry", "bell", "recent"] {
        call.key(key::<E>(redis, name));
    }
    call.arg(&progress.epoch).arg(progress.head).arg(progress.pulled).arg(BATCH).arg(new);
    for Record { id, target, stamp, expires } in records {
        call.arg(id.to_string()).arg(stamp.0).arg(expires).arg(target.to_json());
    }
    call
}

fn key<E: Entry>(redis: &Redis, name: &str) -> String {
    format!("{}{}:{name}", redis.prefix(), log_name::<E>())
}

/// An entry that no node wrote is passed over, so that it cannot hold up those behind it.
fn decode<E: Entry>(entry: &[u8]) -> Option<Record<E>> {
    let parse = || {
        let mut fields = str::from_utf8(entry).ok()?.splitn(3, ' ');
        let (stamp, expires) = (Stamp(fields.next()?.parse().ok()?), fields.next()?.parse().ok()?);
        let target: E = serde_json::from_str(fields.next()?).ok()?;
        Some(Record { id: target.id(), target, stamp, expires })
    };
    parse().or_else(|| {
        tracing::error!("passing over a {} in Redis that cannot be read", E::NOUN);
        None
    })
}
