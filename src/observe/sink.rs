//! Writes log lines from a thread of its own, so that a blocked pipe stalls no request.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use super::metrics::{self, Counter};

/// Lines beyond either bound are dropped, and counted.
const QUEUED_WRITES: usize = 1024;
const QUEUED_BYTES: usize = 8 << 20;

pub struct Sink {
    queue: SyncSender<Message>,
    queued_bytes: Arc<AtomicUsize>,
    dropped: Counter,
}

enum Message {
    Lines(Vec<u8>),
    Flushed(SyncSender<()>),
}

impl Sink {
    pub fn new(log: &'static str, mut out: impl Write + Send + 'static) -> Self {
        let dropped =
            metrics::counter("log_dropped_lines", "Log lines that could not be written in time", &[("log", log)]);
        let (queue, messages) = mpsc::sync_channel(QUEUED_WRITES);
        let queued_bytes = Arc::new(AtomicUsize::new(0));
        let (failed, waiting) = (dropped.clone(), queued_bytes.clone());
        // Without the thread the queue is closed, and every line counts as dropped.
        let _ = std::thread::Builder::new().name(format!("{log}-log")).spawn(move || {
            for message in messages {
                match message {
                    Message::Lines(lines) => {
                        out.write_all(&lines).unwrap_or_else(|_| count(&failed, &lines));
                        waiting.fetch_sub(lines.capacity(), Relaxed);
                    }
                    Message::Flushed(done) => drop(done.send(())),
                }
            }
        });
        Self { queue, queued_bytes, dropped }
    }

    pub fn write(&self, lines: Vec<u8>) {
        use mpsc::TrySendError::{Disconnected, Full};
        let has_room = self.queued_bytes.fetch_add(lines.capacity(), Relaxed) < QUEUED_BYTES;
        let message = Message::Lines(lines);
        let sent = if has_room { self.queue.try_send(message) } else { Err(Full(message)) };
        if let Err(Full(Message::Lines(lines)) | Disconnected(Message::Lines(lines))) = sent {
            self.queued_bytes.fetch_sub(lines.capacity(), Relaxed);
            count(&self.dropped, &lines);
        }
    }

    /// Waits a little for the queue to empty, before the process exits.
    pub fn flush(&self) {
        let deadline = Instant::now() + Duration::from_secs(1);
        let (done, flushed) = mpsc::sync_channel(1);
        while self.queue.try_send(Message::Flushed(done.clone())).is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = flushed.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

fn count(dropped: &Counter, lines: &[u8]) {
    dropped.inc_by(lines.iter().filter(|&&byte| byte == b'\n').count() as u64);
}
