//! The query for a batch of users.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::Value;

use super::column::{Column, is_true};
use super::database::{Database, DatabaseError, Row};
use super::memberships::MembershipNames;
use super::schema::Schema;
use crate::identity::Claims;
use crate::users::settings::Field;
use crate::users::{By, User};

impl Schema {
    /// For each of `values`, the one user that it fits.
    pub async fn read(
        &self,
        database: &Database,
        by: By,
        values: &[&str],
    ) -> Result<Vec<Option<Arc<User>>>, DatabaseError> {
        let searched = self.searched(by);
        let (sql, parameters) = self.statement(by, values);
        let (mut found_by, mut users) = (Vec::new(), Vec::new());
        for mut row in database.select(&sql, &parameters).await? {
            if let Some(user) = self.user(row.split_off(searched.len())) {
                found_by.push(row);
                users.push(user);
            }
        }
        let fits = only_fits(by, searched, values, &found_by, &users);
        // A login makes the same queries whether or not its name exists, so that its time tells nothing.
        let ids: Vec<&str> = fits.iter().flatten().map(|user| &*user.id).collect();
        let held = if by == By::Login || !ids.is_empty() {
            self.memberships.read(database, &self.id, &ids).await?
        } else {
            MembershipNames::default()
        };
        let complete = |user: &User| {
            let mut user = user.clone();
            for field in &self.memberships.fields {
                let names = held.list(&user.id, field);
                set(&mut user, field, names);
            }
            Arc::new(user)
        };
        Ok(fits.into_iter().map(|fit| fit.map(complete)).collect())
    }

    /// The hashes of the users with the highest ids, who are likely to have the costliest.
    pub async fn some_passwords(&self, database: &Database) -> Result<Vec<String>, DatabaseError> {
        let Some(password) = &self.password else { return Ok(Vec::new()) };
        let (password, id) = (password.text_of("u"), self.id.of("u"));
        let sql = format!("SELECT {password} FROM {} u ORDER BY {id} DESC LIMIT 20", self.table);
        Ok(database.select(&sql, &[]).await?.into_iter().flatten().flatten().collect())
    }

    /// Selects the searched columns, and then those that [`Self::user`] reads.
    fn statement(&self, by: By, values: &[&str]) -> (String, Vec<String>) {
        let (alias, join) = match self.api_keys.as_ref().filter(|_| by == By::ApiKey) {
            Some(keys) => {
                ("k", format!(" JOIN {} k ON {} = {}", keys.table, keys.user.of("k"), keys.references.of("u")))
            }
            None => ("u", String::new()),
        };
        let searched = self.searched(by);
        let optional =
            [&self.primary_key, &self.username, &self.password, &self.secret, &self.is_active].into_iter().flatten();
        let fields = self.fields.iter().map(|(_, column)| column);
        let own = [&self.id].into_iter().chain(optional).chain(&self.login_by).chain(fields);
        let created = self.api_keys.as_ref().filter(|_| by == By::ApiKey).and_then(|keys| keys.created.as_ref());
        let selected: Vec<String> = searched
            .iter()
            .map(|column| column.text_of(alias))
            .chain(own.map(|column| column.text_of("u")))
            .chain(created.map(|column| column.text_of("k")))
            .collect();

        let mut parameters = Vec::new();
        let wanted: Vec<String> =
            searched.iter().map(|column| column.is_among(alias, values, &mut parameters)).collect();
        let wanted = if wanted.is_empty() { "1 = 0".to_owned() } else { wanted.join(" OR ") };
        (format!("SELECT {} FROM {} u{join} WHERE {wanted}", selected.join(", "), self.table), parameters)
    }

    fn user(&self, row: Row) -> Option<User> {
        let mut cells = row.into_iter();
        let mut next = || cells.next().flatten();
        let id = self.id.canonical(&next()?)?.into();
        let primary_key = self.primary_key.as_ref().map(|column| column.value(next().as_deref()));
        let mut optional = |column: &Option<Column>| column.as_ref().and_then(|_| next());
        let canonical = |column: &Option<Column>, text: Option<String>| column.as_ref()?.canonical(&text?);
        let mut user = User {
            id,
            primary_key,
            username: canonical(&self.username, optional(&self.username)).map(Box::from),
            // As stored, even if empty: simplejwt stamps tokens with a digest of it.
            password: optional(&self.password),
            secret: canonical(&self.secret, optional(&self.secret)),
            is_active: self.is_active.is_none() || optional(&self.is_active).is_some_and(|text| is_true(&text)),
            is_superuser: false,
            key_created: None,
            login_names: self.login_by.iter().map(|_| next()).collect(),
            claims: Claims::new(),
            other_fields: Claims::new(),
        };
        for (field, column) in &self.fields {
            let text = next();
            user.is_superuser |= field.name == "is_superuser" && text.as_deref().is_some_and(is_true);
            set(&mut user, field, column.value(text.as_deref()));
        }
        user.key_created = next().as_deref().and_then(unix_time);
        Some(user)
    }
}

/// Matches rows to the values that found them. `found_by` holds each user's searched columns.
fn only_fits<'a>(
    by: By,
    searched: &[Column],
    values: &[&str],
    found_by: &[Row],
    users: &'a [User],
) -> Vec<Option<&'a User>> {
    // The database may be laxer than this, as MySQL is about letter case even in a key.
    let spelling = if by == By::Login { Column::folded } else { Column::canonical };
    let mut index: HashMap<(usize, String), Vec<&User>> = HashMap::new();
    for (cells, user) in found_by.iter().zip(users) {
        for (position, (column, cell)) in searched.iter().zip(cells).enumerate() {
            if let Some(held) = cell.as_deref().and_then(|cell| spelling(column, cell)) {
                index.entry((position, held)).or_default().push(user);
            }
        }
    }
    let only_fit = |value: &&str| {
        let in_column = |(position, column)| index.get(&(position, spelling(column, value)?));
        let mut fits = searched.iter().enumerate().filter_map(in_column).flatten();
        let first = *fits.next()?;
        fits.all(|other| other.id == first.id).then_some(first)
    };
    values.iter().map(only_fit).collect()
}

/// A time with no offset is in UTC, as Django stores it.
fn unix_time(text: &str) -> Option<i64> {
    let time = text.parse().or_else(|_| TimeZone::UTC.to_timestamp(text.parse()?));
    time.ok().map(Timestamp::as_second)
}

fn set(user: &mut User, field: &Field, value: Value) {
    let fields = if field.is_claim { &mut user.claims } else { &mut user.other_fields };
    fields.insert(field.name.clone(), value);
}
