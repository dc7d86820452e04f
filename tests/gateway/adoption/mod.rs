//! What lets people try the gateway before they trust it.

mod commands;
mod explain;
mod forward_auth;
mod manual;
mod policy_tests;
pub mod proxies;
mod trial;

use crate::harness::{Site, repository};

/// A site with the repository's own `gateway.yaml`.
fn sample_site() -> Site {
    Site::new("").file("gateway.yaml", read("gateway.yaml")).env("LISTEN", "127.0.0.1:0")
}

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// Asserts that the parts occur in this order, whatever the spacing.
#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    let squeezed = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut rest = squeezed.as_str();
    for part in parts {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("{part:?} is missing or out of order in:\n{text}")).1;
    }
}
