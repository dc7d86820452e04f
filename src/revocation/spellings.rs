//! The records that name a user by another spelling of the id, such as `007` or a UUID in upper case.
//!
//! Such records come from earlier releases, and from the time before an issuer had `users`. The index sums them up
//! under a name that no record can have, which a credential of a user with such an id also looks up.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;
use uuid::Uuid;

use super::record::{RevocationKind, Target};

/// An issuer, and an id in its usual spelling.
type Key = (Box<str>, String);

#[derive(Default)]
pub struct Spellings(Mutex<HashMap<Key, BTreeSet<Box<str>>>>);

impl Spellings {
    /// If `target` has an unusual spelling, gives the usual one.
    pub fn note(&self, target: &Target) -> Option<String> {
        let is_user = matches!(target.kind, RevocationKind::User | RevocationKind::Disable);
        let usual = usual_spelling(Some(&*target.name).filter(|_| is_user)?).filter(|usual| *usual != *target.name)?;
        self.0.lock().entry((target.issuer.clone(), usual.clone())).or_default().insert(target.name.clone());
        Some(usual)
    }

    pub fn of(&self, issuer: &str, id: &str) -> Vec<Box<str>> {
        self.0.lock().get(&(issuer.into(), id.to_owned())).into_iter().flatten().cloned().collect()
    }
}

/// Stands for all the other spellings of `id`.
pub fn any_spelling(id: &str) -> String {
    format!("\0{id}")
}

/// None for what is neither an integer nor a UUID.
pub fn usual_spelling(id: &str) -> Option<String> {
    let as_integer = id.parse::<i64>().ok().map(|number| number.to_string());
    // A UUID's 32 digits may all be decimal.
    Uuid::try_parse(id).ok().map(|uuid| uuid.hyphenated().to_string()).or(as_integer)
}
