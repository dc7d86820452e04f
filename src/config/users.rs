//! `users`: the app's own user table.

use schemars::JsonSchema;
use serde::Deserialize;

use super::endpoints::WrongPasswords;
use super::secret::Secret;
use super::shapes::{List, Located, Short, schema_any_of};
use super::units::TimeSpan;

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Users {
    /// postgres://, mysql:// or sqlite:PATH. It is only ever read.
    pub database: Located<Secret>,
    /// Default: auth_user.
    #[serde(default = "default_table")]
    pub table: String,
    #[serde(default)]
    pub columns: Columns,
    /// A change in the database takes effect within this time. Default: 5s.
    pub refresh: Option<Located<TimeSpan>>,
    /// How long known users keep their last state while the database is down. Default: 10min.
    pub max_stale: Option<Located<TimeSpan>>,
    /// Columns, `groups` and `permissions`, which override the token's claims.
    /// Default: email, is_staff, is_superuser, groups and permissions, where they exist.
    pub claims: Option<List<Located<String>>>,
    /// The columns that a login name is looked for in. Default: username.
    pub login_by: Option<Located<List<String>>>,
    /// Honour the blacklist tables of the preset's library. Default: false.
    pub blacklist: Option<Located<bool>>,
    /// Accept opaque keys: `true` for those of Django REST framework, or where to find them.
    #[serde(default)]
    pub api_tokens: ApiTokens,
    /// Accept HTTP Basic.
    #[serde(default)]
    pub basic: bool,
    #[serde(default)]
    pub wrong_passwords: WrongPasswords,
    /// The column that holds each user's own signing secret.
    pub secret_column: Option<Located<String>>,
    /// Refuse tokens from before a change of password, by their `hash_password` claim.
    #[serde(default)]
    pub revoke_on_password_change: bool,
}

fn default_table() -> String {
    "auth_user".to_owned()
}

/// What the table calls each column; null for one that it lacks.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct Columns {
    pub id: String,
    #[serde(deserialize_with = "name_or_null")]
    pub username: Option<String>,
    #[serde(deserialize_with = "name_or_null")]
    pub password: Option<String>,
    #[serde(deserialize_with = "name_or_null")]
    pub is_active: Option<String>,
}

impl Default for Columns {
    fn default() -> Self {
        let named = |name: &str| Some(name.to_owned());
        Self {
            id: "id".to_owned(),
            username: named("username"),
            password: named("password"),
            is_active: named("is_active"),
        }
    }
}

fn name_or_null<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename = "$shape")]
    enum Written {
        Null(serde::de::IgnoredAny),
        Name(String),
    }
    Ok(match Written::deserialize(deserializer)? {
        Written::Null(_) => None,
        Written::Name(name) => Some(name),
    })
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(from = "Short<bool, ApiTokenTable>")]
pub struct ApiTokens(pub Option<ApiTokenTable>);

schema_any_of!(ApiTokens: bool, ApiTokenTable);

impl From<Short<bool, ApiTokenTable>> for ApiTokens {
    fn from(written: Short<bool, ApiTokenTable>) -> Self {
        Self(match written {
            Short::Brief(accepted) => accepted.then(ApiTokenTable::default),
            Short::Full(table) => Some(table),
        })
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct ApiTokenTable {
    pub table: String,
    pub key_column: String,
    /// The column that says whose key it is.
    pub user_column: String,
    /// The column of the user table that `user_column` holds. Default: what its foreign key points at.
    pub references: Option<String>,
    /// The word before the key in the Authorization header.
    pub scheme: String,
    /// A query parameter that may carry the key.
    pub query: Option<String>,
}

impl Default for ApiTokenTable {
    fn default() -> Self {
        Self {
            table: "authtoken_token".to_owned(),
            key_column: "key".to_owned(),
            user_column: "user_id".to_owned(),
            references: None,
            scheme: "Token".to_owned(),
            query: None,
        }
    }
}
