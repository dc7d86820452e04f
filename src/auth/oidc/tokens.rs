//! The checks on ID tokens (OpenID Connect Core 1.0, section 3.1.3.7) and on logout tokens (Back-Channel Logout 1.0,
//! section 2.6), once their signature, issuer and times hold.

use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::Value;

use crate::auth::claim_rules::LOGOUT_EVENT;
use crate::identity::{Claims, id_text};

/// How far a token's `iat` may be from the gateway's clock. These tokens are made for the call that brings them.
pub const MAX_AGE: f64 = 600.0;

pub fn check_id_token(
    header: &Claims,
    claims: &Claims,
    client_id: &str,
    access_token: Option<&str>,
    now: f64,
) -> Result<(), &'static str> {
    check_addressee(claims, client_id, now)?;
    let audiences = claims.get("aud").and_then(Value::as_array).map_or(1, Vec::len);
    let party = claims.get("azp").filter(|party| !party.is_null());
    if party.map_or(audiences > 1, |party| party != client_id) {
        return Err("its `azp` is not this client");
    }
    if !claims.get("exp").is_some_and(Value::is_number) {
        return Err("it has no `exp`");
    }
    if claims.get("sub").and_then(id_text).is_none() {
        return Err("it has no `sub`");
    }
    if is_logout_token(claims) {
        return Err("it is a logout token");
    }
    match claims.get("at_hash").and_then(Value::as_str).zip(access_token) {
        Some((stated, token)) if stated.trim_end_matches('=') != half_hash(header, token) => {
            Err("its `at_hash` is not that of the access token")
        }
        _ => Ok(()),
    }
}

pub fn check_logout_token(claims: &Claims, client_id: &str, now: f64) -> Result<(), &'static str> {
    check_addressee(claims, client_id, now)?;
    if !is_logout_token(claims) {
        Err("its `events` do not name a back-channel logout")
    } else if claims.contains_key("nonce") {
        Err("it has a `nonce`, as an ID token does")
    } else if ["sub", "sid"].iter().all(|name| claims.get(*name).and_then(id_text).is_none()) {
        Err("it has neither `sub` nor `sid`")
    } else {
        Ok(())
    }
}

fn check_addressee(claims: &Claims, client_id: &str, now: f64) -> Result<(), &'static str> {
    let audience = claims.get("aud").unwrap_or(&Value::Null);
    if audience != client_id && !audience.as_array().is_some_and(|all| all.iter().any(|one| one == client_id)) {
        return Err("its `aud` is not this client");
    }
    match claims.get("iat").and_then(Value::as_f64) {
        None => Err("it has no `iat`"),
        Some(issued) if (now - issued).abs() > MAX_AGE => Err("its `iat` is over ten minutes from the gateway's clock"),
        Some(_) => Ok(()),
    }
}

fn is_logout_token(claims: &Claims) -> bool {
    claims.get("events").and_then(|events| events.get(LOGOUT_EVENT)).is_some_and(Value::is_object)
}

/// The left half of the hash that the token's algorithm uses.
fn half_hash(header: &Claims, token: &str) -> String {
    let algorithm = match header.get("alg").and_then(Value::as_str).unwrap_or_default() {
        name if name.ends_with("256") => &SHA256,
        name if name.ends_with("384") => &SHA384,
        _ => &SHA512,
    };
    BASE64_URL_SAFE_NO_PAD.encode(&digest(algorithm, token.as_bytes()).as_ref()[..algorithm.output_len / 2])
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A good token's claims with these changes. Null removes one.
    fn claims(changes: Value) -> Claims {
        let mut claims = json!({"aud": "wiki", "sub": "42", "iat": 1000, "exp": 2000}).as_object().unwrap().clone();
        claims.extend(changes.as_object().unwrap().clone());
        claims.into_iter().filter(|(_, value)| !value.is_null()).collect()
    }

    #[test]
    fn each_fault_of_an_id_token_is_named() {
        // The access token and its hash are the example in appendix A.3 of OpenID Connect Core 1.0.
        let access_token = Some("jHkWEdUXMU1BwAsC4vtUsZwnNvTIxEl0z9K3vx5KF0Y");
        let header = claims(json!({"alg": "RS256"}));
        for (changes, outcome) in [
            (json!({"at_hash": "77QmUPtjPfzWtF2AnpK9RQ"}), Ok(())),
            (json!({"aud": ["api", "wiki"], "azp": "wiki"}), Ok(())),
            (json!({"at_hash": "AAAAAAAAAAAAAAAAAAAAAA"}), Err("its `at_hash` is not that of the access token")),
            (json!({"aud": "api"}), Err("its `aud` is not this client")),
            (json!({"aud": ["api", "wiki"]}), Err("its `azp` is not this client")),
            (json!({"azp": "api"}), Err("its `azp` is not this client")),
            (json!({"exp": null}), Err("it has no `exp`")),
            (json!({"iat": null}), Err("it has no `iat`")),
            (json!({"iat": 1}), Err("its `iat` is over ten minutes from the gateway's clock")),
            (json!({"sub": null}), Err("it has no `sub`")),
            (json!({"events": {LOGOUT_EVENT: {}}}), Err("it is a logout token")),
        ] {
            assert_eq!(check_id_token(&header, &claims(changes), "wiki", access_token, 1000.0), outcome);
        }
    }

    #[test]
    fn an_id_token_is_no_logout_token() {
        let events = json!({LOGOUT_EVENT: {}});
        for (changes, outcome) in [
            (json!({"events": events}), Ok(())),
            (json!({}), Err("its `events` do not name a back-channel logout")),
            (json!({"events": events, "nonce": "n"}), Err("it has a `nonce`, as an ID token does")),
            (json!({"events": events, "sub": null}), Err("it has neither `sub` nor `sid`")),
            (json!({"events": events, "aud": "api"}), Err("its `aud` is not this client")),
        ] {
            assert_eq!(check_logout_token(&claims(changes), "wiki", 1000.0), outcome);
        }
    }
}
