//! Route: whose rules apply to a request?
//!
//! The target is forwarded as it came, so the answer must hold however the app reads it.

#[cfg(any(test, fuzzing))]
pub mod apps;
mod lookup;
mod matcher;
mod pattern;
mod readings;
mod scan;
mod segments;
mod table;
#[cfg(test)]
mod tests;
mod tree;

pub use lookup::{Lookup, Miss};
pub use matcher::Matcher;
pub use pattern::{HostPattern, PathPattern, host_name};
pub use table::Table;
