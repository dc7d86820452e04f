//! What the targets in `fuzz/` run. Each `check` takes any bytes, and panics when a property does not hold.

pub mod configuration;
pub mod cookie;
pub mod forwarded;
pub mod key_set;
pub mod path;
pub mod rate;
pub mod token;

use std::sync::Arc;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::clock::Now;
use crate::config::YamlFile;
use crate::gateway::{Services, Snapshot};
use crate::server::Setup;

const SECRET: &str = "a secret for fuzzing, long enough for every HMAC that there is, even SHA-512";
const NOW: Now = Now { unix: 4_000_000_000.0, uptime: std::time::Duration::ZERO };

/// A gateway with one route, and one issuer that has these settings beside its secret.
fn gateway(issuer: &str) -> Arc<Snapshot> {
    let yaml = format!(
        "upstreams: {{app: 'http://127.0.0.1:1'}}\nissuers: {{app: {{secret: '{SECRET}', {issuer}}}}}\nroutes: {{path: /}}"
    );
    let setup = Setup::load(YamlFile::from_text("gateway.yaml", yaml), Services::offline(), None);
    setup.unwrap_or_else(|report| panic!("{report}")).snapshot
}

/// Signs with HMAC-SHA-256, whatever the header says.
fn sign(header: &[u8], claims: &[u8], secret: &str) -> String {
    let signed = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".");
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), signed.as_bytes());
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

/// With fixed keys and no users, nothing has to wait.
fn at_once<T>(future: impl Future<Output = T>) -> T {
    futures_util::FutureExt::now_or_never(future).expect("the decision waited for something")
}
