//! The settings, matched against the tables that are really there.

use super::blacklist::BlacklistQuery;
use super::column::{Column, ColumnKind};
use super::database::{Database, DatabaseError};
use super::memberships::Memberships;
use super::table::Table;
use crate::users::By;
use crate::users::settings::{Field, Settings};

/// No id, name or key is longer, so a longer one costs neither a query nor memory.
const MAX_VALUE: usize = 1024;

pub struct Schema {
    pub(super) table: String,
    pub(super) id: Column,
    pub(super) username: Option<Column>,
    pub(super) password: Option<Column>,
    pub(super) is_active: Option<Column>,
    pub(super) secret: Option<Column>,
    pub(super) login_by: Vec<Column>,
    pub(super) fields: Vec<(Field, Column)>,
    pub(super) memberships: Memberships,
    pub(super) api_keys: Option<ApiKeys>,
    pub blacklist: Option<BlacklistQuery>,
}

pub struct ApiKeys {
    pub table: String,
    pub key: Column,
    pub user: Column,
    pub created: Option<Column>,
}

impl Schema {
    pub async fn discover(database: &Database, settings: &Settings) -> Result<Self, DatabaseError> {
        let users = Table::require(database, &settings.table, "table").await?;
        let column = |name: &Option<String>, setting| name.as_ref().map(|name| users.column(name, setting)).transpose();
        let id = users.column(&settings.columns.id, "columns.id")?;
        let (mut fields, mut memberships) = (Vec::new(), Memberships::default());
        for field in &settings.fields {
            match users.find_column(&field.column) {
                Some(column) => fields.push((field.clone(), column)),
                None if Memberships::provides(field) => {
                    memberships.add(database, field, &users, &id).await?;
                }
                None if field.must_exist => {
                    users.column(&field.column, if field.is_claim { "claims" } else { "table and endpoints" })?;
                }
                None => {}
            }
        }
        let schema = Self {
            id,
            username: column(&settings.columns.username, "columns.username")?,
            password: column(&settings.columns.password, "columns.password")?,
            is_active: column(&settings.columns.is_active, "columns.is_active")?,
            secret: column(&settings.secret_column, "secret_column")?,
            login_by: settings.login_by.iter().map(|name| users.column(name, "login_by")).collect::<Result<_, _>>()?,
            fields,
            memberships,
            api_keys: ApiKeys::discover(database, settings).await?,
            blacklist: BlacklistQuery::discover(database, settings).await?,
            table: users.sql,
        };
        // A missing grant shows only when a query is tried.
        schema.read(database, By::Login, &[]).await?;
        if schema.api_keys.is_some() {
            schema.read(database, By::ApiKey, &[]).await?;
        }
        Ok(schema)
    }

    /// The spelling under which a look-up is remembered. None if it cannot find anybody.
    pub fn canonical(&self, by: By, value: &str) -> Option<Box<str>> {
        let canonical = match self.searched(by) {
            _ if value.len() > MAX_VALUE => None,
            [column] => column.canonical(value),
            columns => columns.iter().any(|column| column.canonical(value).is_some()).then(|| value.to_owned()),
        };
        canonical.map(String::into_boxed_str)
    }

    pub fn has_integer_ids(&self) -> bool {
        self.id.kind == ColumnKind::Integer
    }

    pub(super) fn searched(&self, by: By) -> &[Column] {
        match by {
            By::Id => std::slice::from_ref(&self.id),
            By::Username => self.username.as_slice(),
            By::Login => &self.login_by,
            By::ApiKey => self.api_keys.as_ref().map_or(&[], |keys| std::slice::from_ref(&keys.key)),
        }
    }
}

impl ApiKeys {
    async fn discover(database: &Database, settings: &Settings) -> Result<Option<Self>, DatabaseError> {
        let Some(names) = &settings.api_tokens else { return Ok(None) };
        let table = Table::require(database, &names.table, "api_tokens").await?;
        let key = table.column(&names.key_column, "api_tokens.key_column")?;
        let user = table.column(&names.user_column, "api_tokens.user_column")?;
        Ok(Some(Self { created: table.find_column("created"), table: table.sql, key, user }))
    }
}
