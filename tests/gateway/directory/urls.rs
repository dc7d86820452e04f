//! A `DATABASE_URL` means what it means to the app.

use super::database::{Database, Engine, PASSWORD};
use super::{site, token_of, verdict, yaml};
use crate::harness::{Site, free_port};

/// The groups that user 1 has by this URL, or the refusal.
fn groups(database: &Database, url: &str, users: &str) -> String {
    let gateway =
        site(database, &yaml("", users, "headers: {Groups: {claim: groups}}")).env("DATABASE_URL", url).serve();
    match verdict(&gateway, &token_of(1)).as_str() {
        "200" => gateway.app().last().header("groups").unwrap_or_default().to_owned(),
        refusal => refusal.to_owned(),
    }
}

/// The same tables again in the schema `shop`, where the group has another name.
fn add_shop(database: &Database) {
    database.run("DELETE FROM auth_user_groups WHERE group_id = 2; CREATE SCHEMA shop");
    database.run(match database.engine {
        Engine::Postgres => "GRANT USAGE ON SCHEMA shop TO reader",
        _ => "GRANT SELECT ON shop.* TO reader@'127.0.0.1'",
    });
    for table in ["auth_user", "auth_group", "auth_user_groups"] {
        database.run(&format!("CREATE TABLE shop.{table} AS SELECT * FROM {table}"));
    }
    database.run("UPDATE shop.auth_group SET name = 'guests'");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_urls_choose_the_server_the_login_and_the_schema() {
    let mut database = Database::new(Engine::Postgres);
    add_shop(&database);
    database
        .run("CREATE ROLE odd LOGIN PASSWORD 'p@ss/w:rd+é' IN ROLE reader; CREATE ROLE blind; GRANT blind TO reader");
    let rules = "local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
    std::fs::write(database.data().join("pg_hba.conf"), rules).unwrap();
    database.restart_with(&[]);
    let (url, port, folder, closed) = (database.url(), database.port, database.data(), free_port());
    let (folder, login) = (folder.display().to_string(), format!("reader:{PASSWORD}"));
    for (url, expected) in [
        (format!("psql://odd:p%40ss%2Fw%3Ard+%C3%A9@127.0.0.1:{port}/postgres?conn_max_age=60"), "editors"),
        (format!("postgres://odd:wrong@127.0.0.1:{port}/postgres"), "503 unavailable"),
        (format!("postgres://reader@{}:{port}/postgres?sslmode=require", folder.replace('/', "%2F")), "editors"),
        (format!("postgresql:///postgres?host={folder}&port={port}&user=reader"), "editors"),
        (format!("pgsql://reader@:{port}/{folder}/postgres"), "editors"),
        (format!("postgres://{login}@127.0.0.1:{closed},127.0.0.1:{port}/postgres"), "editors"),
        (format!("{url}?target_session_attrs=read-write"), "editors"),
        (format!("{url}?target_session_attrs=prefer-standby"), "editors"),
        (format!("{url}?target_session_attrs=standby"), "503 unavailable"),
        (format!("{url}?currentSchema=shop"), "guests"),
        (format!("{url}?options=-c%20search_path%3Dnowhere,shop,public%20-c%20work_mem%3D1MB"), "guests"),
        (format!("{url}?assume_role=blind"), "503 unavailable"),
        (format!("{url}?sslmode=require"), "503 unavailable"),
        (format!("{url}?channel_binding=require"), "503 unavailable"),
    ] {
        assert_eq!(groups(&database, &url, ""), expected, "{url}");
    }
    joined_tables_come_from_the_user_tables_schema(&database);

    let by_file = site(&database, &yaml("", "", "")).file(".pgpass", format!("*:1:*:*:no\n*:{port}:*:{login}\n"));
    std::fs::set_permissions(by_file.path(".pgpass"), std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    let home = by_file.path("").display().to_string();
    let by_file =
        by_file.env("HOME", home).env("PGPORT", port).env("DATABASE_URL", "postgres://reader@127.0.0.1/postgres");
    assert_eq!(verdict(&by_file.serve(), &token_of(1)), "200");
}

#[test]
#[ignore = "needs MariaDB"]
fn mysql_urls_choose_the_server_the_login_and_the_schema() {
    let database = Database::new(Engine::MariaDb);
    add_shop(&database);
    database.run("CREATE USER odd@localhost IDENTIFIED BY 'p@ss/w:rd+é'; GRANT SELECT ON app.* TO odd@localhost");
    let (url, socket) = (database.url(), database.data().join("socket").display().to_string());
    let login = "odd:p%40ss%2Fw%3Ard+%C3%A9";
    for (url, expected) in [
        (url.replace("mysql:", "mysql2:") + "?charset=utf8mb4&reconnect=true", "editors"),
        (url.replace(PASSWORD, "wrong"), "503 unavailable"),
        (format!("mysql://{login}@{}/app", socket.replace('/', "%2F")), "editors"),
        (format!("mysqlgis://{login}@/app?unix_socket={socket}"), "editors"),
        (format!("mysql://{login}@localhost/app?socket={socket}"), "editors"),
        (url.replace("/app", "/shop"), "guests"),
        (format!("{url}?init_command=SET+sql_mode%3D'ANSI,NO_BACKSLASH_ESCAPES';USE+shop"), "guests"),
        (format!("{url}?ssl-mode=REQUIRED"), "503 unavailable"),
    ] {
        assert_eq!(groups(&database, &url, ""), expected, "{url}");
    }
    joined_tables_come_from_the_user_tables_schema(&database);
}

fn joined_tables_come_from_the_user_tables_schema(database: &Database) {
    assert_eq!(groups(database, &database.url(), "table: shop.auth_user"), "guests");
    let gateway = site(database, &yaml("", "table: shop.auth_user, api_tokens: true", "")).serve();
    gateway.wait_for_log("no table `authtoken_token` (see users.api_tokens) in the schema `shop`");
}

#[test]
fn an_option_that_cannot_be_obeyed_is_refused_by_name() {
    for (url, cause) in [
        ("postgres://a:hunter2@db/x?service=shop", "`service`"),
        ("postgres://a:hunter2@db/x?sslcrl=list.pem", "`sslcrl`"),
        ("postgres://a:hunter2@db/x?gssencmode=require", "`gssencmode`"),
        ("postgres://a:hunter2@db/x?require_auth=md5", "`require_auth`"),
        ("postgres://a:hunter2@db/x?sslmod=require", "`sslmod`"),
        ("postgres://a:hunter2@db/x?sslmode=yes", "`sslmode` must be"),
        ("postgres://a:hunter2@db/x?sslmode=verify-ca", "needs `sslrootcert`"),
        ("postgres://a:hunter2/more@db/x", "percent-encode"),
        ("postgres://a:1/?hunter2@db/x", "percent-encode"),
        ("mysql://a:hunter2@db/x?read_default_file=my.cnf", "`read_default_file`"),
        ("mysql://a:hunter2@db/x?ssl-cipher=AES", "`ssl-cipher`"),
        ("sqlite:///app.db?immutable=1", "`immutable`"),
        ("oracle://a:hunter2@db/x", "must start with"),
    ] {
        let ran = Site::new(&yaml("", "", "")).env("DATABASE_URL", url).run(&["check"]);
        assert!(ran.status == 1 && ran.stderr.contains(cause) && !ran.stderr.contains("hunter2"), "{url}: {ran:?}");
    }
}
