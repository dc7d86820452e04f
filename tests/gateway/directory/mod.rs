//! The app's users, on each of the real databases.

/// Runs each of these functions of an [`database::Engine`] as three tests.
macro_rules! on_every_database {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::directory::database::Engine;

            #[test]
            fn sqlite() {
                super::$test(Engine::Sqlite);
            }

            #[test]
            #[ignore = "needs PostgreSQL"]
            fn postgres() {
                super::$test(Engine::Postgres);
            }

            #[test]
            #[ignore = "needs MariaDB"]
            fn mariadb() {
                super::$test(Engine::MariaDb);
            }
        }
    )+};
}

mod api_keys;
mod basic;
mod blacklists;
mod database;
mod files;
mod joins;
mod names;
mod outages;
mod pooling;
mod presets;
mod queries;
mod records;
mod secrets;
mod settings;
mod tables;
mod tls;
mod urls;

use std::time::Duration;

use crate::harness::{Gateway, Site, json, token};
use database::Database;

const REFRESH: Duration = Duration::from_millis(500);

/// `issuer` and `users` are further keys for those two sections, and `rest` is further sections.
fn yaml(issuer: &str, users: &str, rest: &str) -> String {
    yaml_refreshing(issuer, users, rest, &format!("{}ms", REFRESH.as_millis()))
}

fn yaml_refreshing(issuer: &str, users: &str, rest: &str, refresh: &str) -> String {
    let users = format!("{{database: '${{DATABASE_URL}}', refresh: {refresh}, {users}}}");
    format!("issuers: {{app: {{secret: '${{JWT_SECRET}}', users: {users}, {issuer}}}}}\n{rest}")
}

fn site(database: &Database, yaml: &str) -> Site {
    Site::new(yaml).env("DATABASE_URL", database.url())
}

/// A gateway with no preset, and these further keys in `users`.
fn serve(database: &Database, users: &str) -> Gateway {
    site(database, &yaml("", users, "")).serve()
}

fn verdict(gateway: &Gateway, token: &str) -> String {
    gateway.get("/").bearer(token).send().verdict()
}

fn token_of(id: u32) -> String {
    token(json!({"sub": id}))
}

/// The next request must see the change. A slow machine only makes that request wait for the database.
fn change(database: &Database, sql: &str) {
    database.run(sql);
    std::thread::sleep(REFRESH);
}
