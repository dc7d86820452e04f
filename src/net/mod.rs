//! Sockets, TLS, and what the client side and the app side of the proxy have in common.

pub mod body;
mod ca_verifier;
pub mod deadline;
pub mod fetch;
pub mod fields;
pub mod http2;
pub mod names;
mod proxy_env;
pub mod proxy_protocol;
pub mod rate_limited_log;
pub mod rewind;
pub mod stream;
pub mod task;
pub mod tls;
pub mod url;

/// An error with all its causes. hyper keeps the useful part in those.
pub fn describe(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
