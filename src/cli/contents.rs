//! The flags that say what a token carries, for `token mint` and `explain`.

use serde_json::Value;

#[derive(clap::Args, Default, PartialEq)]
pub struct TokenContents {
    /// The user's id
    #[arg(long, value_name = "ID")]
    pub user: Option<String>,
    /// A scope; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    pub scopes: Vec<String>,
    /// A claim, whose value is JSON or plain text; may be repeated
    #[arg(long = "claim", value_name = "NAME=VALUE", value_parser = claim)]
    pub claims: Vec<(String, Value)>,
}

fn claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.to_owned(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}
