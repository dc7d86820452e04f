//! Finds the records that name a user by another spelling of the id, such as `007` or a UUID in upper case.
//!
//! Such records come from earlier releases, and from the time before an issuer had `users`.

use std::collections::{BTreeSet, HashMap};

use parking_lot::RwLock;
use uuid::Uuid;

use super::record::{RevocationKind, Target};

/// An issuer, and an id in its usual spelling.
type Key = (Box<str>, String);

#[derive(Default)]
pub struct Spellings(RwLock<HashMap<Key, BTreeSet<Box<str>>>>);

impl Spellings {
    pub fn note(&self, target: &Target) {
        let is_user = matches!(target.kind, RevocationKind::User | RevocationKind::Disable);
        if let Some(usual) = usual_spelling(&target.name).filter(|usual| is_user && *usual != *target.name) {
            self.0.write().entry((target.issuer.clone(), usual)).or_default().insert(target.name.clone());
        }
    }

    pub fn of(&self, issuer: &str, id: &str) -> Vec<Box<str>> {
        self.0.read().get(&(issuer.into(), id.to_owned())).into_iter().flatten().cloned().collect()
    }
}

/// None for what is neither an integer nor a UUID.
pub fn usual_spelling(id: &str) -> Option<String> {
    let as_integer = id.parse::<i64>().ok().map(|number| number.to_string());
    // A UUID's 32 digits may all be decimal.
    Uuid::try_parse(id).ok().map(|uuid| uuid.hyphenated().to_string()).or(as_integer)
}
