//! A column: how to select it, how to search it, and what its text means.

use serde_json::Value;
use uuid::Uuid;

use super::database::Dialect;

/// Walking along an index passes about this many rows for the cost of looking one up.
const ROWS_PER_PROBE: u64 = 4;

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

    /// A condition that holds at least where the column has one of `values`, in a form that can use its index.
    pub fn covers(&self, alias: &str, values: &[&str]) -> String {
        let values = values.iter().filter_map(|value| self.canonical(value));
        let values: Vec<_> =
            values.map(|value| if self.kind == ColumnKind::HexUuid { without_hyphens(value) } else { value }).collect();
        let numbers = || values.iter().filter(|_| self.kind == ColumnKind::Integer).flat_map(|it| it.parse::<i64>());
        if let Some((low, high)) = numbers().min().zip(numbers().max())
            && high.abs_diff(low) < values.len() as u64 * ROWS_PER_PROBE
        {
            return format!("{} BETWEEN {low} AND {high}", self.of(alias));
        }
        match self.dialect {
            _ if values.is_empty() => "1 = 0".to_owned(),
            Dialect::Postgres => {
                // One array is much less work to parse than a list.
                let quoted = |value: &String| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
                let array = format!("{{{}}}", values.iter().map(quoted).collect::<Vec<_>>().join(","));
                let column = if self.postgres_type() == "text" { self.text_of(alias) } else { self.of(alias) };
                format!("{column} = ANY ({}::{}[])", self.dialect.literal(&array), self.postgres_type())
            }
            _ => {
                let constants: Vec<_> = values.iter().map(|value| self.constant(value)).collect();
                format!("{} IN ({})", self.of(alias), constants.join(", "))
            }
        }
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

    /// `value` is canonical, so an integer is only digits and a sign.
    fn constant(&self, value: &str) -> String {
        match (self.kind, &self.collation) {
            (ColumnKind::Integer, _) => value.to_owned(),
            (_, Some((set, name))) => {
                let mut text = self.dialect.literal(value);
                // A character that the column's set lacks would fail the whole batch, and CONVERT makes it a `?`.
                if !value.is_ascii() && set != "utf8mb4" {
                    let round_trip = format!("CONVERT(CONVERT({text} USING {set}) USING utf8mb4)");
                    text = format!("IF(HEX({round_trip}) = HEX({text}), {text}, NULL)");
                }
                format!("CONVERT({text} USING {set}) COLLATE {name}")
            }
            _ => self.dialect.literal(value),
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
