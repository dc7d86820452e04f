//! What `benches/decision.rs` measures. Built only with the `bench` feature, and no part of the interface.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::request::Parts;

use crate::clock::Now;
use crate::config::{Algorithm, Mode, YamlFile};
use crate::gateway::{Context, Decision, Services, Snapshot};
use crate::proxy::{Client, Peer, RequestFlags};
use crate::server::Setup;

pub struct Gateway {
    snapshot: Arc<Snapshot>,
    peer: Peer,
}

impl Gateway {
    /// Relative paths in `yaml` start in `folder`.
    pub fn new(folder: &Path, yaml: String) -> Result<Self, String> {
        let setup = Setup::load(YamlFile::from_text(folder.join("gateway.yaml"), yaml), Services::offline(), None);
        Ok(Self {
            snapshot: setup.map_err(|report| report.to_string())?.snapshot,
            peer: Peer::new([127, 0, 0, 1].into(), false),
        })
    }

    /// A token of the first issuer.
    pub fn mint(&self, user: usize) -> Result<String, String> {
        let claims = [("email".to_owned(), format!("user{user}@example.com").into())].into_iter().collect();
        let issuer = &self.snapshot.authenticator.issuers[0];
        issuer.mint(Some(&user.to_string()), &["read".to_owned()], Duration::from_secs(3600), claims)
    }

    /// Routes, authenticates, authorizes and throttles. Tells whether the request may pass.
    pub fn decide(&self, request: &Parts) -> bool {
        let client = Client::new(&self.peer, &request.headers, &[]);
        let (snapshot, received) = (&*self.snapshot, RequestFlags::default());
        let mut decision =
            Decision::new(Context { snapshot, client, received, mode: Mode::Proxy, now: Now::read() }, request);
        let permit = async { decision.judge(request).await?.throttle(request).await };
        black_box(permit.now_or_never()).is_some_and(|outcome| outcome.is_ok())
    }

    /// The signature check alone.
    pub fn verify_rs256(&self, signed: &str, signature: &str) -> bool {
        let keys = self.snapshot.authenticator.issuers[0].keys.current();
        keys.is_some_and(|set| set.keys[0].verify(Algorithm::RS256, signed.as_bytes(), signature))
    }
}
