//! A superuser acting as another user.

use super::site::*;
use crate::harness::{Value, json};

const FORBIDDEN: &str = r#"403 {"detail":"You do not have permission to perform this action."}"#;

#[test]
fn a_superuser_gets_an_access_token_that_names_the_actor_and_it_is_logged() {
    for library in ALL {
        let login = library
            .start_with(With { top: "headers: {X-User-Id: user, X-Actor: {claim: /act/sub}}", ..With::default() });
        let reply = login.impersonate(&login.log_in("root").0, json!(3));
        assert_eq!(names(&reply.json()), library.access);
        assert_eq!(login.user_of(&login.access(&reply)).as_deref(), Some("3"));
        assert_eq!(login.gateway.app().last().header("x-actor"), Some("1"));

        login.gateway.wait_for_log("impersonation");
        let log = login.gateway.log();
        let line: Value = log.lines().find(|line| line.contains("impersonation")).unwrap().parse().unwrap();
        assert_eq!(["issuer", "actor", "user", "client"].map(|name| &line[name]), ["app", "1", "3", "127.0.0.1"]);
    }
}

#[test]
fn only_the_row_makes_a_superuser() {
    let login = DRF_JWT.start_with(users("claims: [email]"));
    let (root, staff) = (login.log_in("root").0, login.log_in("alice").0);
    assert_eq!(login.post("/as/", json!({"user": 3})).status, 401);
    assert_eq!(said(&login.impersonate(&altered(&staff, json!({"is_superuser": true})), json!(3))), FORBIDDEN);
    assert_eq!(login.impersonate(&root, json!("3")).status, 201);
    login.sql("UPDATE auth_user SET is_superuser = 0");
    assert_eq!(said(&login.impersonate(&root, json!(3))), FORBIDDEN);
}

#[test]
fn a_bad_target_is_refused_in_the_librarys_words() {
    let login = DRF_JWT.start();
    let root = login.log_in("root").0;
    for (user, expected) in [
        (json!(""), r#"400 {"user":["This field may not be null."]}"#),
        (json!("bob"), r#"400 {"user":["Incorrect type. Expected pk value, received str."]}"#),
        (json!(true), r#"400 {"user":["Incorrect type. Expected pk value, received bool."]}"#),
        (json!(999), r#"400 {"user":["Invalid pk \"999\" - object does not exist."]}"#),
        (json!(4), r#"400 {"non_field_errors":["User account is disabled."]}"#),
    ] {
        assert_eq!(said(&login.impersonate(&root, user)), expected);
    }
}

#[test]
fn neither_a_refresh_nor_a_second_impersonation_sheds_the_actor() {
    let login = DRF_JWT.start();
    let as_admin = login.access(&login.impersonate(&login.log_in("root").0, json!(5)));
    let as_bob = login.access(&login.impersonate(&as_admin, json!(3)));
    assert_eq!(claims_of(&login.access(&login.refresh(&as_bob)))["act"], json!({"sub": "5", "act": {"sub": "1"}}));
    login.sql("UPDATE auth_user SET is_active = 0 WHERE id = 1");
    assert_eq!(said(&login.refresh(&as_bob)), FORBIDDEN);
}
