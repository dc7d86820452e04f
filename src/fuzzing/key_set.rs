//! A published set yields no key that anyone could sign with, and no member of it can spoil another.

use serde_json::Value;

use crate::auth::keys::{Exposure, parse_set};
use crate::config::Algorithm::{self, *};

const PUBLIC: [Algorithm; 6] = [RS256, PS256, ES256, ES384, ES512, EdDSA];

pub fn check(input: &[u8]) {
    let Ok(entries) = parse_set(input, Exposure::Public) else { return };
    for entry in &entries {
        match &entry.key {
            Ok(key) => {
                assert!(![HS256, HS384, HS512].into_iter().any(|algorithm| key.takes(algorithm)));
                assert!(!PUBLIC.into_iter().any(|algorithm| key.verify(algorithm, b"claims", &"Q".repeat(86))));
            }
            Err(reason) => assert!(!reason.contains(char::is_control), "{reason:?} is not fit for a log"),
        }
    }

    let Ok(document) = serde_json::from_slice::<Value>(input) else { return };
    let Some(members) = document["keys"].as_array() else { return };
    assert_eq!(members.len(), entries.len());
    for (member, entry) in members.iter().zip(&entries) {
        let alone = parse_set(format!("[{member}]").as_bytes(), Exposure::Public).unwrap();
        assert!(alone[0].key == entry.key, "a key reads differently in company");
    }
}
