//! Logs, metrics and health: what operators see.

pub mod access;
pub mod health;
pub mod log;
pub mod metrics;
mod sink;
pub mod supervisor;
pub mod traffic;
