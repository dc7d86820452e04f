//! The token endpoints.

mod bodies;
mod cookies;
mod guessing;
mod impersonate;
mod logout;
mod obtain;
mod refresh;
mod settings;
mod site;
mod verify;
