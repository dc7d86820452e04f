//! Which rules apply: one answer for each request.

mod bad_tokens;
mod client_fields;
mod endpoints;
mod origin;
mod paths;
mod readings;

use crate::harness::*;

/// The verdicts of the same request, sent several times.
fn verdicts(request: &Request, times: usize) -> Vec<String> {
    (0..times).map(|_| request.send().verdict()).collect()
}

/// The exit status of `check`, and what it says.
fn check(yaml: &str) -> (i32, String) {
    let ran = Site::new(yaml).run(&["check"]);
    (ran.status, ran.stderr)
}
