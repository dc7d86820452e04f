//! Django's groups and permissions.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::column::Column;
use super::database::{Database, DatabaseError};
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

/// One way in which a user comes by a name. The table with the user's id is called `m`.
struct MembershipSource {
    field: &'static str,
    user: Column,
    /// Two columns, which are joined by a dot.
    name: [&'static str; 2],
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
    pub async fn add(
        &mut self,
        database: &Database,
        field: &Field,
        users: &Table,
        id: &Column,
    ) -> Result<(), DatabaseError> {
        let name = &users.name;
        let groups = link(database, &format!("{name}_groups"), "group_id", field).await?;
        let Some((groups, member)) = groups else { return Ok(()) };
        if field.name == GROUPS {
            let from = format!("{groups} m JOIN auth_group g ON g.id = m.group_id");
            self.sources.push(MembershipSource { field: GROUPS, user: member, name: ["g.name", "NULL"], from });
        } else {
            let own = link(database, &format!("{name}_user_permissions"), "permission_id", field).await?;
            let Some((own, holder)) = own else { return Ok(()) };
            let of_groups = format!("{groups} m JOIN auth_group_permissions g ON g.group_id = m.group_id");
            self.add_permissions(holder, &format!("{own} m"), "p.id = m.permission_id");
            self.add_permissions(member, &of_groups, "p.id = g.permission_id");
            // As in Django, a superuser holds every permission.
            if let Some(is_superuser) = users.find_column("is_superuser") {
                let holds = format!("{} IN ('1', 'true')", is_superuser.text_of("m"));
                self.add_permissions(id.clone(), &format!("{} m", users.sql), &holds);
            }
        }
        self.fields.push(field.clone());
        Ok(())
    }

    fn add_permissions(&mut self, user: Column, tables: &str, holds: &str) {
        let from = format!(
            "{tables} JOIN auth_permission p ON {holds} JOIN django_content_type c ON c.id = p.content_type_id"
        );
        self.sources.push(MembershipSource { field: PERMISSIONS, user, name: ["c.app_label", "p.codename"], from });
    }

    pub async fn read(&self, database: &Database, ids: &[&str]) -> Result<MembershipNames, DatabaseError> {
        let mut held = MembershipNames::default();
        let Some(first) = self.sources.first() else { return Ok(held) };
        let mut parameters = Vec::new();
        let select = |MembershipSource { field, user, name, from }: &MembershipSource| {
            let [head, tail] = name.map(|part| database.dialect().text(part));
            let wanted = user.is_among("m", ids, &mut parameters);
            format!("SELECT {}, '{field}', {head}, {tail} FROM {from} WHERE {wanted}", user.text_of("m"))
        };
        let sql = self.sources.iter().map(select).collect::<Vec<_>>().join(" UNION ALL ");
        for row in database.select(&sql, &parameters).await? {
            if let Ok([Some(id), Some(field), Some(head), tail]) = <[_; 4]>::try_from(row)
                && let Some(id) = first.user.canonical(&id)
            {
                let name = tail.map_or(head.clone(), |tail| format!("{head}.{tail}"));
                held.0.entry((id, field)).or_default().insert(name);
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

/// A many-to-many table and its column for the user, which Django names after the model.
async fn link(
    database: &Database,
    name: &str,
    far: &str,
    field: &Field,
) -> Result<Option<(String, Column)>, DatabaseError> {
    let table = match Table::find(database, name).await? {
        Some(table) => table,
        None if field.must_exist => Table::require(database, name, "claims").await?,
        None => return Ok(None),
    };
    table.column(far, "claims")?;
    let user = table.columns.iter().find(|column| column.name.ends_with("_id") && column.name != far).cloned();
    let user = user.map_or_else(|| table.column("user_id", "claims"), Ok)?;
    Ok(Some((table.sql, user)))
}
