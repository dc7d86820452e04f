//! A private copy of a log's records, for when its file is damaged or overwritten in place.

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;

use super::Record;

/// The file is copied anew after this many changes, and one more for each [`BYTES_PER_CHANGE`] of its size.
const MIN_CHANGES: usize = 10_000;
const BYTES_PER_CHANGE: u64 = 2048;

pub struct Backup<E> {
    /// The file as it once was. It has no name, so it ends with the process.
    pub copy: Option<File>,
    /// The changes since then.
    pub changes: Vec<Record<E>>,
    due_at: usize,
}

impl<E> Backup<E> {
    pub fn new() -> Self {
        Self { copy: None, changes: Vec::new(), due_at: MIN_CHANGES }
    }

    pub fn is_due(&self) -> bool {
        self.changes.len() >= self.due_at
    }

    /// Nobody may write to `file` meanwhile. After a failure, the former copy stays.
    pub fn renew(&mut self, mut file: &File, folder: &Path) -> io::Result<()> {
        self.due_at = self.changes.len() + MIN_CHANGES;
        let (mut copy, modified) = (tempfile::tempfile_in(folder)?, file.metadata()?.modified()?);
        file.rewind()?;
        let size = io::copy(&mut file, &mut copy)?;
        if file.metadata()?.modified()? != modified {
            return Err(io::Error::other("it changed meanwhile"));
        }
        let due_at = MIN_CHANGES + (size / BYTES_PER_CHANGE) as usize;
        *self = Self { copy: Some(copy), changes: Vec::new(), due_at };
        Ok(())
    }
}
