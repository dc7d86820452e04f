//! Tokens from identity providers: keys, discovery, rotation, outages and claims.

mod claims;
mod fetching;
mod issuers;
mod key_files;
mod key_sets;
mod openid;
mod outages;
mod pair;
mod provider;
mod rotation;

use self::provider::Provider;
use crate::harness::*;

const INVALID: &str = "401 token_invalid";
const UNAVAILABLE: &str = "503 unavailable";

/// A configuration with one issuer, `sso`, whose audience is `api`.
fn sso(settings: &str) -> String {
    format!("issuers: {{sso: {{audience: api, {settings}}}}}")
}

fn discovering(provider: &Provider) -> String {
    sso(&format!("discovery: '{}'", provider.url))
}

/// A gateway that has fetched its first keys.
fn ready(yaml: &str) -> Gateway {
    let gateway = Gateway::start(yaml);
    gateway.wait_for_log("its keys are");
    gateway
}

fn verdict(gateway: &Gateway, token: &str) -> String {
    gateway.get("/").bearer(token).send().verdict()
}

/// What `/readyz` lists as degraded. It must say 200 all the same, once nothing is loading.
fn degraded(gateway: &Gateway) -> String {
    let ask = || Some(gateway.admin("GET", "/readyz").send()).filter(|reply| !reply.text().contains("still loading"));
    let reply = crate::harness::wait_for("nothing is loading", ask);
    assert_eq!(reply.status, 200);
    let body: Value = serde_json::from_str(&reply.text()).unwrap();
    body["degraded"].as_array().into_iter().flatten().filter_map(Value::as_str).collect::<Vec<_>>().join("\n")
}

#[track_caller]
fn assert_mentions(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in: {text}");
}
