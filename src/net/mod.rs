//! Sockets, outgoing connections and TLS.

pub mod batched;
mod ca_verifier;
pub mod deadline;
pub mod executor;
pub mod fetch;
pub mod lines;
pub mod names;
pub mod proxy_protocol;
pub mod rate_limited_log;
pub mod spliced;
pub mod stream;
pub mod tls;
pub mod url;

/// An error with all its causes. hyper keeps the useful part in those.
pub fn describe(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
