//! Where the configuration comes from, and when it or a file that it names has changed.
//!
//! Files are polled by path. That sees a write in place, a rename over the file and Kubernetes' swap of
//! a symbolic link alike, on any file system.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config::{Report, YamlFile};

const POLL: Duration = Duration::from_millis(250);

pub enum ConfigSource {
    File(PathBuf),
    BuiltIn(YamlFile),
}

/// Changes whenever a file's content may have.
type Stamp = Option<(u64, u64, i64, i64)>;

pub struct ConfigWatcher {
    source: ConfigSource,
    /// As the files were just before they were last read.
    stamps: BTreeMap<PathBuf, Stamp>,
}

impl ConfigWatcher {
    pub fn new(source: ConfigSource) -> Self {
        let mut watcher = Self { source, stamps: BTreeMap::new() };
        watcher.follow(&[]);
        watcher
    }

    pub fn open(&mut self) -> Result<YamlFile, Report> {
        self.stamps = self.look();
        match &self.source {
            ConfigSource::File(path) => YamlFile::open(path),
            ConfigSource::BuiltIn(file) => Ok(file.clone()),
        }
    }

    /// Follows the configuration and these files, and no others.
    pub fn follow(&mut self, files: &[PathBuf]) {
        let own = match &self.source {
            ConfigSource::File(path) => Some(path),
            ConfigSource::BuiltIn(_) => None,
        };
        let entry = |path: &PathBuf| (path.clone(), self.stamps.get(path).copied().unwrap_or_else(|| stamp(path)));
        self.stamps = own.into_iter().chain(files).map(entry).collect();
    }

    /// Waits for a change, and then for the writer to finish.
    pub async fn changed(&self) {
        let mut last = self.stamps.clone();
        loop {
            tokio::time::sleep(POLL).await;
            let stamps = self.look();
            if stamps != self.stamps && stamps == last {
                return;
            }
            last = stamps;
        }
    }

    fn look(&self) -> BTreeMap<PathBuf, Stamp> {
        self.stamps.keys().map(|path| (path.clone(), stamp(path))).collect()
    }
}

fn stamp(path: &Path) -> Stamp {
    path.metadata().ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}
