//! Groups, permissions and keys belong to the row that their tables point at, whichever column is the id.

use super::database::{Database, Engine};
use super::*;

on_every_database!(
    djangos_tables_hold_the_primary_key,
    a_foreign_key_says_what_a_key_table_holds,
    a_profile_table_shares_its_users_keys,
    a_view_whose_id_is_another_column_gives_no_key_to_the_wrong_user,
);

const HEADERS: &str =
    "headers: {X-User-Id: user, X-Name: {claim: username}, X-Rights: {claim: permissions}, X-Groups: {claim: groups}}";

/// Alice (1) has badge 2, and Bob (2) badge 1.
fn with_badges(engine: Engine) -> Database {
    let database = Database::new(engine);
    database.run(
        "ALTER TABLE auth_user ADD badge integer; UPDATE auth_user SET badge = 3 - id;
         CREATE UNIQUE INDEX badges ON auth_user (badge)",
    );
    database
}

fn told(gateway: &Gateway, authorization: &str, headers: &[&str]) -> String {
    assert_eq!(gateway.get("/").header("Authorization", authorization).send().verdict(), "200");
    let seen = gateway.app().last();
    headers.iter().map(|name| seen.header(name).unwrap_or_default()).collect::<Vec<_>>().join("|")
}

fn djangos_tables_hold_the_primary_key(engine: Engine) {
    let database = with_badges(engine);
    database.run("INSERT INTO authtoken_token (\"key\", user_id) VALUES ('bobs-key', 2)");
    let users = "columns: {id: badge}, api_tokens: true, claims: [username, groups, permissions]";
    let gateway = site(&database, &yaml("", users, HEADERS)).serve();
    let all = ["x-user-id", "x-name", "x-rights"];
    assert_eq!(told(&gateway, "Token bobs-key", &["x-user-id", "x-name", "x-rights", "x-groups"]), "1|bob||");
    assert_eq!(told(&gateway, &format!("Bearer {}", token_of(2)), &all), "2|alice|blog.add_post,blog.change_post");
    assert!(gateway.app().last().header("x-groups").unwrap().contains("editors"));
}

fn a_foreign_key_says_what_a_key_table_holds(engine: Engine) {
    let database = with_badges(engine);
    for (table, constraint, setting, owner, warns) in [
        ("by_id", ", FOREIGN KEY (owner) REFERENCES auth_user (id)", "", "bob", false),
        ("by_badge", ", FOREIGN KEY (owner) REFERENCES auth_user (badge)", "", "alice", false),
        ("told", "", "references: id", "bob", false),
        ("untold", "", "", "alice", true),
    ] {
        database.run(&format!(
            "CREATE TABLE {table} (secret varchar(40), owner integer{constraint}); INSERT INTO {table} VALUES ('k', 2)"
        ));
        let users = format!(
            "columns: {{id: badge}}, api_tokens: {{table: {table}, key_column: secret, user_column: owner, {setting}}}"
        );
        let gateway = site(&database, &yaml("", &users, HEADERS)).serve();
        assert_eq!(told(&gateway, "Token k", &["x-name"]), owner, "{table}");
        gateway.revoke(json!({"jti": "a later line in the log"}));
        gateway.wait_for_log("a later line in the log");
        assert_eq!(gateway.log().contains("`users.api_tokens.references`"), warns, "{table}");
    }
}

fn a_profile_table_shares_its_users_keys(engine: Engine) {
    let database = Database::new(engine);
    database.run(
        "CREATE TABLE profile (id integer PRIMARY KEY, user_id integer, username varchar(20), is_active bool,
             FOREIGN KEY (user_id) REFERENCES auth_user (id));
         INSERT INTO profile VALUES (1, 2, 'bob', true), (2, 1, 'alice', true);
         DROP TABLE authtoken_token;
         CREATE TABLE authtoken_token (\"key\" varchar(40), user_id integer, FOREIGN KEY (user_id) REFERENCES auth_user (id));
         INSERT INTO authtoken_token VALUES ('bobs-key', 2)",
    );
    let gateway =
        site(&database, &yaml("", "table: profile, columns: {id: user_id}, api_tokens: true", HEADERS)).serve();
    assert_eq!(told(&gateway, "Token bobs-key", &["x-user-id", "x-name"]), "2|bob");
}

fn a_view_whose_id_is_another_column_gives_no_key_to_the_wrong_user(engine: Engine) {
    let database = with_badges(engine);
    database.run(
        "CREATE VIEW plain AS SELECT id, username, is_active FROM auth_user;
         CREATE VIEW staff AS SELECT badge AS id, id AS pk, username, is_active FROM auth_user;
         INSERT INTO authtoken_token (\"key\", user_id) VALUES ('bobs-key', 2)",
    );
    let serve = |users| site(&database, &yaml("", users, HEADERS)).serve();
    assert_eq!(told(&serve("table: plain, api_tokens: true"), "Token bobs-key", &["x-name"]), "bob");
    assert_eq!(told(&serve("table: staff, api_tokens: {references: pk}"), "Token bobs-key", &["x-name"]), "bob");
    let gateway = serve("table: staff, api_tokens: true");
    assert_eq!(gateway.get("/").header("Authorization", "Token bobs-key").send().verdict(), "503 unavailable");
    gateway.wait_for_log("`staff.id` is not `auth_user.id`");
}
