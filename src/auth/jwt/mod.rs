//! JSON Web Tokens: their compact form, verifying and signing.

mod compact;
mod sign;
mod verify;

pub(super) use compact::NOT_AN_OBJECT;
pub use compact::{Jwt, TokenLimits};
pub use verify::{inspect, recognise, verify};
