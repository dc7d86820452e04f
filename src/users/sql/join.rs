//! Which column of the user table another table's user column holds. It need not be the one that serves as the id.

use super::column::Column;
use super::database::{Database, DatabaseError, Dialect};
use super::table::Table;

const DJANGO_USERS: &str = "auth_user";
const SAMPLE: usize = 200;

/// A column, and the table and column that it points at. Tables are named without their schema.
struct ForeignKey {
    column: String,
    table: String,
    target: String,
}

/// The user table's keys.
pub struct UserKeys<'a> {
    pub table: &'a Table,
    pub id: &'a Column,
    /// None in a view, and where the key has several columns.
    pub primary: Option<Column>,
    foreign: Vec<ForeignKey>,
}

impl<'a> UserKeys<'a> {
    pub async fn discover(database: &Database, table: &'a Table, id: &'a Column) -> Result<Self, DatabaseError> {
        let primary = primary_key(database, table).await?.and_then(|name| table.find_column(&name));
        Ok(Self { table, id, primary, foreign: foreign_keys(database, table).await? })
    }

    /// What `column` of `other` holds, by its foreign key. None without one.
    pub async fn declared(
        &self,
        database: &Database,
        other: &Table,
        column: &Column,
    ) -> Result<Option<Column>, DatabaseError> {
        let keys = foreign_keys(database, other).await?;
        let Some(key) = keys.iter().find(|key| key.column == column.name) else { return Ok(None) };
        if key.table.eq_ignore_ascii_case(self.table.bare_name()) {
            return Ok(self.table.find_column(&key.target));
        }
        // Both tables point at a third: the users are a profile table, a child model or a view of it.
        let to_the_same = |own: &&ForeignKey| (&own.table, &own.target) == (&key.table, &key.target);
        let shared: Vec<_> = self.foreign.iter().filter(to_the_same).map(|own| own.column.as_str()).collect();
        let mut identifying = std::iter::once(self.id).chain(&self.primary);
        let linked = identifying.find(|own| shared.contains(&own.name.as_str())).cloned();
        let of_view = || self.table.find_column(&key.target).filter(|_| self.primary.is_none());
        match linked {
            Some(linked) => Ok(Some(linked)),
            None => self
                .assume(database, of_view().unwrap_or_else(|| self.id.clone()), &key.table, &key.target)
                .await
                .map(Some),
        }
    }

    /// The same for a table that Django makes, which holds the primary key even where no constraint says so.
    pub async fn in_django_table(
        &self,
        database: &Database,
        other: &Table,
        column: &Column,
    ) -> Result<Column, DatabaseError> {
        let declared = self.declared(database, other, column).await?;
        let is_profile = self.foreign.iter().any(|own| own.column == self.id.name);
        let assumed = || self.primary.clone().or_else(|| self.table.find_column("id")).filter(|_| !is_profile);
        match declared {
            Some(declared) => Ok(declared),
            None => self.assume(database, assumed().unwrap_or_else(|| self.id.clone()), DJANGO_USERS, "id").await,
        }
    }

    /// Takes `own` for the column `target` of another table of users, which no constraint proves. A wrong guess would
    /// give keys and groups to other users, so where both tables have names, some rows are compared.
    async fn assume(
        &self,
        database: &Database,
        own: Column,
        table: &str,
        target: &str,
    ) -> Result<Column, DatabaseError> {
        if table.eq_ignore_ascii_case(self.table.bare_name()) {
            return Ok(own);
        }
        let other = self.table.find_beside(database, table).await?;
        let columns =
            |table: &Table| Some((table.sql.clone(), table.find_column(target)?, table.find_column("username")?));
        let mut has_other_names = None;
        if let Some(((other, key, name), own_name)) =
            other.as_ref().and_then(columns).zip(self.table.find_column("username"))
        {
            let sql = format!(
                "SELECT {}, {} FROM {} u JOIN {other} t ON {} = {} LIMIT {SAMPLE}",
                own_name.text_of("u"),
                name.text_of("t"),
                self.table.sql,
                key.of("t"),
                own.of("u")
            );
            // The account need not be allowed to read that table.
            let rows = database.select(&sql, &[]).await.ok().filter(|rows| !rows.is_empty());
            let folded = |cell: Option<&Option<String>>| cell?.as_deref().map(str::to_lowercase);
            has_other_names = rows.map(|rows| rows.iter().any(|row| folded(row.first()) != folded(row.get(1))));
        }
        let (users, name) = (&self.table.name, &own.name);
        let remedy = "say which column is with `users.api_tokens.references`, or give it a foreign key";
        match has_other_names {
            Some(true) => {
                return Err(DatabaseError::Mismatch(format!(
                    "`{users}.{name}` is not `{table}.{target}`: their users differ; {remedy}"
                )));
            }
            None if other.is_some() || self.primary.is_none() => {
                tracing::warn!(
                    "`{users}.{name}` is taken for `{table}.{target}`; if it is not, keys and groups go to other users; {remedy}"
                );
            }
            Some(false) | None => {}
        }
        Ok(own)
    }
}

async fn primary_key(database: &Database, table: &Table) -> Result<Option<String>, DatabaseError> {
    let query = match database.dialect() {
        Dialect::Postgres => {
            "SELECT a.attname::text FROM pg_constraint k \
             JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = ANY (k.conkey) \
             WHERE k.conrelid = to_regclass($1) AND k.contype = 'p'"
        }
        Dialect::MySql => {
            "SELECT column_name FROM information_schema.columns \
             WHERE table_name = ? AND table_schema = COALESCE(NULLIF(?, ''), DATABASE()) AND column_key = 'PRI'"
        }
        Dialect::Sqlite => "SELECT name FROM pragma_table_xinfo(?) WHERE pk > 0",
    };
    let rows = database.select(query, &table.catalogue_name).await?;
    Ok(<[_; 1]>::try_from(rows).ok().and_then(|[row]| row.into_iter().next().flatten()))
}

async fn foreign_keys(database: &Database, table: &Table) -> Result<Vec<ForeignKey>, DatabaseError> {
    let query = match database.dialect() {
        Dialect::Postgres => {
            "SELECT a.attname::text, t.relname::text, b.attname::text FROM pg_constraint k \
             JOIN pg_class t ON t.oid = k.confrelid \
             JOIN LATERAL unnest(k.conkey, k.confkey) AS pair (own, far) ON true \
             JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = pair.own \
             JOIN pg_attribute b ON b.attrelid = k.confrelid AND b.attnum = pair.far \
             WHERE k.conrelid = to_regclass($1) AND k.contype = 'f'"
        }
        Dialect::MySql => {
            "SELECT column_name, referenced_table_name, referenced_column_name FROM information_schema.key_column_usage \
             WHERE table_name = ? AND table_schema = COALESCE(NULLIF(?, ''), DATABASE()) \
             AND referenced_table_name IS NOT NULL"
        }
        // A key that names no column points at the primary key.
        Dialect::Sqlite => {
            "SELECT k.\"from\", k.\"table\", \
             COALESCE(k.\"to\", (SELECT name FROM pragma_table_xinfo(k.\"table\") WHERE pk = k.seq + 1)) \
             FROM pragma_foreign_key_list(?) k"
        }
    };
    let key = |row| match <[_; 3]>::try_from(row) {
        Ok([Some(column), Some(table), Some(target)]) => Some(ForeignKey { column, table, target }),
        _ => None,
    };
    Ok(database.select(query, &table.catalogue_name).await?.into_iter().filter_map(key).collect())
}
