//! The queries that follow a library's blacklist table.

use super::database::{Database, DatabaseError};
use super::table::Table;
use crate::users::settings::Settings;

const PAGE: usize = 5000;

pub struct BlacklistQuery {
    summary: String,
    /// Lacks its conditions. The blacklist's own table is called `b`.
    rows: String,
}

/// Sums up a set of row ids, so that one small answer tells whether any row came or went.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct RowSummary {
    pub count: u64,
    pub sum: i128,
    pub last: i64,
}

impl BlacklistQuery {
    pub(super) async fn discover(database: &Database, settings: &Settings) -> Result<Option<Self>, DatabaseError> {
        let Some(names) = settings.blacklist else { return Ok(None) };
        let list = Table::require(database, names.table, "blacklist").await?;
        let row_id = list.column("id", "blacklist")?;
        let [count, sum, last] = ["COUNT(*)", "SUM(id)", "MAX(id)"].map(|total| database.dialect().text(total));
        let summary = format!("SELECT {count}, {sum}, {last} FROM {}", list.sql);

        let mut from = format!("{} b", list.sql);
        let (alias, details) = match names.details {
            Some((link, name)) => {
                let details = Table::require(database, name, "blacklist").await?;
                from += &format!(" LEFT JOIN {} d ON d.id = {}", details.sql, list.column(link, "blacklist")?.of("b"));
                ("d", details)
            }
            None => ("b", list),
        };
        let mut selected = vec![row_id.text_of("b")];
        for name in [names.id_column].into_iter().chain(names.token_column) {
            selected.push(details.column(name, "blacklist")?.text_of(alias));
        }
        Ok(Some(Self { summary, rows: format!("SELECT {} FROM {from}", selected.join(", ")) }))
    }

    pub async fn summary(&self, database: &Database) -> Result<RowSummary, DatabaseError> {
        let row = database.select(&self.summary, &[]).await?.pop().unwrap_or_default();
        Ok(RowSummary { count: number(&row, 0), sum: number(&row, 1), last: number(&row, 2) })
    }

    /// Hands over each id and token in the rows after those of `known`, up to the row `last`, and counts them in.
    pub async fn read(
        &self,
        database: &Database,
        mut known: RowSummary,
        last: i64,
        mut each: impl FnMut(&str),
    ) -> Result<RowSummary, DatabaseError> {
        while known.last < last {
            let sql =
                format!("{} WHERE b.id > {} AND b.id <= {last} ORDER BY b.id LIMIT {PAGE}", self.rows, known.last);
            let rows = database.select(&sql, &[]).await?;
            for row in &rows {
                let id: i64 = number(row, 0);
                known = RowSummary { count: known.count + 1, sum: known.sum + i128::from(id), last: id };
                row.iter().skip(1).flatten().for_each(|text| each(text));
            }
            if rows.len() < PAGE {
                break;
            }
        }
        Ok(known)
    }
}

/// The totals of an empty table are null.
fn number<T: std::str::FromStr + Default>(row: &[Option<String>], index: usize) -> T {
    row.get(index).and_then(|cell| cell.as_ref()?.parse().ok()).unwrap_or_default()
}
