//! The environment and result of a dry run.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::config::{Config, Mode, YamlFile};
use crate::gateway::Snapshot;
use crate::revocation::Revocations;
use crate::server::{Setup, data_dir};

/// The configuration that a dry run uses. It is offline until `go_online`.
pub struct Environment {
    pub(super) file: YamlFile,
    pub(super) config: Arc<Config>,
    pub(super) snapshot: Snapshot,
    pub(super) mode: Mode,
    pub(super) is_online: bool,
}

/// The predicted outcome of a request.
#[derive(Default)]
pub struct Prediction {
    /// 200 for a request that passes, whatever the app would make of it.
    pub status: StatusCode,
    pub code: Option<&'static str>,
    /// The body of a refusal.
    pub body: Bytes,
    pub is_preflight: bool,
    pub is_endpoint: bool,
    pub would_refuse: Option<&'static str>,
    pub route: Option<Arc<str>>,
    pub upstream: Option<String>,
    /// The target and the headers that the app gets.
    pub forwarded: Option<(String, HeaderMap)>,
}

impl Environment {
    pub fn new(setup: Setup) -> Result<Self, String> {
        let Setup { file, config, snapshot, .. } = setup;
        let snapshot = Arc::into_inner(snapshot).ok_or("the configuration is in use".to_owned())?;
        let only_decides = config.listen.iter().all(|listener| listener.mode == Mode::ForwardAuth);
        let mode = if only_decides { Mode::ForwardAuth } else { Mode::Proxy };
        Ok(Self { file, config, snapshot, mode, is_online: false })
    }

    pub async fn read_revocations(&mut self) -> Result<(), String> {
        self.snapshot.authenticator.revocations = Revocations::read_only(&data_dir(&self.config, &self.file)).await?;
        Ok(())
    }

    /// Fetches the keys, lets users be looked up, and tells what went wrong.
    pub async fn go_online(&mut self) -> Vec<String> {
        self.is_online = true;
        self.snapshot.authenticator.start_directories();
        let mut troubles = Vec::new();
        for issuer in &self.snapshot.authenticator.issuers {
            let trouble = |cause| format!("the keys of issuer `{}` cannot be fetched: {cause}", issuer.name);
            troubles.extend(issuer.keys.fetch().await.err().map(trouble));
        }
        troubles
    }
}

impl Prediction {
    /// A header's value as it may be shown.
    pub fn show(value: &HeaderValue) -> String {
        match value.is_sensitive() {
            true => "(a secret)".to_owned(),
            false => String::from_utf8_lossy(value.as_bytes()).into_owned(),
        }
    }
}
