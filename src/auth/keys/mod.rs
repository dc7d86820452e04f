//! An issuer's keys: those in the configuration, and those that a provider or a file publishes.

mod access;
mod der;
mod discovery;
mod jwks;
mod key;
mod material;
mod pem;
mod refresher;
mod schedule;
mod settings;
mod signer;
mod source;
mod tenant;

use std::path::Path;
use std::sync::{Arc, OnceLock};

use tokio::task::AbortHandle;

pub use self::access::JwksClient;
pub use self::discovery::Provider;
pub use self::jwks::Entry;
#[cfg(fuzzing)]
pub use self::jwks::{Exposure, parse as parse_set};
pub use self::key::Key;
use self::refresher::JwksRefresher;
use self::settings::Settings;
pub use self::signer::Signer;
use self::source::Location;
use crate::config::{Issuer, Limits, Located, Problems};
use crate::observe::supervisor::supervise;

/// The keys that verify an issuer's tokens at one moment.
pub struct KeySet {
    pub keys: Vec<Arc<Key>>,
    /// The provider's name for itself, from discovery. A configured `issuer` goes before it.
    pub issuer: Option<String>,
}

pub struct KeyRing {
    keys: Keys,
    signer: Option<Signer>,
    refresher: OnceLock<AbortHandle>,
}

enum Keys {
    Fixed(Arc<KeySet>),
    Published(Arc<JwksRefresher>),
}

impl KeyRing {
    /// Reads and checks the issuer's key settings, without using the network.
    /// `previous` is kept when it asks the same provider in the same way, so that a reload survives an outage.
    pub fn load(
        name: &str,
        issuer: &Located<Issuer>,
        directory: &Path,
        limits: &Limits,
        previous: Option<&Arc<Self>>,
        problems: &mut Problems,
    ) -> Arc<Self> {
        let Settings { fixed, signer, source, published } = Settings::read(issuer, directory, limits, problems);
        let fixed: Vec<_> = fixed.into_iter().map(Arc::new).collect();
        let keys = match source {
            None => Keys::Fixed(Arc::new(KeySet { keys: fixed, issuer: None })),
            Some(source) => Keys::Published(Arc::new(JwksRefresher::new(name, source, fixed, published))),
        };
        if let (Some(previous), Keys::Published(refresher)) = (previous, &keys)
            && matches!(&previous.keys, Keys::Published(old) if old.is_equivalent(refresher))
            && previous.signer == signer
        {
            return previous.clone();
        }
        Arc::new(Self { keys, signer, refresher: OnceLock::new() })
    }

    /// Keeps published keys fresh, on the current runtime, until the ring is dropped.
    pub fn start(self: &Arc<Self>) {
        if let Keys::Published(refresher) = &self.keys {
            let refresher = refresher.clone();
            let task = supervise("key refresh", move || refresher.clone().run());
            self.refresher.get_or_init(|| tokio::spawn(task).abort_handle());
        }
    }

    /// Fetches published keys once, for a command that does not `start` the ring.
    pub async fn fetch(&self) -> Result<(), String> {
        match &self.keys {
            Keys::Fixed(_) => Ok(()),
            Keys::Published(refresher) => refresher.fetch_once().await,
        }
    }

    /// `None` until the provider has answered for the first time.
    pub fn current(&self) -> Option<Arc<KeySet>> {
        match &self.keys {
            Keys::Fixed(set) => Some(set.clone()),
            Keys::Published(refresher) => refresher.current(),
        }
    }

    /// Waits for a fetch that can bring the key named `kid`, or without one, for any fetch.
    /// False when the provider could not be asked, so that nothing is known about the key.
    pub async fn refetch(&self, kid: Option<&str>) -> bool {
        match &self.keys {
            Keys::Published(refresher) if self.refresher.get().is_some() => refresher.wait_for_key(kid).await,
            _ => self.current().is_some(),
        }
    }

    /// What discovery last found. Waits for a fetch if it has found nothing yet.
    pub async fn provider(&self) -> Option<Provider> {
        let Keys::Published(refresher) = &self.keys else { return None };
        let Location::Discovery(_, access) = &refresher.source.location else { return None };
        if access.last_discovered().is_none() {
            self.refetch(None).await;
        }
        access.last_discovered()
    }

    /// Whether keys come from a provider or a file, and so may be added and retired.
    pub fn is_published(&self) -> bool {
        matches!(self.keys, Keys::Published(_))
    }

    pub fn signer(&self) -> Option<&Signer> {
        self.signer.as_ref()
    }
}

impl Drop for KeyRing {
    fn drop(&mut self) {
        if let Some(refresher) = self.refresher.get() {
            refresher.abort();
        }
    }
}
