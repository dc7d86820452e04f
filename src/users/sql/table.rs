//! A table, as the database's catalogue describes it.

use super::column::Column;
use super::database::{Database, DatabaseError, Dialect, Row};
use crate::config::did_you_mean;

pub struct Table {
    pub name: String,
    /// The name, quoted for a statement.
    pub sql: String,
    pub columns: Vec<Column>,
    /// The parameters that name it in a query of the catalogue.
    pub(super) catalogue_name: Vec<String>,
}

impl Table {
    /// `setting` is the key that asks for the table, for the error.
    pub async fn require(database: &Database, name: &str, setting: &str) -> Result<Self, DatabaseError> {
        let missing =
            || DatabaseError::Mismatch(format!("the user database has no table `{name}` (see users.{setting})"));
        Self::find(database, name).await?.ok_or_else(missing)
    }

    /// `name` may start with a schema and a dot.
    pub async fn find(database: &Database, name: &str) -> Result<Option<Self>, DatabaseError> {
        let dialect = database.dialect();
        let sql = name.splitn(2, '.').map(|part| dialect.quote(part)).collect::<Vec<_>>().join(".");
        let (schema, table) = name.split_once('.').unwrap_or(("", name));
        let (query, parameters) = match dialect {
            Dialect::Postgres => (
                "SELECT attname::text, format_type(atttypid, NULL) FROM pg_attribute \
                 WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
                vec![sql.clone()],
            ),
            Dialect::MySql => (
                "SELECT column_name, column_type, character_set_name, collation_name FROM information_schema.columns \
                 WHERE table_name = ? AND table_schema = COALESCE(NULLIF(?, ''), DATABASE()) ORDER BY ordinal_position",
                vec![table.to_owned(), schema.to_owned()],
            ),
            Dialect::Sqlite => ("SELECT name, type FROM pragma_table_xinfo(?)", vec![table.to_owned()]),
        };
        let column = |row: Row| {
            let mut cells = row.into_iter();
            let mut next = || cells.next().flatten();
            Some(Column::new(dialect, next()?, &next()?, next().zip(next())))
        };
        let columns: Vec<Column> = database.select(query, &parameters).await?.into_iter().filter_map(column).collect();
        Ok((!columns.is_empty()).then(|| Self { name: name.to_owned(), sql, columns, catalogue_name: parameters }))
    }

    /// The name without a schema.
    pub fn bare_name(&self) -> &str {
        self.name.split_once('.').map_or(&self.name, |(_, name)| name)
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
