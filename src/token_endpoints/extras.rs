//! The claims and reply members that the configuration adds.

use serde_json::{Map, Value};

use crate::config::endpoints::{Extra, Extras};
use crate::users::User;

/// An empty column gives null.
pub fn fill(extras: &Extras, user: Option<&User>) -> Map<String, Value> {
    let value = |extra: &Extra| match extra {
        Extra::Column(name) => user.and_then(|user| user.field(name)).unwrap_or_default(),
        Extra::Constant(value) => value.clone(),
        Extra::Nested(members) => fill(members, user).into(),
    };
    extras.iter().map(|(name, extra)| (name.clone(), value(extra))).collect()
}
