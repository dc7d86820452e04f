//! The durable log that a fleet shares.

pub mod disk;
pub mod fleet;
pub mod writer;
