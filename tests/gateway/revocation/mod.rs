//! Revocation on one node and in a fleet, and throttles that a fleet shares.

mod api;
mod backlog;
mod command;
mod connection;
mod failover;
mod fleet;
mod kinds;
pub mod redis_server;
mod released;
mod replaced;
mod store;
mod throttles;

use crate::harness::*;

const REVOKED: &str = "401 token_revoked";

/// A token that can be revoked by `id`.
fn token_with_id(id: &str) -> String {
    token(json!({"sub": "42", "jti": id}))
}

impl Gateway {
    /// Posts a revocation, and gives its id.
    #[track_caller]
    pub fn revoke(&self, order: Value) -> String {
        let reply = self.admin("POST", "/revocations").json(&order).send();
        assert_eq!(reply.status, 201, "{}", reply.text());
        reply.json()["id"].as_str().unwrap().to_owned()
    }

    pub fn lift_revocation(&self, id: &str) -> u16 {
        self.admin("DELETE", &format!("/revocations/{id}")).send().status
    }

    /// Every revocation in force, from all pages.
    pub fn revocations(&self) -> Vec<Value> {
        let (mut records, mut next) = (Vec::new(), json!("/revocations?limit=1000"));
        while let Some(target) = next.as_str() {
            let page = self.admin("GET", target).send().json();
            records.extend_from_slice(page["results"].as_array().unwrap());
            next = page["next"].clone();
        }
        records
    }

    pub fn verdict_on(&self, token: &str) -> String {
        self.get("/").bearer(token).send().verdict()
    }

    #[track_caller]
    fn comes_to(&self, verdict: &str, token: &str) {
        eventually(&format!("the token gets {verdict}"), || self.verdict_on(token) == verdict);
    }

    fn troubles(&self) -> String {
        let ask = || Some(self.admin("GET", "/readyz").send()).filter(|reply| !reply.text().contains("still loading"));
        let reply = wait_for("nothing is loading", ask);
        assert_eq!(reply.status, 200);
        reply.json()["degraded"].to_string()
    }
}
