//! The `users` section, checked and with its defaults filled in.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config::endpoints::WrongPasswords;
use crate::config::users::{ApiTokenTable, Columns, Users};
use crate::config::{Located, Problems, Secret, TimeSpan};
use crate::preset::BlacklistTables;

const DEFAULT_CLAIMS: [&str; 5] = ["email", "is_staff", "is_superuser", "groups", "permissions"];
const DEFAULT_REFRESH: Duration = Duration::from_secs(5);
const MIN_REFRESH: Duration = Duration::from_millis(100);
const DEFAULT_MAX_STALE: Duration = Duration::from_secs(600);

/// What the rest of an issuer's settings ask of its directory.
#[derive(Default)]
pub struct Needs {
    /// The claims that some rule or header reads. Others are not read from the database.
    pub claims: HashSet<String>,
    pub password: bool,
    /// Columns to read besides the claims.
    pub columns: Vec<String>,
    /// The same, where the table has them.
    pub optional_columns: Vec<String>,
    /// The tables that `blacklist: true` would follow.
    pub blacklist: Option<&'static BlacklistTables>,
    /// The gateway renews tokens, so the app no longer checks its blacklist.
    pub renews_tokens: bool,
    /// Tokens hold the table's primary key, whichever column is the id.
    pub primary_key: bool,
}

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub database: Secret,
    /// What the path of an SQLite file is relative to.
    pub base: PathBuf,
    pub table: String,
    /// `password` is absent when nothing uses it, so that it need not be readable.
    pub columns: Columns,
    pub secret_column: Option<String>,
    pub login_by: Vec<String>,
    pub fields: Vec<Field>,
    pub api_tokens: Option<ApiTokenTable>,
    pub blacklist: Option<&'static BlacklistTables>,
    /// Tables that are not read, and deserve a warning if they exist.
    pub unread_blacklist: Option<&'static BlacklistTables>,
    pub reads_primary_key: bool,
    pub wrong_passwords: WrongPasswords,
    pub refresh: Duration,
    pub max_stale: Duration,
}

/// A value to read for each user.
#[derive(Clone, PartialEq)]
pub struct Field {
    pub name: String,
    /// The name in the table, after the renaming in `columns`.
    pub column: String,
    pub is_claim: bool,
    pub must_exist: bool,
    /// If not, it is only checked to exist.
    pub is_used: bool,
}

impl Settings {
    pub fn new(config: &Located<Users>, needs: Needs, base: &Path, problems: &mut Problems) -> Option<Self> {
        let mut columns = config.columns.clone();
        let login_by = login_columns(config);
        let checks_passwords = needs.password || config.basic;
        if !(checks_passwords || config.revoke_on_password_change) {
            columns.password = None;
        } else if columns.password.is_none() {
            problems.error(config.place, "passwords cannot be checked while `columns.password` is null");
        }
        if checks_passwords && login_by.is_empty() {
            problems.error(config.place, "nobody can log in: name a column in `login_by` or `columns.username`");
        }
        let blacklist = config.blacklist.as_ref().filter(|wanted| wanted.value);
        if let Some(blacklist) = blacklist.filter(|_| needs.blacklist.is_none()) {
            problems.error(blacklist.place, "`blacklist` needs a preset that has one: drf-jwt or simplejwt");
        }
        let (refresh, max_stale) = times(config, problems);
        Some(Self {
            database: config.database.value.clone(),
            base: base.to_owned(),
            table: config.table.clone(),
            columns,
            secret_column: config.secret_column.as_deref().cloned(),
            login_by,
            fields: fields(config, &needs, problems)?,
            api_tokens: config.api_tokens.0.clone(),
            blacklist: blacklist.and(needs.blacklist),
            unread_blacklist: needs.blacklist.filter(|_| needs.renews_tokens && config.blacklist.is_none()),
            reads_primary_key: needs.primary_key,
            wrong_passwords: config.wrong_passwords.clone(),
            refresh,
            max_stale,
        })
    }

    /// Whether the two differ at most in which claims are used.
    pub fn has_users_of(&self, other: &Self) -> bool {
        let all_used = |settings: &Self| {
            let fields = settings.fields.iter().map(|field| Field { is_used: true, ..field.clone() }).collect();
            Self { fields, ..settings.clone() }
        };
        all_used(self) == all_used(other)
    }

    /// A claim that these settings read and `earlier` did not. The two must have the same users.
    pub fn claim_added_to(&self, earlier: &Self) -> Option<&str> {
        let added = self.fields.iter().zip(&earlier.fields).find(|(now, before)| now.is_used && !before.is_used);
        added.map(|(field, _)| field.name.as_str())
    }
}

fn times(config: &Users, problems: &mut Problems) -> (Duration, Duration) {
    let refresh = config.refresh.as_ref().map_or(DEFAULT_REFRESH, |span| span.0);
    if let Some(written) = config.refresh.as_ref().filter(|_| refresh < MIN_REFRESH) {
        problems.error(written.place, format!("`refresh` must be at least {}", TimeSpan(MIN_REFRESH)));
    }
    let max_stale = config.max_stale.as_ref().map_or(DEFAULT_MAX_STALE, |span| span.0);
    (refresh, max_stale.max(refresh))
}

fn login_columns(config: &Users) -> Vec<String> {
    match &config.login_by {
        Some(names) => names.iter().map(|name| column_of(&config.columns, name)).collect(),
        None => config.columns.username.iter().cloned().collect(),
    }
}

fn fields(config: &Located<Users>, needs: &Needs, problems: &mut Problems) -> Option<Vec<Field>> {
    let mut wanted = Vec::new();
    match &config.claims {
        Some(claims) => wanted.extend(claims.iter().map(|name| (name.as_str(), name.place, true, true))),
        None => wanted.extend(DEFAULT_CLAIMS.map(|name| (name, config.place, true, false))),
    }
    wanted.extend(needs.columns.iter().map(|name| (name.as_str(), config.place, false, true)));
    let optional = needs.optional_columns.iter().map(String::as_str);
    wanted.extend(optional.map(|name| (name, config.place, false, false)));

    let secrets = [config.columns.password.as_ref(), config.secret_column.as_deref()];
    let mut fields: Vec<Field> = Vec::new();
    for (name, place, is_claim, must_exist) in wanted {
        let column = column_of(&config.columns, name);
        if secrets.contains(&Some(&column)) {
            problems.error(place, format!("the column `{column}` is secret, and cannot go into a claim or a reply"));
            return None;
        }
        let is_used = !is_claim || needs.claims.contains(name);
        match fields.iter_mut().find(|field| field.name == name) {
            Some(field) => (field.must_exist, field.is_used) = (field.must_exist | must_exist, field.is_used | is_used),
            None => fields.push(Field { name: name.to_owned(), column, is_claim, must_exist, is_used }),
        }
    }
    Some(fields)
}

fn column_of(columns: &Columns, name: &str) -> String {
    let renamed = match name {
        "id" => Some(&columns.id),
        "username" => columns.username.as_ref(),
        "password" => columns.password.as_ref(),
        "is_active" => columns.is_active.as_ref(),
        _ => None,
    };
    renamed.map_or(name, String::as_str).to_owned()
}
