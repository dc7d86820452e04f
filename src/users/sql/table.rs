//! A table, as the database's catalogue describes it.

use super::column::Column;
use super::database::{Database, DatabaseError, Dialect, Row};
use crate::config::did_you_mean;

pub struct Table {
    pub name: String,
    /// The schema in which it was found.
    schema: String,
    bare_name: String,
    /// The name, quoted for a statement.
    pub sql: String,
    pub columns: Vec<Column>,
    /// The parameters that name it in a query of the catalogue.
    pub(super) catalogue_name: Vec<String>,
}

impl Table {
    /// `name` may start with a schema and a dot. `setting` is the key that asks for the table, for the error.
    pub async fn require(database: &Database, name: &str, setting: &str) -> Result<Self, DatabaseError> {
        Self::find(database, "", name).await?.ok_or_else(|| missing(name, setting, ""))
    }

    /// Another table, from this one's schema unless `name` has its own.
    pub async fn find_beside(&self, database: &Database, name: &str) -> Result<Option<Self>, DatabaseError> {
        Self::find(database, &self.schema, name).await
    }

    pub async fn require_beside(&self, database: &Database, name: &str, setting: &str) -> Result<Self, DatabaseError> {
        let is_placed = self.schema.is_empty() || name.contains('.');
        let place = if is_placed { String::new() } else { format!(" in the schema `{}`", self.schema) };
        self.find_beside(database, name).await?.ok_or_else(|| missing(name, setting, &place))
    }

    /// With no schema at all, the connection's default decides.
    async fn find(database: &Database, schema: &str, name: &str) -> Result<Option<Self>, DatabaseError> {
        let dialect = database.dialect();
        let (schema, table) = name.split_once('.').unwrap_or((schema, name));
        let quoted = |schema: &str| match schema {
            "" => dialect.quote(table),
            _ => format!("{}.{}", dialect.quote(schema), dialect.quote(table)),
        };
        let catalogue_name = |schema: &str| match dialect {
            Dialect::Postgres => vec![quoted(schema)],
            Dialect::MySql => vec![table.to_owned(), schema.to_owned()],
            Dialect::Sqlite => vec![table.to_owned()],
        };
        let query = match dialect {
            // A domain over `citext` or `character` is compared as that type is.
            Dialect::Postgres => {
                "SELECT n.nspname::text, a.attname::text, COALESCE(( \
                     WITH RECURSIVE base (id) AS ( \
                         SELECT a.atttypid UNION SELECT t.typbasetype FROM pg_type t JOIN base ON t.oid = base.id) \
                     SELECT format_type(id, NULL) FROM base WHERE format_type(id, NULL) IN ('citext', 'character') \
                 ), format_type(a.atttypid, NULL)) FROM pg_attribute a \
                 JOIN pg_class c ON c.oid = a.attrelid JOIN pg_namespace n ON n.oid = c.relnamespace \
                 WHERE a.attrelid = to_regclass($1) AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum"
            }
            Dialect::MySql => {
                "SELECT table_schema, column_name, column_type, character_set_name, collation_name \
                 FROM information_schema.columns \
                 WHERE table_name = ? AND table_schema = COALESCE(NULLIF(?, ''), DATABASE()) ORDER BY ordinal_position"
            }
            Dialect::Sqlite => "SELECT '', name, type FROM pragma_table_xinfo(?)",
        };
        let rows = database.select(query, &catalogue_name(schema)).await?;
        let Some(schema) = rows.first().and_then(|row| row.first()?.clone()) else { return Ok(None) };
        let column = |row: Row| {
            let mut cells = row.into_iter().skip(1);
            let mut next = || cells.next().flatten();
            Some(Column::new(dialect, next()?, &next()?, next().zip(next())))
        };
        Ok(Some(Self {
            name: name.to_owned(),
            bare_name: table.to_owned(),
            sql: quoted(&schema),
            columns: rows.into_iter().filter_map(column).collect(),
            catalogue_name: catalogue_name(&schema),
            schema,
        }))
    }

    /// The name without a schema.
    pub fn bare_name(&self) -> &str {
        &self.bare_name
    }

    pub fn column(&self, name: &str, setting: &str) -> Result<Column, DatabaseError> {
        self.find_column(name).ok_or_else(|| {
            let hint = did_you_mean(name, self.columns.iter().map(|column| column.name.as_str()));
            DatabaseError::Mismatch(format!(
                "the table `{}` has no column `{name}` (see users.{setting}){hint}",
                self.name
            ))
        })
    }

    pub fn find_column(&self, name: &str) -> Option<Column> {
        self.columns.iter().find(|column| column.name == name).cloned()
    }
}

fn missing(name: &str, setting: &str, place: &str) -> DatabaseError {
    DatabaseError::Mismatch(format!("the user database has no table `{name}` (see users.{setting}){place}"))
}
