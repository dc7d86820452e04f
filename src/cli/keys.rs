use anstream::println;
use serde_json::{Value, json};

use super::Outcome;
use crate::auth::keys::{Entry, JwksClient};
use crate::config::{Limits, Pem};

/// List a key set, and say of each key whether it can verify tokens
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate keys https://login.example.com/realms/main")]
pub struct Args {
    /// A key set's file or URL, a discovery document's URL, or an issuer's
    #[arg(value_name = "FILE-OR-URL")]
    place: String,
    /// Print a list of {"kid", "usable", "reason"}
    #[arg(long)]
    json: bool,
    /// Certificates to trust, in place of the system's
    #[arg(long, value_name = "FILE-OR-PEM", allow_hyphen_values = true)]
    ca: Option<String>,
    /// Allow plain HTTP to other machines
    #[arg(long)]
    insecure_allow_http: bool,
}

pub fn run(args: Args) -> Outcome {
    let access = JwksClient::new(
        args.ca.map(Pem::from_text_or_path).as_ref(),
        args.insecure_allow_http,
        Limits::default().key_set_size,
    )?;
    let entries = super::block_on(async { Ok(access.list(&args.place).await?) })?;
    let usable = entries.iter().filter(|entry| entry.key.is_ok()).count();
    if args.json {
        println!("{:#}", entries.iter().map(verdict).collect::<Value>());
    } else {
        print_table(&entries);
        println!("{usable} of {} usable", entries.len());
    }
    Ok(usable > 0)
}

fn verdict(entry: &Entry) -> Value {
    json!({"kid": entry.kid, "usable": entry.key.is_ok(), "reason": entry.key.as_ref().err()})
}

fn print_table(entries: &[Entry]) {
    let name = |entry: &Entry| entry.kid.as_deref().unwrap_or("(no kid)").escape_debug().to_string();
    let width = entries.iter().map(|entry| name(entry).chars().count()).max().unwrap_or(0).min(64);
    for entry in entries {
        match &entry.key {
            Ok(key) => println!("{:width$}  usable   {key}", name(entry)),
            Err(reason) => println!("{:width$}  skipped  {reason}", name(entry)),
        }
    }
}
