//! The settings, matched against the tables that are really there.

use super::blacklist::BlacklistQuery;
use super::column::{Column, ColumnKind};
use super::database::{Database, DatabaseError};
use super::join::UserKeys;
use super::memberships::Memberships;
use super::table::Table;
use crate::config::users::ApiTokenTable;
use crate::users::By;
use crate::users::settings::{Field, Settings};

/// No id, name or key is longer, so a longer one costs neither a query nor memory.
const MAX_VALUE: usize = 1024;

pub struct Schema {
    pub(super) table: Table,
    pub(super) id: Column,
    /// Where it is wanted, and is not the id.
    pub(super) primary_key: Option<Column>,
    pub(super) username: Option<Column>,
    pub(super) password: Option<Column>,
    pub(super) is_active: Option<Column>,
    pub(super) is_superuser: Option<Column>,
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
    /// The column of the user table that `user` holds.
    pub references: Column,
    pub created: Option<Column>,
}

/// What a user id looks like.
#[derive(Clone, Copy, PartialEq)]
pub enum IdType {
    Integer,
    Uuid,
    /// It has one spelling, and any name could be one.
    Text,
}

impl Schema {
    pub async fn discover(database: &Database, settings: &Settings) -> Result<Self, DatabaseError> {
        let users = Table::require(database, &settings.table, "table").await?;
        let column = |name: &Option<String>, setting| name.as_ref().map(|name| users.column(name, setting)).transpose();
        let id = users.column(&settings.columns.id, "columns.id")?;
        let keys = UserKeys::discover(database, &users, &id).await?;
        let (mut fields, mut memberships) = (Vec::new(), Memberships::default());
        for field in &settings.fields {
            match users.find_column(&field.column) {
                Some(column) if field.is_used => fields.push((field.clone(), column)),
                Some(_) => {}
                None if !field.is_used && !field.must_exist => {}
                None if Memberships::provides(field) => {
                    memberships.add(database, field, &keys).await?;
                }
                None if field.must_exist => {
                    users.column(&field.column, if field.is_claim { "claims" } else { "table and endpoints" })?;
                }
                None => {}
            }
        }
        let api_keys = ApiKeys::discover(database, settings, &keys).await?;
        let schema = Self {
            primary_key: keys.primary.filter(|key| settings.reads_primary_key && key.name != id.name),
            id,
            username: column(&settings.columns.username, "columns.username")?,
            password: column(&settings.columns.password, "columns.password")?,
            is_active: column(&settings.columns.is_active, "columns.is_active")?,
            is_superuser: users.find_column("is_superuser"),
            secret: column(&settings.secret_column, "secret_column")?,
            login_by: settings.login_by.iter().map(|name| users.column(name, "login_by")).collect::<Result<_, _>>()?,
            fields,
            memberships,
            api_keys,
            blacklist: BlacklistQuery::discover(database, settings, &users).await?,
            table: users,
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

    /// Whether there is such a table beside the users.
    pub async fn has_table(&self, database: &Database, name: &str) -> Result<bool, DatabaseError> {
        Ok(self.table.find_beside(database, name).await?.is_some())
    }

    pub fn id_type(&self) -> IdType {
        match self.id.kind {
            ColumnKind::Integer => IdType::Integer,
            ColumnKind::Uuid | ColumnKind::HexUuid => IdType::Uuid,
            _ => IdType::Text,
        }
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
    async fn discover(
        database: &Database,
        settings: &Settings,
        users: &UserKeys<'_>,
    ) -> Result<Option<Self>, DatabaseError> {
        let Some(names) = &settings.api_tokens else { return Ok(None) };
        let table = users.table.require_beside(database, &names.table, "api_tokens").await?;
        let key = table.column(&names.key_column, "api_tokens.key_column")?;
        let user = table.column(&names.user_column, "api_tokens.user_column")?;
        let references = match &names.references {
            Some(name) => users.table.column(name, "api_tokens.references")?,
            None if table.bare_name() == ApiTokenTable::default().table => {
                users.in_django_table(database, &table, &user).await?
            }
            None => users.declared(database, &table, &user).await?.unwrap_or_else(|| undeclared(users, &table, &user)),
        };
        Ok(Some(Self { created: table.find_column("created"), table: table.sql, key, user, references }))
    }
}

/// Without a foreign key, `column` holds the id, unless only the primary key has its type.
fn undeclared(users: &UserKeys, table: &Table, column: &Column) -> Column {
    match users.primary.as_ref().filter(|key| key.name != users.id.name && key.kind == column.kind) {
        Some(key) if users.id.kind != column.kind => return key.clone(),
        Some(key) => tracing::warn!(
            "`{}.{}` has no foreign key, and is taken to hold `{}`, not the primary key `{}`; if that is wrong, API \
             keys log in as other users; say which it holds with `users.api_tokens.references`",
            table.name,
            column.name,
            users.id.name,
            key.name
        ),
        None => {}
    }
    users.id.clone()
}
