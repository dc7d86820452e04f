//! The access log says whose credential it was, once that is proven.

use super::*;
use crate::token_endpoints::site::*;

#[test]
fn a_genuine_credential_that_is_refused_names_its_user() {
    let login = with_every_kind();
    let gateway = &login.gateway;
    login.sql("INSERT INTO authtoken_token VALUES ('gones-key', 4)");
    gateway.revoke(json!({"user": "bob", "disable": true}));
    let bearer = |claims| format!("Bearer {}", token(claims));
    let forged = sign(&json!({"alg": "HS256"}), &json!({"sub": "2", "exp": now() + 60.0}), "another secret");
    for (index, (authorization, user)) in [
        (bearer(json!({"sub": "002", "exp": 1000})), json!("2")),
        (bearer(json!({"sub": "2", "type": "refresh"})), json!("2")),
        (bearer(json!({"sub": "3"})), json!("3")),
        (bearer(json!({"sub": "4"})), json!("4")),
        (bearer(json!({"sub": "99"})), json!("99")),
        ("Token gones-key".to_owned(), json!("4")),
        (basic("gone", PASSWORD), json!("4")),
        (basic("alice", "a guess"), Value::Null),
        (format!("Bearer {forged}"), Value::Null),
    ]
    .into_iter()
    .enumerate()
    {
        let path = format!("/{index}");
        assert_eq!(gateway.get(&path).header("Authorization", &authorization).send().status, 401);
        assert_eq!(gateway.logged(&path)["user"], user, "{authorization}");
    }
}

#[test]
fn a_name_is_not_logged_as_if_it_were_an_id() {
    let login = PLAIN.start_with(With { issuer: "user_claim: username", ..With::default() });
    assert_eq!(login.gateway.verdict_on(&token(json!({"username": "1", "exp": 1000}))), "401 token_expired");
    assert_eq!(login.gateway.logged("/")["user"], "name:1");
}

#[test]
fn a_login_names_its_user_and_a_wrong_password_does_not() {
    let login = SIMPLEJWT.start();
    let (access, refresh) = login.log_in("alice");
    login.verify(&access);
    login.refresh(&refresh);
    login.post("/logout/", json!({"refresh": refresh}));
    for path in ["/obtain/", "/verify/", "/refresh/", "/logout/"] {
        let line = login.gateway.logged(path);
        assert_eq!((&line["status"], &line["issuer"], &line["user"]), (&json!(200), &json!("app"), &json!("2")));
    }
    login.post("/obtain", json!({"username": "alice", "password": "a guess"}));
    assert_eq!(login.gateway.logged("/obtain")["user"], Value::Null);
}

#[test]
fn a_token_after_the_wrong_scheme_is_logged_as_that() {
    let (gateway, token) = (Gateway::start(""), token_for("2"));
    for (path, value, fault) in
        [("/a", format!("JWT {token}"), "has the scheme JWT"), ("/b", token.clone(), "has no scheme")]
    {
        assert_eq!(gateway.get(path).header("Authorization", &value).send().verdict(), "401 not_authenticated");
        assert_eq!(gateway.logged(path)["cause"], format!("the authorization header {fault}; the route takes Bearer"));
    }
}
