//! The gateway's behaviour, seen through the real binary and real sockets.

mod adoption;
mod cache;
mod callers;
mod commands;
mod conditions;
mod configuration;
mod credentials;
mod directory;
mod django;
mod edge;
mod forwarding;
mod harness;
mod login;
mod policy;
mod providers;
mod python;
mod revocation;
mod routing;
mod throttles;
mod token_endpoints;
mod tokens;
