//! The ways in which one attempt at a request can fail. They decide whether it is tried again.

use super::upload::Upload;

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
