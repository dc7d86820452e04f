//! One user, as the database had it.

use md5::{Digest, Md5};
use serde_json::Value;

use crate::identity::Claims;

/// It has no `Debug`, since it holds secrets.
#[derive(Clone, PartialEq)]
pub struct User {
    /// Digits, a UUID with hyphens, or text.
    pub id: Box<str>,
    /// Where the table's primary key is another column than the id, and [`super::Needs`] asks for it.
    pub primary_key: Option<Value>,
    pub username: Option<Box<str>>,
    pub is_active: bool,
    pub is_superuser: bool,
    /// Those of `users.claims`. An empty column is `null`, so that it still overrides the token.
    pub claims: Claims,
    /// For a user who was found by an API key: when that was made, if its table says.
    pub key_created: Option<i64>,
    /// What was read but is no claim.
    pub(super) other_fields: Claims,
    pub(super) login_names: Vec<Option<String>>,
    pub(super) password: Option<String>,
    pub(super) secret: Option<String>,
}

impl User {
    /// `id`, `username`, a claim, or a column that was asked for in [`super::Needs`].
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.claims.get(name).or_else(|| self.other_fields.get(name))
    }

    /// The username, and whatever else the user can log in with.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let others = self.login_names.iter().flatten().map(String::as_str);
        self.username.as_deref().into_iter().chain(others.filter(|name| Some(*name) != self.username.as_deref()))
    }

    /// The stored hash.
    pub fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }

    /// The user's own signing secret. An empty one is none: anybody could sign with it.
    pub fn secret(&self) -> Option<&str> {
        self.secret.as_deref().filter(|secret| !secret.trim().is_empty())
    }

    /// The value of the `hash_password` claim, which ties a token to the password of its time.
    pub fn password_stamp(&self) -> Option<String> {
        Some(Md5::digest(self.password()?).iter().map(|byte| format!("{byte:02X}")).collect())
    }

    /// Whether the password and the login names are the same as in `earlier`.
    pub fn has_login_of(&self, earlier: &Self) -> bool {
        self.password == earlier.password && self.login_names == earlier.login_names
    }
}
