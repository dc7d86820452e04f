//! One user, as the database had it.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use md5::{Digest, Md5};
use parking_lot::Mutex;
use serde_json::Value;

use super::settings::Field;
use crate::identity::Claims;

/// How many different sets of fields are remembered for other users to share.
const SHARED_FIELDS: usize = 4096;

/// It has no `Debug`, since it holds secrets.
#[derive(Clone, PartialEq)]
pub struct User {
    /// Digits, a UUID with hyphens, or text.
    pub id: Box<str>,
    /// Where the table's primary key is another column than the id, and [`super::Needs`] asks for it.
    pub primary_key: Option<Box<Value>>,
    pub username: Option<Box<str>>,
    pub is_active: bool,
    pub is_superuser: bool,
    /// For a user who was found by an API key: when that was made, if its table says.
    pub key_created: Option<i64>,
    pub(super) id_kind: IdKind,
    /// None if the table has no such column.
    pub(super) username_kind: Option<IdKind>,
    pub(super) fields: Arc<Fields>,
    /// The `login_by` columns, less the username.
    pub(super) other_logins: Box<[Option<Box<str>>]>,
    pub(super) password: Option<Box<str>>,
    pub(super) secret: Option<Box<str>>,
}

/// How an id or a username is written in JSON.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IdKind {
    Number,
    Text,
}

/// The values of a user's further columns, groups and permissions.
#[derive(Default, PartialEq, Eq, Hash)]
pub(super) struct Fields {
    claims: Claims,
    others: Claims,
}

impl User {
    /// Those of `users.claims` that the configuration uses. An empty column is `null`, so that it still overrides the token.
    pub fn claims(&self) -> &Claims {
        &self.fields.claims
    }

    /// `id`, `username`, a claim, or a column that was asked for in [`super::Needs`].
    pub fn field(&self, name: &str) -> Option<Value> {
        let typed = |text: &str, kind| match kind {
            IdKind::Number => text.parse().map_or_else(|_| text.into(), Value::Number),
            IdKind::Text => text.into(),
        };
        self.fields.claims.get(name).or_else(|| self.fields.others.get(name)).cloned().or_else(|| match name {
            "id" => Some(typed(&self.id, self.id_kind)),
            "username" => {
                self.username_kind.map(|kind| self.username.as_ref().map_or(Value::Null, |it| typed(it, kind)))
            }
            _ => None,
        })
    }

    /// The username, and whatever else the user can log in with.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let others = self.other_logins.iter().flatten().filter(|name| Some(*name) != self.username.as_ref());
        self.username.iter().chain(others).map(|name| &**name)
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

    /// A copy that has only those of `fields` that are used.
    pub(super) fn with_only(&self, fields: &[Field]) -> Self {
        let value = |name| self.fields.claims.get(name).or_else(|| self.fields.others.get(name)).cloned();
        let kept = fields.iter().filter(|field| field.is_used).filter_map(|field| Some((field, value(&field.name)?)));
        Self { fields: Fields::shared(kept), ..self.clone() }
    }

    /// Whether the password and the login names are the same as in `earlier`.
    pub fn has_login_of(&self, earlier: &Self) -> bool {
        (&self.password, &self.username, &self.other_logins)
            == (&earlier.password, &earlier.username, &earlier.other_logins)
    }
}

impl Fields {
    pub fn none() -> Arc<Self> {
        static NONE: LazyLock<Arc<Fields>> = LazyLock::new(Arc::default);
        NONE.clone()
    }

    /// Users with the same values share one copy, which is most of a user's memory.
    pub fn shared<'a>(values: impl Iterator<Item = (&'a Field, Value)>) -> Arc<Self> {
        static KNOWN: LazyLock<Mutex<HashSet<Arc<Fields>>>> = LazyLock::new(Mutex::default);
        let mut fields = Self::default();
        for (field, value) in values {
            if field.is_claim { &mut fields.claims } else { &mut fields.others }.insert(field.name.clone(), value);
        }
        let mut known = KNOWN.lock();
        known.get(&fields).cloned().unwrap_or_else(|| {
            if known.len() >= SHARED_FIELDS {
                known.clear();
            }
            let fields = Arc::new(fields);
            known.insert(fields.clone());
            fields
        })
    }
}
