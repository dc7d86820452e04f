//! JSON Web Tokens: their compact form, verifying and signing.

mod compact;
mod sign;
mod signed_token;
mod verify;

pub use compact::Jwt;
pub use signed_token::{ACTOR, SignedToken};
