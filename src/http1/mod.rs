//! HTTP/1 connections: hyper, and the few things that must happen to the bytes around it.
//!
//! hyper parses and frames every message, and keeps the spelling of the peers' header names. It has no option for these:
//!
//! | Need | Where |
//! |---|---|
//! | Accept a target such as `?q={"a":1}`, and refuse `Content-Length` beside `Transfer-Encoding` | `reader` |
//! | Spell the gateway's own header names as configured | `writer` |
//! | Refuse a malformed head with a body that names the cause | `server` |
//! | Read the reply of an app that hung up on the upload | `client` |
//!
//! That relies on behaviour which hyper does not promise. Points 1 to 7 have a test in `assumptions.rs`,
//! and point 8 in `tests/gateway/edge/uploads.rs`.
//!
//! 1. The server calls the service as soon as it has a whole head, before it reads again.
//! 2. With `half_close`, it reads nothing between the end of a request and the flush of its response.
//! 3. A chunked body can only end in CR LF CR LF.
//! 4. With `writev`, a head is the whole first slice of a write. Only `100 Continue` may stand before it there.
//! 5. It answers a head that it cannot parse by itself, and then returns the parse error.
//! 6. The client goes on reading while a write is pending.
//! 7. It writes all of a request's body before it closes, also when the reply came first.
//! 8. The server hands on all that it has of a body, and an end without trailers, before it reads again.

#[cfg(test)]
mod assumptions;
mod client;
mod reader;
mod server;
mod shared;
mod target;
mod writer;

pub use client::{Client, Received, send_once};
pub use server::{RequestBody, Server, encode_last_response};
pub use target::escape_irregular;

/// Bounds what one connection holds of a body, and the size of a reply's head.
const MAX_BUFFER: usize = 256 << 10;
