//! How each database spells names and values.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Postgres,
    MySql,
    Sqlite,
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

    /// Any text as a constant, in a form that no setting of the server reads otherwise.
    pub fn literal(self, text: &str) -> String {
        // A zero byte would end the statement. No name or id has one.
        let text = text.replace('\0', "\u{FFFD}");
        match self {
            Self::Postgres => format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''")),
            Self::MySql => {
                format!("_utf8mb4 X'{}'", text.bytes().map(|byte| format!("{byte:02X}")).collect::<String>())
            }
            Self::Sqlite => format!("'{}'", text.replace('\'', "''")),
        }
    }

    /// Puts the parameters in place of `$1` or `?`, outside quotes. With parameters, `sql` must hold no backslash.
    pub(super) fn bind<'a>(self, sql: &'a str, parameters: &[String]) -> Cow<'a, str> {
        if parameters.is_empty() {
            return sql.into();
        }
        let (mut bound, mut quote, mut in_order) = (String::new(), None, parameters.iter());
        let mut characters = sql.chars();
        while let Some(character) = characters.next() {
            let parameter = match (quote, character) {
                (None, '?') => in_order.next(),
                (None, '$') => {
                    characters.next().and_then(|it| parameters.get(it.to_digit(10)?.checked_sub(1)? as usize))
                }
                (None, '\'' | '"' | '`') => quote.replace(character).and(None),
                _ => quote.take_if(|open| *open == character).and(None),
            };
            match parameter {
                Some(value) => bound += &self.literal(value),
                None => bound.push(character),
            }
        }
        bound.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_is_bound_only_outside_quotes() {
        let parameters = ["a'?".to_owned(), "\\".to_owned()];
        assert_eq!(Dialect::Sqlite.bind("'?' \"?\" ? ?", &parameters), "'?' \"?\" 'a''?' '\\'");
        assert_eq!(Dialect::Postgres.bind("$2 '$1' $1", &parameters), "E'\\\\' '$1' E'a''?'");
    }
}
