//! The token endpoints.

mod bodies;
mod cookies;
mod guessing;
mod impersonate;
mod logout;
mod obtain;
mod refresh;
mod settings;
pub mod site;
mod verify;
