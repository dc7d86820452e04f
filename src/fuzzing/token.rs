//! A token passes only with the issuer's signature and claims that meet its settings.
//!
//! The input is tried as a token. Its first line is then signed as a header, with the rest as claims.

use std::sync::{Arc, LazyLock};

use serde_json::Value;

use super::{NOW, SECRET, at_once, gateway, sign};
use crate::auth::{Purpose, SignedToken};
use crate::gateway::Snapshot;

static GATEWAY: LazyLock<Arc<Snapshot>> = LazyLock::new(|| gateway("issuer: us, audience: api, leeway: 0s"));

pub fn check(input: &[u8]) {
    let auth = &GATEWAY.authenticator;
    let accept = |token: &[u8]| {
        let presented = auth.present(token, Purpose::Access, [127, 0, 0, 1].into(), NOW);
        at_once(SignedToken::verify(&auth.issuers, presented)).ok().map(|signed| signed.claims)
    };
    assert!(accept(input).is_none(), "passed unsigned");

    let Some(line) = input.iter().position(|&byte| byte == b'\n') else { return };
    let (header, claims) = input.split_at(line);
    let Some(verified) = accept(sign(header, claims, SECRET).as_bytes()) else { return };
    assert!(accept(sign(header, claims, "another").as_bytes()).is_none(), "passed with another secret");

    let [header, claims] = [header, claims].map(|json| serde_json::from_slice::<Value>(json).unwrap());
    assert!(header["alg"] == "HS256" && header.get("crit").is_none());
    assert!(claims["iss"] == "us");
    assert!(claims["aud"] == "api" || claims["aud"].as_array().unwrap().contains(&"api".into()));
    assert!(claims["exp"].as_f64().unwrap() > NOW.unix);
    assert!(claims["nbf"].is_null() || claims["nbf"].as_f64().unwrap() <= NOW.unix);
    assert!(depth(&verified.into()) <= auth.limits.depth);
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
