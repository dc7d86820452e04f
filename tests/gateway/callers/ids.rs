//! The user that a token names, as the gateway writes and reads it.

use super::*;
use crate::token_endpoints::site::*;

#[test]
fn a_token_that_names_its_user_by_name_ends_when_the_name_changes_hands() {
    for library in [PLAIN, DRF_JWT, SIMPLEJWT] {
        let login = library.start_with(With { issuer: "user_claim: username", ..With::default() });
        let (token, renewing) = login.log_in("alice");
        assert_eq!(claims_of(&token)["username"], "alice");
        assert_eq!(login.user_of(&token).as_deref(), Some("2"));
        login.sql("UPDATE auth_user SET username = 'was-alice' WHERE id = 2; UPDATE auth_user SET username = 'alice' WHERE id = 1");
        eventually("the token is refused", || {
            let user = login.user_of(&token);
            assert_ne!(user.as_deref(), Some("1"));
            user.is_none()
        });
        assert_eq!(login.refresh(&renewing).status, if library == DRF_JWT { 400 } else { 401 });
    }
}

#[test]
fn a_user_without_the_name_that_tokens_need_gets_none() {
    let login = PLAIN.start_with(With { issuer: "user_claim: username", users: "login_by: email", ..With::default() });
    login.sql("UPDATE auth_user SET username = NULL WHERE id = 2");
    assert_eq!(login.obtain("alice@example.com", PASSWORD).verdict(), "503 unavailable");
    assert_eq!(login.gateway.logged("/obtain/")["cause"], "user 2 has no name for the claim `username`");
}

#[test]
fn drf_jwt_tokens_hold_the_primary_key_whichever_column_is_the_id() {
    let site = DRF_JWT.site(users("columns: {id: team}"));
    sql(&site, "UPDATE auth_user SET team = 6 - id");
    let login = DRF_JWT.serve(&site);
    let (token, _) = login.log_in("alice");
    assert_eq!(claims_of(&token)["user_id"], 2);
    assert_eq!(login.user_of(&token).as_deref(), Some("4"));
    // 4 is Alice's id, but another user's primary key.
    assert_eq!([3, 4].map(|key| login.user_of(&altered(&token, json!({"user_id": key})))), [None, None]);
    assert_eq!(login.impersonate(&login.log_in("root").0, json!(4)).status, 400);
}

#[test]
fn token_mint_names_the_user_as_a_login_does() {
    let login = PLAIN.start_with(With { issuer: "user_claim: preferred_username", ..With::default() });
    login.sql("UPDATE auth_user SET username = '2' WHERE id = 1");
    let ran = login.gateway.site.run(&["token", "mint", "--user", "2"]);
    assert!(ran.stderr.contains("also the login name of user 1"), "{ran:?}");
    assert_eq!(login.user_of(ran.stdout.trim()).as_deref(), Some("2"));
}

#[test]
fn an_impersonation_ends_with_its_actor_everywhere() {
    let ends: [&dyn Fn(&Login); 4] = [
        &|login| drop(login.gateway.revoke(json!({"user": "root"}))),
        &|login| drop(login.gateway.revoke(json!({"user": "01", "disable": true}))),
        &|login| login.sql("UPDATE auth_user SET is_superuser = 0 WHERE id = 1"),
        &|login| login.sql("DELETE FROM auth_user WHERE id = 1"),
    ];
    for (end, reason) in ends.into_iter().zip(["token_revoked", "token_revoked", "token_invalid", "user_inactive"]) {
        let login = DRF_JWT.serve(&DRF_JWT.site(With::default()).app(crate::edge::scripted::mirror()));
        let [acting, of_admin] =
            ["root", "admin"].map(|name| login.access(&login.impersonate(&login.log_in(name).0, json!(2))));
        let mut websocket = open(&login.gateway, &handshake(&login.gateway, "/").bearer(&acting));
        end(&login);
        assert_eq!(close_reason(&mut websocket), reason);
        assert_eq!(login.user_of(&acting), None);
        assert_eq!([login.verify(&acting).status, login.refresh(&acting).status], [400, 403]);
        assert_eq!(login.user_of(&of_admin).as_deref(), Some("2"));
    }
}

#[test]
fn a_providers_actor_needs_no_row_but_can_be_disabled() {
    let gateway = Gateway::start("");
    let delegated = token(json!({"sub": "2", "act": {"sub": "batch-job"}}));
    assert_eq!(gateway.verdict_on(&delegated), "200");
    gateway.revoke(json!({"user": "batch-job", "disable": true}));
    assert_eq!([gateway.verdict_on(&delegated), gateway.verdict_on(&token_for("2"))], [REVOKED, "200"]);
}

#[test]
fn simplejwt_verify_sees_a_cut_off_under_any_spelling_and_a_changed_password() {
    let login = SIMPLEJWT.start_with(users("revoke_on_password_change: true"));
    let (alice, bob) = (altered(&login.log_in("alice").0, json!({"user_id": "002"})), login.log_in("bob").0);
    assert_eq!([login.verify(&alice).status, login.verify(&bob).status], [200, 200]);
    login.gateway.revoke(json!({"user": 2}));
    assert_eq!(login.verify(&alice).status, 400);
    login.sql("UPDATE auth_user SET password = 'changed' WHERE id = 3");
    eventually("the token is refused", || login.verify(&bob).status == 401);
}

#[test]
fn an_empty_password_column_has_a_stamp_too() {
    let login = SIMPLEJWT.start_with(users("revoke_on_password_change: true"));
    login.sql("UPDATE auth_user SET password = '' WHERE id = 3");
    let stamped = |stamp| token(json!({"user_id": "3", "token_type": "access", "jti": "j", "hash_password": stamp}));
    assert_eq!(login.user_of(&stamped("D41D8CD98F00B204E9800998ECF8427E")).as_deref(), Some("3"));
    assert_eq!(login.user_of(&stamped("")), None);
    assert_eq!(login.obtain("bob", "x").status, 401);
}
