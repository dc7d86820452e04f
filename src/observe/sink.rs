//! Writes log lines from a thread of its own, so that a blocked pipe stalls no request.

use std::io::Write;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use super::metrics::{self, Counter};

pub struct Sink {
    queue: SyncSender<Message>,
    dropped: Counter,
}

enum Message {
    Lines(Vec<u8>),
    Flushed(SyncSender<()>),
}

impl Sink {
    /// Up to `writes` may wait. Further ones are dropped, and counted.
    pub fn new(log: &'static str, writes: usize, mut out: impl Write + Send + 'static) -> Self {
        let dropped =
            metrics::counter("log_dropped_lines", "Log lines that could not be written in time", &[("log", log)]);
        let (queue, messages) = mpsc::sync_channel(writes);
        let failed = dropped.clone();
        // Without the thread the queue is closed, and every line counts as dropped.
        let _ = std::thread::Builder::new().name(format!("{log}-log")).spawn(move || {
            for message in messages {
                match message {
                    Message::Lines(lines) if out.write_all(&lines).is_err() => count(&failed, &lines),
                    Message::Lines(_) => {}
                    Message::Flushed(done) => drop(done.send(())),
                }
            }
        });
        Self { queue, dropped }
    }

    pub fn write(&self, lines: Vec<u8>) {
        use mpsc::TrySendError::{Disconnected, Full};
        if let Err(Full(Message::Lines(lines)) | Disconnected(Message::Lines(lines))) =
            self.queue.try_send(Message::Lines(lines))
        {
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
