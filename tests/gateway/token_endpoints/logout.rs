//! Logging out is a revocation.

use super::site::*;
use crate::harness::{Reply, Value, json};

fn log_out(login: &Login, caller: &str, body: Value) -> Reply {
    login.authorized(login.gateway.post("/logout/"), caller).json(&body).send()
}

#[test]
fn logout_ends_every_token_of_that_login_and_no_other_login() {
    for library in [PLAIN, OLD_JWT, DRF_JWT, SLIDING, ITSDANGEROUS] {
        let login = library.start_with(endpoints("rotate: false"));
        let ((first, renewing), (other, _)) = (login.log_in("alice"), login.log_in("alice"));
        let later = login.access(&login.refresh(&renewing));
        assert!(login.user_of(&first).is_some() && login.user_of(&later).is_some());

        assert_eq!(log_out(&login, &later, json!({"token": later})).status, library.success);
        assert_eq!((login.user_of(&first), login.user_of(&later)), (None, None), "{library:?}");
        assert!(login.refresh(&renewing).status >= 400 && login.verify(&first).status >= 400, "{library:?}");
        assert!(login.user_of(&other).is_some() && login.user_of(&login.log_in("alice").0).is_some(), "{library:?}");
    }
}

#[test]
fn drf_jwt_needs_a_caller_and_revokes_its_token_unless_given_another() {
    let login = DRF_JWT.start();
    let (alice, bob) = (login.log_in("alice").0, login.log_in("bob").0);
    let anonymous = login.post("/logout/", json!({"token": bob}));
    assert_eq!(said(&anonymous), r#"401 {"detail":"Authentication credentials were not provided."}"#);
    for (token, expected) in [
        (altered(&bob, json!({"exp": 1})), r#"400 {"non_field_errors":["Token has expired."]}"#),
        (altered(&bob, json!({"username": "gone", "user_id": 4})), r#"400 ["User account is disabled."]"#),
        (String::new(), r#"400 {"token":["This field may not be blank."]}"#),
    ] {
        assert_eq!(said(&log_out(&login, &alice, json!({"token": token}))), expected);
    }

    assert_eq!(login.access(&log_out(&login, &alice, json!({"token": bob}))), bob);
    assert_eq!((login.user_of(&bob), login.user_of(&alice).as_deref()), (None, Some("2")));
    assert_eq!(login.access(&log_out(&login, &alice, json!({}))), alice);
    assert_eq!(said(&log_out(&login, &alice, json!({}))), r#"403 {"detail":"Token is blacklisted."}"#);
}

#[test]
fn simplejwt_revokes_a_refresh_token_for_whoever_holds_it() {
    let login = SIMPLEJWT.start();
    let (access, refresh) = login.log_in("alice");
    let log_out = |token| said(&login.post("/logout/", json!({"refresh": token})));
    let blacklisted = r#"401 {"detail":"Token is blacklisted","code":"token_not_valid"}"#;
    assert_eq!(log_out(&access), r#"401 {"detail":"Token has wrong type","code":"token_not_valid"}"#);
    assert_eq!(
        [log_out(&refresh), log_out(&refresh), said(&login.refresh(&refresh))],
        ["200 {}", blacklisted, blacklisted]
    );
    assert_eq!(said(&login.verify(&refresh)), r#"400 {"non_field_errors":["Token is blacklisted"]}"#);
    assert!(login.user_of(&access).is_some());
}

#[test]
fn both_tokens_of_a_pair_that_names_no_login_are_revoked() {
    let login = PLAIN.start();
    let [access, refresh] = <[_; 2]>::from(login.log_in("alice")).map(|token| altered(&token, json!({"sid": null})));
    assert_eq!(log_out(&login, &access, json!({"refresh": refresh})).status, 200);
    assert_eq!((login.user_of(&access), login.refresh(&refresh).verdict()), (None, "401 token_revoked".into()));
}
