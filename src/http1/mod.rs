//! Everything that touches HTTP/1 bytes around hyper.

mod target;

pub use target::escape_irregular;
