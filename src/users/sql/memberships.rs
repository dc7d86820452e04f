//! Django's groups and permissions.
//!
//! One query reads a batch's links. A group's permissions come once, however many of its members are in the batch.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::column::{Column, ColumnKind};
use super::database::{Database, DatabaseError};
use super::join::UserKeys;
use crate::users::settings::Field;

const GROUPS: &str = "groups";
const PERMISSIONS: &str = "permissions";

/// The fields that come from other tables than the user's.
#[derive(Default)]
pub struct Memberships {
    pub fields: Vec<Field>,
    user_groups: Option<UserLinks>,
    /// The table of the groups' names, where they are wanted.
    groups: Option<String>,
    permissions: Option<Permissions>,
}

/// A many-to-many table of the users, called `m`.
struct UserLinks {
    from: String,
    /// The column that has the user's id, and the alias of its table.
    user: (Column, &'static str),
}

struct Permissions {
    of_users: UserLinks,
    of_groups: String,
    /// The permissions, called `p`, and their apps, called `c`.
    tables: String,
}

/// What the rows of one query say.
#[derive(Default)]
pub struct MembershipRows {
    of_users: HashMap<String, Holdings>,
    group_names: HashMap<String, String>,
    group_permissions: HashMap<String, Vec<String>>,
    all_permissions: Vec<String>,
}

/// What one user is linked with.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct Holdings {
    group_ids: Vec<String>,
    permissions: Vec<String>,
}

impl Memberships {
    pub fn provides(field: &Field) -> bool {
        [GROUPS, PERMISSIONS].contains(&field.name.as_str())
    }

    /// Adds `field`, if the tables that Django makes beside `users` exist and it is used.
    pub async fn add(&mut self, database: &Database, field: &Field, users: &UserKeys<'_>) -> Result<(), DatabaseError> {
        let Some(user_groups) = UserLinks::find(database, users, "groups", "group_id", field).await? else {
            return Ok(());
        };
        let table = async |name| users.table.require_beside(database, name, "claims").await.map(|table| table.sql);
        if field.name == GROUPS {
            self.groups = Some(table("auth_group").await?).filter(|_| field.is_used);
        } else {
            let Some(of_users) = UserLinks::find(database, users, "user_permissions", "permission_id", field).await?
            else {
                return Ok(());
            };
            let (permissions, apps) = (table("auth_permission").await?, table("django_content_type").await?);
            let tables = format!("{permissions} p JOIN {apps} c ON c.id = p.content_type_id");
            let of_groups = table("auth_group_permissions").await?;
            self.permissions = Some(Permissions { of_users, of_groups, tables }).filter(|_| field.is_used);
        }
        if field.is_used {
            self.user_groups = Some(user_groups);
            self.fields.push(field.clone());
        }
        Ok(())
    }

    /// `ids` are values of the user table's column `id`.
    pub async fn read(
        &self,
        database: &Database,
        id: &Column,
        ids: &[&str],
        has_superuser: bool,
    ) -> Result<MembershipRows, DatabaseError> {
        let mut held = MembershipRows::default();
        let Some(links) = &self.user_groups else { return Ok(held) };
        for row in database.select(&self.statement(database, links, ids, has_superuser), &[]).await? {
            let Ok([Some(kind), Some(owner), Some(first), second]) = <[_; 4]>::try_from(row) else { continue };
            let permission = || format!("{first}.{}", second.as_deref().unwrap_or_default());
            match kind.as_str() {
                "all" => held.all_permissions.push(permission()),
                "group" => held.group_permissions.entry(owner).or_default().push(permission()),
                _ => {
                    let holdings = held.of_users.entry(id.canonical(&owner).unwrap_or(owner)).or_default();
                    if kind == "own" {
                        holdings.permissions.push(permission());
                    } else {
                        held.group_names.extend(second.map(|name| (first.clone(), name)));
                        holdings.group_ids.push(first);
                    }
                }
            }
        }
        Ok(held)
    }

    fn statement(&self, database: &Database, links: &UserLinks, ids: &[&str], has_superuser: bool) -> String {
        let text = |expression| database.dialect().text(expression);
        let (user, from, wanted) = (links.user_text(), &links.from, links.wanted(ids));
        let (name, join) = match &self.groups {
            Some(groups) => (text("g.name"), format!(" JOIN {groups} g ON g.id = m.group_id")),
            None => (text("NULL"), String::new()),
        };
        let mut parts =
            vec![format!("SELECT 'member', {user}, {}, {name} FROM {from}{join} WHERE {wanted}", text("m.group_id"))];
        if let Some(Permissions { of_users, of_groups, tables }) = &self.permissions {
            let name = format!("{}, {}", text("c.app_label"), text("p.codename"));
            parts.push(format!(
                "SELECT 'own', {}, {name} FROM {}, {tables} WHERE p.id = m.permission_id AND {}",
                of_users.user_text(),
                of_users.from,
                of_users.wanted(ids)
            ));
            parts.push(format!(
                "SELECT 'group', {}, {name} FROM {of_groups} g, {tables} WHERE p.id = g.permission_id \
                 AND g.group_id IN (SELECT m.group_id FROM {from} WHERE {wanted})",
                text("g.group_id")
            ));
            parts.extend(has_superuser.then(|| format!("SELECT 'all', '', {name} FROM {tables}")));
        }
        parts.join(" UNION ALL ")
    }
}

impl MembershipRows {
    pub fn of(&self, id: &str) -> &Holdings {
        static NOTHING: Holdings = Holdings { group_ids: Vec::new(), permissions: Vec::new() };
        self.of_users.get(id).unwrap_or(&NOTHING)
    }

    /// Sorted, so that the same rows in another order are no change.
    pub fn list(&self, field: &Field, holdings: &Holdings, is_superuser: bool) -> Value {
        let groups = holdings.group_ids.iter();
        let names: BTreeSet<&String> = match field.name.as_str() {
            GROUPS => groups.filter_map(|id| self.group_names.get(id)).collect(),
            // As in Django, a superuser holds every permission.
            _ if is_superuser => self.all_permissions.iter().collect(),
            _ => {
                groups.filter_map(|id| self.group_permissions.get(id)).flatten().chain(&holdings.permissions).collect()
            }
        };
        names.into_iter().map(String::as_str).collect::<Vec<_>>().into()
    }
}

impl UserLinks {
    /// The table for `relation`. None where that is optional and missing.
    async fn find(
        database: &Database,
        users: &UserKeys<'_>,
        relation: &str,
        far: &str,
        field: &Field,
    ) -> Result<Option<Self>, DatabaseError> {
        let name = format!("{}_{relation}", users.table.bare_name());
        let table = match users.table.find_beside(database, &name).await? {
            Some(table) => table,
            None if field.must_exist => users.table.require_beside(database, &name, "claims").await?,
            None => return Ok(None),
        };
        table.column(far, "claims")?;
        // Django names the user's column after the model.
        let user = table.columns.iter().find(|column| column.name.ends_with("_id") && column.name != far).cloned();
        let user = user.map_or_else(|| table.column("user_id", "claims"), Ok)?;
        let key = users.in_django_table(database, &table, &user).await?;
        // Text may be spelled otherwise in the two tables and still be equal.
        let holds_id = key.name == users.id.name && key.kind == user.kind && key.kind != ColumnKind::Text;
        Ok(Some(if holds_id {
            Self { from: format!("{} m", table.sql), user: (user, "m") }
        } else {
            let from = format!("{} u JOIN {} m ON {} = {}", users.table.sql, table.sql, user.of("m"), key.of("u"));
            Self { from, user: (users.id.clone(), "u") }
        }))
    }

    fn user_text(&self) -> String {
        self.user.0.text_of(self.user.1)
    }

    fn wanted(&self, ids: &[&str]) -> String {
        self.user.0.covers(self.user.1, ids)
    }
}
