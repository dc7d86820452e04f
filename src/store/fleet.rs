//! Spreads records between nodes. Redis only relays them: every node's store holds everything.
//!
//! A change goes to Redis as it is made. Besides, each node syncs with Redis whenever the log there grows, and once a
//! second: it sends what Redis has yet to confirm, and takes what it has not seen. When Redis turns out to have
//! forgotten something, both start from the beginning. `log.lua` is the other half.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::{Script, ScriptInvocation};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::View;
use super::disk::{Filter, Progress};
use super::record::{Entry, Record, Stamp, log_name};
use super::writer::Writer;
use crate::observe::health::Signal;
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

struct Follower<V: View> {
    redis: Arc<Redis>,
    writer: Arc<Writer<V>>,
    progress: Progress,
    saved: Progress,
    /// In force, but not yet on a disk that has been failing.
    unsaved: Vec<Record<V::Entry>>,
    signal: Signal,
    /// Dropped when the first catch-up ends, either way.
    starting: Option<oneshot::Sender<Infallible>>,
}

impl Fleet {
    pub async fn join<V: View>(
        redis: Arc<Redis>,
        writer: Arc<Writer<V>>,
        tasks: &mut JoinSet<()>,
    ) -> Result<Self, String> {
        let progress = writer.progress(redis.prefix()).await?;
        writer.index.set_complete(progress.caught_up);
        let (starting, started) = oneshot::channel();
        let follower = Follower {
            redis: redis.clone(),
            writer,
            saved: progress.clone(),
            progress,
            unsaved: Vec::new(),
            signal: Signal::new(format!("{} sync", V::Entry::NOUN)),
            starting: Some(starting),
        };
        tasks.spawn(follower.run());
        redis.start();
        let _ = timeout(START_UP_WAIT, async { tokio::join!(started, redis.first_attempt()) }).await;
        Ok(Self { redis })
    }

    /// Sends one record now, and returns the stamp that Redis had for it.
    pub async fn share<E: Entry>(&self, record: &Record<E>) -> Result<Option<Stamp>, String> {
        let held: i64 = self.redis.run(&call(&self.redis, &Progress::default(), [record])).await?;
        Ok((held > 0).then_some(Stamp(held)))
    }
}

impl<V: View> Follower<V> {
    async fn run(mut self) {
        loop {
            let Err(cause) = self.follow().await;
            self.signal.degrade(match self.progress.caught_up {
                true => format!("this node carries on from its own store: {cause}"),
                false => format!("this node accepts no token until it has caught up: {cause}"),
            });
            self.starting = None;
            sleep(shared::RETRY_INTERVAL).await;
        }
    }

    async fn follow(&mut self) -> Result<Infallible, String> {
        // A connection of its own, since it blocks.
        let mut link = self.redis.connect(SYNC_TIMEOUT).await?;
        loop {
            while !self.sync(&mut link).await? {}
            self.signal.recover();
            self.starting = None;
            let mut wait = redis::cmd("XREAD");
            wait.arg("BLOCK")
                .arg(SYNC_INTERVAL.as_millis() as u64)
                .arg("STREAMS")
                .arg(key::<V::Entry>(&self.redis, "bell"));
            link.query::<()>(wait.arg(format!("{}-0", self.progress.head))).await?;
        }
    }

    /// Exchanges one batch each way, and tells whether that was all.
    async fn sync(&mut self, link: &mut Link) -> Result<bool, String> {
        if self.progress.visitor.is_empty() {
            self.progress.visitor = random::hex::<16>();
        }
        let unsent = Filter { after: self.progress.pushed, limit: BATCH, ..Filter::default() };
        // A store that cannot be read must not keep the other nodes' revocations out.
        let (outgoing, unreadable) = match self.writer.page(&unsent, true).await {
            Ok(outgoing) => (outgoing, None),
            Err(cause) => (Vec::new(), Some(cause)),
        };
        let mut call = call(&self.redis, &self.progress, outgoing.iter().map(|(_, record)| record));
        call.key(key::<V::Entry>(&self.redis, &format!("visit:{}", self.progress.visitor)));
        let Some((epoch, head, pulled, news)) = link.run::<Option<(String, i64, i64, Vec<Vec<u8>>)>>(&call).await?
        else {
            tracing::warn!("Redis has lost data; restoring its {}s from this node's store", V::Entry::NOUN);
            self.progress = Progress { caught_up: self.progress.caught_up, ..Progress::default() };
            return Ok(false);
        };

        let pushed = outgoing.last().map_or(self.progress.pushed, |(seq, _)| *seq);
        let caught_up = self.progress.caught_up || pulled == head;
        self.progress = Progress { caught_up, epoch, head, pulled, pushed, ..self.progress.clone() };
        self.take(news.iter().filter_map(|entry| decode(entry)).collect()).await;
        let done = pulled == head && outgoing.len() < BATCH;
        unreadable.filter(|_| done).map_or(Ok(done), Err)
    }

    async fn take(&mut self, records: Vec<Record<V::Entry>>) {
        let changes = self.writer.adopt(&records);
        if changes > 0 {
            tracing::info!(changes, "took {}s from the fleet", V::Entry::NOUN);
        }
        self.writer.index.set_complete(self.progress.caught_up);
        self.unsaved.extend(records);
        // The writer reports a failure, and the next sync tries again.
        if self.progress != self.saved
            && let Ok(saved) = self.writer.save_pulled(&self.unsaved, self.redis.prefix(), &self.progress).await
        {
            (self.progress, self.saved, self.unsaved) = (saved.clone(), saved, Vec::new());
        }
    }
}

fn call<'a, E: Entry>(
    redis: &Redis,
    progress: &Progress,
    records: impl IntoIterator<Item = &'a Record<E>>,
) -> ScriptInvocation<'static> {
    let mut call = LOG.prepare_invoke();
    for name in ["records", "log", "expiry", "bell"] {
        call.key(key::<E>(redis, name));
    }
    call.arg(&progress.epoch).arg(progress.head).arg(progress.pulled).arg(BATCH);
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
