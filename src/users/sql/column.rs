//! A column: how to select it, how to search it, and what its text means.

use serde_json::Value;
use uuid::Uuid;

use super::database::Dialect;

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub kind: ColumnKind,
    dialect: Dialect,
    /// In lower case, such as `varchar(150)`.
    sql_type: String,
    /// On MySQL, the character set and the collation.
    collation: Option<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ColumnKind {
    Boolean,
    Integer,
    Decimal,
    Uuid,
    /// `char(32)`, in which Django keeps a UUID where the database has no such type.
    HexUuid,
    Json,
    Text,
}

impl Column {
    pub fn new(dialect: Dialect, name: String, sql_type: &str, collation: Option<(String, String)>) -> Self {
        let sql_type = sql_type.to_ascii_lowercase();
        let kind = match sql_type.split(['(', ' ']).next().unwrap_or_default() {
            _ if sql_type.ends_with("[]") => ColumnKind::Json,
            _ if sql_type == "tinyint(1)" || sql_type == "bit(1)" => ColumnKind::Boolean,
            _ if sql_type == "char(32)" => ColumnKind::HexUuid,
            "bool" | "boolean" => ColumnKind::Boolean,
            "int" | "integer" | "tinyint" | "smallint" | "mediumint" | "bigint" => ColumnKind::Integer,
            "decimal" | "numeric" | "real" | "float" | "double" => ColumnKind::Decimal,
            "uuid" => ColumnKind::Uuid,
            "json" | "jsonb" => ColumnKind::Json,
            _ => ColumnKind::Text,
        };
        Self { name, kind, dialect, sql_type, collation }
    }

    /// The column of the table that is called `alias` in the statement.
    pub fn of(&self, alias: &str) -> String {
        format!("{alias}.{}", self.dialect.quote(&self.name))
    }

    /// The same, as text.
    pub fn text_of(&self, alias: &str) -> String {
        match (self.dialect, self.kind) {
            (Dialect::Postgres, ColumnKind::Json) => format!("to_json({})::text", self.of(alias)),
            (Dialect::MySql, ColumnKind::Boolean) => self.dialect.text(&format!("{} + 0", self.of(alias))),
            _ => self.dialect.text(&self.of(alias)),
        }
    }

    /// A condition that the column holds one of `values`, in a form that can use its index.
    pub fn is_among(&self, alias: &str, values: &[&str], parameters: &mut Vec<String>) -> String {
        let mut placeholders = Vec::new();
        for value in values.iter().filter_map(|value| self.canonical(value)) {
            parameters.push(if self.kind == ColumnKind::HexUuid { without_hyphens(value) } else { value });
            placeholders.push(self.placeholder(parameters.len()));
        }
        let list = if placeholders.is_empty() { "NULL".to_owned() } else { placeholders.join(", ") };
        let as_text = self.dialect == Dialect::Postgres && self.postgres_type() == "text";
        format!("{} IN ({list})", if as_text { self.text_of(alias) } else { self.of(alias) })
    }

    /// The one spelling shared by all texts that this column takes as equal. None if it cannot hold `text`.
    pub fn canonical(&self, text: &str) -> Option<String> {
        match self.kind {
            _ if text.is_empty() || text.contains('\0') => None,
            ColumnKind::Integer => text.parse::<i64>().ok().map(|number| number.to_string()),
            ColumnKind::Uuid => hyphenated(text),
            ColumnKind::HexUuid => hyphenated(text).or_else(|| Some(text.to_owned())),
            _ => Some(text.to_owned()),
        }
    }

    /// What a login name is compared by: letter case counts where it does for the database.
    pub fn folded(&self, text: &str) -> Option<String> {
        let ignores_case =
            self.sql_type == "citext" || self.collation.as_ref().is_some_and(|(_, name)| name.ends_with("_ci"));
        self.canonical(text).map(|text| if ignores_case { text.to_lowercase() } else { text })
    }

    pub fn value(&self, text: Option<&str>) -> Value {
        let Some(text) = text else { return Value::Null };
        let typed = match self.kind {
            ColumnKind::Boolean => Some(is_true(text).into()),
            ColumnKind::Integer | ColumnKind::Decimal => text.parse().ok().map(Value::Number),
            ColumnKind::Uuid | ColumnKind::HexUuid => hyphenated(text).map(Value::String),
            ColumnKind::Json => serde_json::from_str(text).ok(),
            ColumnKind::Text => None,
        };
        typed.unwrap_or_else(|| text.into())
    }

    fn placeholder(&self, number: usize) -> String {
        match (self.dialect, self.kind, &self.collation) {
            (Dialect::Postgres, ..) => format!("${number}::{}", self.postgres_type()),
            // Compared with text, an integer would be rounded to a double.
            (Dialect::MySql, ColumnKind::Integer, _) => "CAST(? AS SIGNED)".to_owned(),
            // A character that the column's set lacks would fail the whole batch.
            (Dialect::MySql, _, Some((set, name))) => format!("CONVERT(? USING {set}) COLLATE {name}"),
            (Dialect::Sqlite, ColumnKind::Integer, _) => "CAST(? AS INTEGER)".to_owned(),
            _ => "?".to_owned(),
        }
    }

    fn postgres_type(&self) -> &str {
        match (self.kind, self.sql_type.as_str()) {
            (ColumnKind::Integer, _) => "bigint",
            (_, "character") => "bpchar",
            (_, own @ ("uuid" | "citext")) => own,
            _ => "text",
        }
    }
}

impl Dialect {
    pub fn quote(self, name: &str) -> String {
        match self {
            Self::MySql => format!("`{}`", name.replace('`', "``")),
            Self::Postgres | Self::Sqlite => format!("\"{}\"", name.replace('"', "\"\"")),
        }
    }

    pub fn text(self, expression: &str) -> String {
        format!("CAST({expression} AS {})", if self == Self::MySql { "CHAR" } else { "TEXT" })
    }
}

/// Anything that is not plainly true is false, so that an odd value opens nothing.
pub fn is_true(text: &str) -> bool {
    ["1", "t", "true"].iter().any(|word| word.eq_ignore_ascii_case(text))
}

fn hyphenated(text: &str) -> Option<String> {
    Uuid::try_parse(text).ok().map(|uuid| uuid.hyphenated().to_string())
}

fn without_hyphens(text: String) -> String {
    Uuid::try_parse(&text).map_or(text, |uuid| uuid.simple().to_string())
}
