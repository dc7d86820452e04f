//! Django's groups and permissions.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::column::Column;
use super::database::{Database, DatabaseError};
use super::join::UserKeys;
use super::table::Table;
use crate::users::settings::Field;

const GROUPS: &str = "groups";
const PERMISSIONS: &str = "permissions";

/// The fields that come from other tables than the user's, all read with one query.
#[derive(Default)]
pub struct Memberships {
    pub fields: Vec<Field>,
    sources: Vec<MembershipSource>,
}

/// One way in which a user has a group or a permission.
struct MembershipSource {
    field: &'static str,
    /// Two columns, which are joined by a dot.
    name: [&'static str; 2],
    /// The user table is called `u` here, and the many-to-many table `m`.
    from: String,
}

/// Names by user id and field.
#[derive(Default)]
pub struct MembershipNames(HashMap<(String, String), BTreeSet<String>>);

impl Memberships {
    pub fn provides(field: &Field) -> bool {
        [GROUPS, PERMISSIONS].contains(&field.name.as_str())
    }

    /// Adds `field`, if the tables that Django makes beside `users` exist.
    pub async fn add(&mut self, database: &Database, field: &Field, users: &UserKeys<'_>) -> Result<(), DatabaseError> {
        let Some(groups) = join(database, users, "groups", "group_id", field).await? else { return Ok(()) };
        if field.name == GROUPS {
            let from = format!("{groups} JOIN auth_group g ON g.id = m.group_id");
            self.sources.push(MembershipSource { field: GROUPS, name: ["g.name", "NULL"], from });
        } else {
            let Some(own) = join(database, users, "user_permissions", "permission_id", field).await? else {
                return Ok(());
            };
            let of_groups = format!("{groups} JOIN auth_group_permissions g ON g.group_id = m.group_id");
            self.add_permissions(&own, "p.id = m.permission_id");
            self.add_permissions(&of_groups, "p.id = g.permission_id");
            // As in Django, a superuser holds every permission.
            if let Some(is_superuser) = users.table.find_column("is_superuser") {
                let holds = format!("{} IN ('1', 'true')", is_superuser.text_of("u"));
                self.add_permissions(&format!("{} u", users.table.sql), &holds);
            }
        }
        self.fields.push(field.clone());
        Ok(())
    }

    fn add_permissions(&mut self, tables: &str, holds: &str) {
        let from = format!(
            "{tables} JOIN auth_permission p ON {holds} JOIN django_content_type c ON c.id = p.content_type_id"
        );
        self.sources.push(MembershipSource { field: PERMISSIONS, name: ["c.app_label", "p.codename"], from });
    }

    /// `ids` are values of the user table's column `id`.
    pub async fn read(&self, database: &Database, id: &Column, ids: &[&str]) -> Result<MembershipNames, DatabaseError> {
        let mut held = MembershipNames::default();
        if self.sources.is_empty() {
            return Ok(held);
        }
        let mut parameters = Vec::new();
        let select = |MembershipSource { field, name, from }: &MembershipSource| {
            let [head, tail] = name.map(|part| database.dialect().text(part));
            let wanted = id.is_among("u", ids, &mut parameters);
            format!("SELECT {}, '{field}', {head}, {tail} FROM {from} WHERE {wanted}", id.text_of("u"))
        };
        let sql = self.sources.iter().map(select).collect::<Vec<_>>().join(" UNION ALL ");
        for row in database.select(&sql, &parameters).await? {
            if let Ok([Some(user), Some(field), Some(head), tail]) = <[_; 4]>::try_from(row)
                && let Some(user) = id.canonical(&user)
            {
                let name = tail.map_or(head.clone(), |tail| format!("{head}.{tail}"));
                held.0.entry((user, field)).or_default().insert(name);
            }
        }
        Ok(held)
    }
}

impl MembershipNames {
    /// Sorted, so that the same rows in another order are no change.
    pub fn list(&self, id: &str, field: &Field) -> Value {
        self.0.get(&(id.to_owned(), field.name.clone())).into_iter().flatten().map(String::as_str).collect()
    }
}

/// The user table, joined with its many-to-many table for `relation`. None where that is optional and missing.
async fn join(
    database: &Database,
    users: &UserKeys<'_>,
    relation: &str,
    far: &str,
    field: &Field,
) -> Result<Option<String>, DatabaseError> {
    let name = format!("{}_{relation}", users.table.name);
    let table = match Table::find(database, &name).await? {
        Some(table) => table,
        None if field.must_exist => Table::require(database, &name, "claims").await?,
        None => return Ok(None),
    };
    table.column(far, "claims")?;
    // Django names the user's column after the model.
    let user = table.columns.iter().find(|column| column.name.ends_with("_id") && column.name != far).cloned();
    let user = user.map_or_else(|| table.column("user_id", "claims"), Ok)?;
    let key = users.in_django_table(database, &table, &user).await?;
    Ok(Some(format!("{} u JOIN {} m ON {} = {}", users.table.sql, table.sql, user.of("m"), key.of("u"))))
}
