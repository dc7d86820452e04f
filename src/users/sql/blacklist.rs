//! The queries that follow a library's blacklist table.

use std::collections::BTreeMap;

use super::database::{Database, DatabaseError, Row};
use super::table::Table;
use crate::users::settings::Settings;

/// A page has the rows whose ids differ only in this many last bits.
const PAGE_BITS: u32 = 11;

pub struct BlacklistQuery {
    summaries: String,
    /// Lacks its conditions. The blacklist's own table is called `b`.
    rows: String,
}

/// Sums up the row ids of a page, so that one small answer tells whether any row came or went.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct RowSummary {
    pub count: u64,
    sum: i128,
    pub last: i64,
}

impl BlacklistQuery {
    pub(super) async fn discover(
        database: &Database,
        settings: &Settings,
        users: &Table,
    ) -> Result<Option<Self>, DatabaseError> {
        let Some(names) = settings.blacklist else { return Ok(None) };
        let list = users.require_beside(database, names.table, "blacklist").await?;
        let row_id = list.column("id", "blacklist")?;
        let [count, sum, last] = ["COUNT(*)", "SUM(id)", "MAX(id)"].map(|total| database.dialect().text(total));
        let summaries = format!("SELECT {count}, {sum}, {last} FROM {} GROUP BY id >> {PAGE_BITS}", list.sql);

        let mut from = format!("{} b", list.sql);
        let (alias, details) = match names.details {
            Some((link, name)) => {
                let details = users.require_beside(database, name, "blacklist").await?;
                from += &format!(" LEFT JOIN {} d ON d.id = {}", details.sql, list.column(link, "blacklist")?.of("b"));
                ("d", details)
            }
            None => ("b", list),
        };
        let mut selected = vec![row_id.text_of("b")];
        for name in [names.id_column].into_iter().chain(names.token_column) {
            selected.push(details.column(name, "blacklist")?.text_of(alias));
        }
        Ok(Some(Self { summaries, rows: format!("SELECT {} FROM {from}", selected.join(", ")) }))
    }

    /// By the number of each page that has rows.
    pub async fn summaries(&self, database: &Database) -> Result<BTreeMap<i64, RowSummary>, DatabaseError> {
        let summary = |row: &Row| RowSummary { count: number(row, 0), sum: number(row, 1), last: number(row, 2) };
        let rows = database.select(&self.summaries, &[]).await?;
        Ok(rows.iter().map(summary).map(|summary| (summary.last >> PAGE_BITS, summary)).collect())
    }

    /// Hands over each id and token in the rows of one page.
    pub async fn read(
        &self,
        database: &Database,
        page: i64,
        mut each: impl FnMut(&str),
    ) -> Result<RowSummary, DatabaseError> {
        let (first, last) = (page << PAGE_BITS, page << PAGE_BITS | ((1 << PAGE_BITS) - 1));
        let sql = format!("{} WHERE b.id BETWEEN {first} AND {last} ORDER BY b.id", self.rows);
        let mut read = RowSummary::default();
        for row in database.select(&sql, &[]).await? {
            let id: i64 = number(&row, 0);
            read = RowSummary { count: read.count + 1, sum: read.sum + i128::from(id), last: id };
            row.iter().skip(1).flatten().for_each(|text| each(text));
        }
        Ok(read)
    }
}

fn number<T: std::str::FromStr + Default>(row: &Row, index: usize) -> T {
    row.get(index).and_then(|cell| cell.as_ref()?.parse().ok()).unwrap_or_default()
}
