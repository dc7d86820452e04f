//! The ways in which one attempt at a request can fail. They decide whether it is tried again.

use super::upload::Upload;
use crate::config::Origin;

pub enum AttemptError {
    /// Nothing of the request went out, so here is its body again.
    Unsent(Upload),
    /// An HTTP/2 app has said that it did nothing with the request.
    Declined,
    /// The same, and that it wants this request over HTTP/1.1. IIS does so for Windows authentication.
    NeedsHttp1,
    /// The connection ended before any byte of a reply.
    Disconnected(String),
    /// The app took the request, and its reply broke off or cannot be read.
    BadReply(String),
    TimedOut,
}

/// Adds the likely mistake in the configuration to an error of rustls, h2 or hyper. For the log only.
pub fn with_advice(cause: &str, origin: &Origin) -> String {
    let has = |text| cause.contains(text);
    let advice = match origin {
        Origin::Https(_) if has("CaUsedAsEndEntity") || has("UnknownIssuer") => {
            "its certificate is not trusted; put it or its issuer in the upstream's `ca`"
        }
        Origin::Https(_) if has("InvalidContentType") => "it does not speak TLS; try http:// or h2c://",
        Origin::H2c(_) if has("frame with invalid size") => "it does not speak plain HTTP/2; try http:// or https://",
        Origin::H2c(_) if has("invalid HTTP version") => "this request needs HTTP/1.1, which it does not speak",
        Origin::Http(_) if has("invalid HTTP version") => "it does not speak plain HTTP/1; try h2c:// or https://",
        _ => return cause.to_owned(),
    };
    format!("{cause} ({advice})")
}
