//! Asking whether a token is valid.

use super::site::*;
use crate::harness::{json, sign};

#[test]
fn a_good_token_gets_the_librarys_reply_and_a_forged_one_its_refusal() {
    for (library, members, refusal) in [
        (OLD_JWT, "token", r#"400 {"non_field_errors":["Error decoding signature."]}"#),
        (DRF_JWT, "pk token", r#"400 {"non_field_errors":["Error decoding token."]}"#),
        (SIMPLEJWT, "", r#"401 {"detail":"Token is invalid","code":"token_not_valid"}"#),
        (PLAIN, "", r#"401 {"detail":"The token is not valid.","code":"token_invalid"}"#),
    ] {
        let login = library.start();
        let token = login.log_in("alice").0;
        let reply = login.verify(&token);
        assert_eq!((reply.status, names(&reply.json())), (library.success, members.into()));
        assert!(members.is_empty() || reply.json()["token"] == token);
        assert_eq!(said(&login.verify(&sign(&header_of(&token), &claims_of(&token), "another secret"))), refusal);
    }
}

#[test]
fn only_simplejwt_vouches_for_a_refresh_token_or_an_inactive_user() {
    for (library, inactive, status) in [(SIMPLEJWT, json!({"user_id": "4"}), 200), (PLAIN, json!({"sub": "4"}), 401)] {
        let login = library.start();
        let (access, refresh) = login.log_in("alice");
        assert_eq!([refresh, altered(&access, inactive)].map(|token| login.verify(&token).status), [status; 2]);
    }
}
