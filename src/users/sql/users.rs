//! The query for a batch of users.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::column::{Column, ColumnKind, is_true};
use super::database::{Database, DatabaseError, Row};
use super::memberships::MembershipRows;
use super::schema::Schema;
use crate::users::user::{Fields, IdKind};
use crate::users::{By, User};

/// A user whose fields are still the text of their columns.
struct Draft {
    user: User,
    cells: Row,
}

impl Schema {
    /// For each of `values`, the one user that it fits.
    pub async fn read(
        &self,
        database: &Database,
        by: By,
        values: &[&str],
    ) -> Result<Vec<Option<Arc<User>>>, DatabaseError> {
        let (sql, leading) = self.statement(database, by, values);
        let (mut found_by, mut drafts) = (Vec::new(), Vec::new());
        for mut row in database.select(&sql, &[]).await? {
            if let Some(draft) = self.draft(row.split_off(leading.min(row.len()))) {
                found_by.push(row);
                drafts.push(draft);
            }
        }
        let fits = self.only_fits(by, values, &found_by, &drafts);
        // A login makes the same queries whether or not its name exists, so that its time tells nothing.
        let ids: Vec<&str> = fits.iter().flatten().map(|draft| &*draft.user.id).collect();
        let held = if by == By::Login || !ids.is_empty() {
            let has_superuser = by == By::Login || fits.iter().flatten().any(|draft| draft.user.is_superuser);
            self.memberships.read(database, &self.id, &ids, has_superuser).await?
        } else {
            MembershipRows::default()
        };
        // Most users have the same fields as many others, so those are built once.
        let mut built = HashMap::new();
        let complete = fits.into_iter().map(|fit| {
            let Draft { user, cells } = fit?;
            let holdings = held.of(&user.id);
            let fields = built.entry((cells, holdings, user.is_superuser)).or_insert_with(|| {
                let columns =
                    self.fields.iter().zip(cells).map(|((field, column), cell)| (field, column.value(cell.as_deref())));
                let lists =
                    self.memberships.fields.iter().map(|field| (field, held.list(field, holdings, user.is_superuser)));
                Fields::shared(columns.chain(lists))
            });
            Some(Arc::new(User { fields: Arc::clone(fields), ..user.clone() }))
        });
        Ok(complete.collect())
    }

    /// The hashes of the users with the highest ids, who are likely to have the costliest.
    pub async fn some_passwords(&self, database: &Database) -> Result<Vec<String>, DatabaseError> {
        let Some(password) = &self.password else { return Ok(Vec::new()) };
        let (password, id) = (password.text_of("u"), self.id.of("u"));
        let sql = format!("SELECT {password} FROM {} u ORDER BY {id} DESC LIMIT 20", self.table.sql);
        Ok(database.select(&sql, &[]).await?.into_iter().flatten().flatten().collect())
    }

    /// Selects some columns that tell which values found the row, and then those that [`Self::draft`] reads.
    /// Also returns the number of the former.
    fn statement(&self, database: &Database, by: By, values: &[&str]) -> (String, usize) {
        let keys = self.api_keys.as_ref().filter(|_| by == By::ApiKey);
        let (alias, join) = match keys {
            Some(keys) => {
                ("k", format!(" JOIN {} k ON {} = {}", keys.table, keys.user.of("k"), keys.references.of("u")))
            }
            None => ("u", String::new()),
        };
        let searched = self.searched(by);
        let in_any = |values: &[&str]| {
            let conditions: Vec<_> = searched.iter().map(|column| column.covers(alias, values)).collect();
            if conditions.is_empty() { "1 = 0".to_owned() } else { conditions.join(" OR ") }
        };
        let mut selected: Vec<String> = match by {
            // Only the database knows what its collation takes as equal, so it says for each name whether it fits.
            By::Login => values
                .iter()
                .map(|value| database.dialect().text(&format!("CASE WHEN {} THEN 1 END", in_any(&[value]))))
                .collect(),
            By::Id => Vec::new(),
            _ => searched.iter().map(|column| column.text_of(alias)).collect(),
        };
        let leading = selected.len();
        let optional =
            [&self.primary_key, &self.username, &self.password, &self.secret, &self.is_active, &self.is_superuser];
        let fields = self.fields.iter().map(|(_, column)| column);
        let own = [&self.id].into_iter().chain(optional.into_iter().flatten()).chain(self.other_logins()).chain(fields);
        selected.extend(own.map(|column| column.text_of("u")));
        selected.extend(keys.and_then(|keys| keys.created.as_ref()).map(|column| column.text_of("k")));
        (format!("SELECT {} FROM {} u{join} WHERE {}", selected.join(", "), self.table.sql, in_any(values)), leading)
    }

    fn other_logins(&self) -> impl Iterator<Item = &Column> {
        self.login_by.iter().filter(|column| self.username.as_ref().is_none_or(|own| own.name != column.name))
    }

    fn draft(&self, row: Row) -> Option<Draft> {
        let mut cells = row.into_iter();
        let mut next = || cells.next().flatten();
        let id = self.id.canonical(&next()?)?.into();
        let primary_key = self.primary_key.as_ref().map(|column| column.value(next().as_deref()).into());
        let mut optional = |column: &Option<Column>| column.as_ref().and_then(|_| next());
        let canonical =
            |column: &Option<Column>, text: Option<String>| Some(column.as_ref()?.canonical(&text?)?.into());
        let mut user = User {
            id,
            primary_key,
            username: canonical(&self.username, optional(&self.username)),
            // As stored, even if empty: simplejwt stamps tokens with a digest of it.
            password: optional(&self.password).map(Box::from),
            secret: canonical(&self.secret, optional(&self.secret)),
            is_active: self.is_active.is_none() || optional(&self.is_active).is_some_and(|text| is_true(&text)),
            is_superuser: optional(&self.is_superuser).is_some_and(|text| is_true(&text)),
            key_created: None,
            id_kind: id_kind(&self.id),
            username_kind: self.username.as_ref().map(id_kind),
            other_logins: self.other_logins().map(|_| next().map(Box::from)).collect(),
            fields: Fields::none(),
        };
        let cells = self.fields.iter().map(|_| next()).collect();
        user.key_created = next().as_deref().and_then(unix_time);
        Some(Draft { user, cells })
    }

    /// Matches rows to the values that found them. `found_by` has the leading columns of each row.
    fn only_fits<'a>(&self, by: By, values: &[&str], found_by: &[Row], drafts: &'a [Draft]) -> Vec<Option<&'a Draft>> {
        let mut fits: HashMap<String, Option<&Draft>> = HashMap::new();
        let mut add = |value, draft: &'a Draft| {
            let fit = fits.entry(value).or_insert(Some(draft));
            *fit = fit.filter(|first| first.user.id == draft.user.id);
        };
        // An id, a name in a token and a key must match exactly, though the database may be laxer.
        let exact = |text: &str| self.searched(by).first()?.canonical(text);
        for (cells, draft) in found_by.iter().zip(drafts) {
            match by {
                By::Login => values
                    .iter()
                    .zip(cells)
                    .filter(|(_, fits)| fits.is_some())
                    .for_each(|(value, _)| add((*value).to_owned(), draft)),
                By::Id => add(draft.user.id.to_string(), draft),
                _ => cells.iter().flatten().filter_map(|cell| exact(cell)).for_each(|value| add(value, draft)),
            }
        }
        values.iter().map(|value| fits.get(*value).copied().flatten()).collect()
    }
}

fn id_kind(column: &Column) -> IdKind {
    if matches!(column.kind, ColumnKind::Integer | ColumnKind::Decimal) { IdKind::Number } else { IdKind::Text }
}

/// A time with no offset is in UTC, as Django stores it.
fn unix_time(text: &str) -> Option<i64> {
    let time = text.parse().or_else(|_| TimeZone::UTC.to_timestamp(text.parse()?));
    time.ok().map(Timestamp::as_second)
}
