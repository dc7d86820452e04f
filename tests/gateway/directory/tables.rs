//! Tables other than Django's default, and settings that do not fit them.

use super::database::{Database, Engine};
use super::{change, serve, site, token_of, verdict, yaml};
use crate::harness::{eventually, json, token};

on_every_database!(a_custom_table_with_uuid_keys_works, a_wrong_table_or_column_is_named);

fn a_custom_table_with_uuid_keys_works(engine: Engine) {
    const ID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let database = Database::new(engine);
    let hex = ID.replace('-', "");
    database.run(&format!(
        "CREATE TABLE \"shop_Member\" (uuid UUID_TYPE PRIMARY KEY, mail varchar(99), \"order\" bigint, score decimal(5, 2));
         CREATE TABLE \"shop_Member_groups\" (id integer PRIMARY KEY, member_id UUID_TYPE, group_id integer);
         INSERT INTO \"shop_Member\" VALUES ('{hex}', 'eve@example.com', 9007199254740993, 1.25);
         INSERT INTO \"shop_Member_groups\" VALUES (1, '{hex}', 1)"
    ));
    let users = "table: shop_Member, columns: {id: uuid, username: mail, is_active: null}, \
                 claims: [id, username, order, score, groups]";
    let claims = ["id", "username", "order", "score", "groups"];
    let headers =
        format!("headers: {{User: user, {}}}", claims.map(|name| format!("{name}: {{claim: {name}}}")).join(", "));
    let gateway = site(&database, &yaml("", users, &headers)).serve();
    for spelling in [ID, &hex, &ID.to_uppercase()] {
        assert_eq!(verdict(&gateway, &token(json!({"sub": spelling}))), "200");
        let seen = gateway.app().last();
        assert_eq!(seen.header("user"), Some(ID));
        let expected = [ID, "eve@example.com", "9007199254740993", "1.25", "editors"];
        assert_eq!(claims.map(|name| seen.header(name).unwrap()), expected);
    }
    assert_eq!(verdict(&gateway, &token_of(1)), "401 user_inactive");

    gateway.reload(&yaml("user_claim: mail", users, &headers));
    let by_name = token(json!({"mail": "eve@example.com"}));
    assert_eq!(verdict(&gateway, &by_name), "200");
    change(&database, "DELETE FROM \"shop_Member\"");
    assert_eq!(verdict(&gateway, &by_name), "401 user_inactive");
}

fn a_wrong_table_or_column_is_named(engine: Engine) {
    let database = Database::new(engine);
    database.run("DROP TABLE auth_user_user_permissions");
    for (users, error) in [
        ("table: auth_users", "no table `auth_users` (see users.table)"),
        ("columns: {is_active: active}", "`auth_user` has no column `active` (see users.columns.is_active)"),
        ("claims: [emial]", "no column `emial` (see users.claims); did you mean `email`?"),
        ("claims: [permissions]", "no table `auth_user_user_permissions`"),
        ("login_by: [mobile], basic: true", "no column `mobile` (see users.login_by)"),
        ("api_tokens: {key_column: token}", "`authtoken_token` has no column `token`"),
        ("blacklist: true", "no table `blacklist_blacklistedtoken`"),
    ] {
        let gateway = site(&database, &yaml("preset: drf-jwt", users, "")).serve();
        assert_eq!(verdict(&gateway, &token(json!({"username": "alice"}))), "503 unavailable");
        gateway.wait_for_log(error);
        assert!(gateway.admin("GET", "/readyz").send().text().contains(error));
        let minted = gateway.site.run(&["token", "mint", "--user", "1"]);
        assert!(minted.status == 1 && minted.stderr.contains(error), "{minted:?}");
    }

    // A migration that is still to run needs no restart.
    let gateway = serve(&database, "claims: [mobile]");
    gateway.wait_for_log("no column `mobile`");
    database.run("ALTER TABLE auth_user ADD COLUMN mobile varchar(20)");
    eventually("the column is found", || verdict(&gateway, &token_of(1)) == "200");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_schemas_arrays_and_json_work_and_a_missing_grant_is_named() {
    let database = Database::new(Engine::Postgres);
    database.run(
        "CREATE SCHEMA tenant; GRANT USAGE ON SCHEMA tenant TO reader;
         CREATE TABLE tenant.people (id bigint, username text, is_active bool, roles text[], plan jsonb);
         INSERT INTO tenant.people VALUES (1, 'eve', true, '{a,b}', jsonb_build_object('name', 'pro'));
         REVOKE SELECT ON auth_group FROM reader",
    );
    let headers = "headers: {Roles: {claim: roles}, Plan: {claim: /plan/name}}";
    let gateway = site(&database, &yaml("", "table: tenant.people, claims: [roles, plan]", headers)).serve();
    assert_eq!(verdict(&gateway, &token_of(1)), "200");
    let seen = gateway.app().last();
    assert_eq!([seen.header("roles"), seen.header("plan")], [Some("a,b"), Some("pro")]);

    site(&database, &yaml("", "", "headers: {Groups: {claim: groups}}"))
        .serve()
        .wait_for_log("permission denied for table auth_group");
}

#[test]
#[ignore = "needs MariaDB"]
fn mariadbs_own_uuid_type_works() {
    const ID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let database = Database::new(Engine::MariaDb);
    database.run(&format!(
        "CREATE TABLE people (id uuid PRIMARY KEY, username text, is_active bit(1));
         INSERT INTO people VALUES ('{ID}', 'eve', 1)"
    ));
    assert_eq!(verdict(&serve(&database, "table: people"), &token(json!({"sub": ID}))), "200");
}
