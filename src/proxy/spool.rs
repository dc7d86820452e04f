//! `spool_body`: a request body without a length is written to disk, so that the app can get it with one.
//!
//! The file has no name, so the system frees it however the process ends.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::task::{JoinHandle, spawn_blocking};

use super::quota::{Quota, Reservation};
use super::request::ClientBody;
use crate::config::Size;
use crate::refusal::Refusal;

/// The size of one read or write.
const BLOCK: usize = 128 << 10;

static ON_DISK: Quota = Quota::new();

/// An upstream's settings.
pub struct Spool {
    pub directory: PathBuf,
    pub max_size: Size,
}

/// Reads a spooled body from its start. A clone starts again, for another attempt.
pub struct SpooledBody {
    file: Arc<SpoolFile>,
    offset: u64,
    reading: Option<JoinHandle<io::Result<Vec<u8>>>>,
}

struct SpoolFile {
    file: File,
    length: u64,
    reservation: Reservation,
}

impl Spool {
    /// Writes `start` and the rest of `body`. `total` is `limits.spooled_bodies`.
    pub async fn write(&self, start: Bytes, body: &mut ClientBody, total: Size) -> Result<SpooledBody, Refusal> {
        let directory = self.directory.clone();
        let create = move || {
            DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
            tempfile::tempfile_in(&directory)
        };
        let mut file = SpoolFile { file: self.blocking(create).await?, length: 0, reservation: ON_DISK.reserve() };
        file = self.append(file, start, total).await?;
        // A client may send one byte at a time.
        let mut block = Vec::new();
        while let Some(data) = body.next_data().await? {
            block.extend_from_slice(&data);
            if block.len() >= BLOCK {
                file = self.append(file, std::mem::take(&mut block).into(), total).await?;
            }
        }
        let file = Arc::new(self.append(file, block.into(), total).await?);
        Ok(SpooledBody { file, offset: 0, reading: None })
    }

    async fn append(&self, mut spooled: SpoolFile, data: Bytes, total: Size) -> Result<SpoolFile, Refusal> {
        let offset = spooled.length;
        spooled.length += data.len() as u64;
        if !spooled.reservation.grow_to(spooled.length, total) {
            return Err(Refusal::NoRoomForBody { limit: "spooled_bodies" });
        }
        self.blocking(move || spooled.file.write_all_at(&data, offset).map(|()| spooled)).await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into())).map_err(|error| {
            Refusal::Unavailable(format!("cannot spool a body in {}: {error}", self.directory.display()).into())
        })
    }
}

impl SpooledBody {
    pub fn remaining(&self) -> u64 {
        self.file.length - self.offset
    }

    pub fn poll_next(&mut self, cx: &mut Context) -> Poll<Result<Option<Bytes>, Refusal>> {
        let (offset, size) = (self.offset, self.remaining().min(BLOCK as u64) as usize);
        if size == 0 {
            return Poll::Ready(Ok(None));
        }
        let reading = self.reading.get_or_insert_with(|| {
            let (spooled, mut block) = (self.file.clone(), vec![0; size]);
            spawn_blocking(move || spooled.file.read_exact_at(&mut block, offset).map(|()| block))
        });
        let block = ready!(Pin::new(reading).poll(cx)).unwrap_or_else(|error| Err(error.into()));
        (self.reading, self.offset) = (None, offset + size as u64);
        let failed = |error| Refusal::Unavailable(format!("cannot read a spooled body: {error}").into());
        Poll::Ready(block.map(|block| Some(block.into())).map_err(failed))
    }
}

impl Clone for SpooledBody {
    fn clone(&self) -> Self {
        Self { file: self.file.clone(), offset: 0, reading: None }
    }
}
