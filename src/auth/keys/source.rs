//! Where published keys come from, and one reading of them.

use std::path::PathBuf;
use std::time::Duration;

use http::Uri;

use super::access::{JwksClient, read_file};
use super::discovery::Discovery;
use super::jwks::{Entry, quoted};
use super::key::Key;
use crate::config::{Algorithm, Size};

const FILE_POLL: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
pub(super) struct KeySource {
    pub location: Location,
    /// The issuer's `algorithms`; empty for all.
    pub algorithms: Vec<Algorithm>,
}

#[derive(PartialEq)]
pub(super) enum Location {
    File { path: PathBuf, max_size: Size },
    Url(Uri, JwksClient),
    Discovery(Discovery, JwksClient),
}

/// One reading of a source, with at least one key.
pub(super) struct Published {
    pub keys: Vec<Key>,
    /// A sentence for each key that cannot be used.
    pub skipped: Vec<String>,
    pub issuer: Option<String>,
    pub fresh_for: Duration,
}

impl KeySource {
    /// `rediscover` asks again where the keys are; otherwise that is done only the first time.
    pub async fn read(&self, rediscover: bool) -> Result<Published, String> {
        match &self.location {
            Location::File { path, max_size } => {
                let (path, max_size) = (path.clone(), *max_size);
                let read = tokio::task::spawn_blocking(move || read_file(&path, max_size)).await;
                self.select(read.map_err(|error| error.to_string())??, None, FILE_POLL)
            }
            Location::Url(url, access) => {
                let (entries, fresh_for) = access.key_set(url, url).await?;
                self.select(entries, None, fresh_for)
            }
            Location::Discovery(discovery, access) => {
                let provider = access.discover(discovery, rediscover).await?;
                let (entries, fresh_for) = access.key_set(&provider.keys, &discovery.document).await?;
                self.select(entries, Some(provider.issuer), fresh_for)
            }
        }
    }

    /// The first reading of a file, which needs no runtime. `None` for a provider.
    pub fn read_now(&self) -> Option<Result<Published, String>> {
        let Location::File { path, max_size } = &self.location else { return None };
        Some(read_file(path, *max_size).and_then(|entries| self.select(entries, None, FILE_POLL)))
    }

    pub fn is_remote(&self) -> bool {
        !matches!(self.location, Location::File { .. })
    }

    fn select(&self, entries: Vec<Entry>, issuer: Option<String>, fresh_for: Duration) -> Result<Published, String> {
        let (mut keys, mut skipped) = (Vec::new(), Vec::new());
        for (entry, number) in entries.into_iter().zip(1..) {
            match entry.key.and_then(|key| key.limited_to(&self.algorithms)) {
                Ok(key) => keys.push(key),
                Err(reason) => {
                    let name = entry.kid.map_or_else(|| format!("number {number}"), |kid| quoted(&kid));
                    skipped.push(format!("key {name} is skipped: {reason}"));
                }
            }
        }
        match (keys.is_empty(), skipped.first()) {
            (false, _) => Ok(Published { keys, skipped, issuer, fresh_for }),
            (true, Some(first)) => Err(format!("the key set has no usable key; {first}")),
            (true, None) => Err("the key set is empty".to_owned()),
        }
    }
}
