//! Tollgate is an authentication gateway. Its interface is the `tollgate` command; see the README.

mod admin;
mod auth;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod browser_login;
mod cli;
mod clock;
mod config;
mod digest;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod http1;
mod identity;
mod net;
mod observe;
mod policy;
mod preset;
mod proxy;
mod random;
mod redis;
mod refusal;
mod revocation;
mod route;
mod server;
mod store;
#[cfg(test)]
mod testing;
mod thread_pool;
mod throttle;
mod token_endpoints;
mod users;

pub use cli::run;
