//! Refreshing: windows, types and rotation.

use std::process::Command;

use super::site::*;
use crate::harness::{Gateway, Process, SECRET, eventually, free_port, json, now, sign, token, wait_for_port};

const WEEK: u64 = 7 * 86_400;

#[test]
fn a_refreshed_token_passes_and_only_rotation_ends_the_old_one() {
    for library in ALL {
        for rotate in [false, true] {
            let login = library.start_with(endpoints(&format!("rotate: {rotate}")));
            let mut renewing = login.log_in("alice").1;
            // Within one second, where a successor could come out the same as the token it replaces.
            for _ in 0..3 {
                let reply = login.refresh(&renewing);
                assert_eq!(login.user_of(&login.access(&reply)).as_deref(), Some("2"), "{library:?}");
                assert_eq!(login.refresh(&renewing).status == library.success, !rotate, "{library:?}");
                assert_eq!(reply.json()["refresh"].is_string(), rotate && library.renewing == "refresh");
                renewing = reply.json()[library.renewing].as_str().map_or(renewing, str::to_owned);
            }
        }
    }
}

#[test]
fn the_two_tokens_of_a_pair_cannot_stand_in_for_each_other() {
    for library in [PLAIN, SIMPLEJWT, ITSDANGEROUS] {
        let login = library.start();
        let (access, refresh) = login.log_in("alice");
        assert_eq!((login.user_of(&refresh), login.refresh(&access).status), (None, 401), "{library:?}");
    }
}

#[test]
fn an_apps_own_itsdangerous_pair_is_told_apart_by_lifetime() {
    let login = ITSDANGEROUS.start_with(With { issuer: "algorithms: HS256", ..With::default() });
    let start = now() as u64;
    let lasting = |seconds| {
        sign(&json!({"alg": "HS256", "iat": start, "exp": start + seconds}), &json!({"user_id": 2, "shop": 9}), SECRET)
    };
    assert_eq!((login.user_of(&lasting(3601)), login.refresh(&lasting(3600)).status), (None, 401));
    let access = login.access(&login.refresh(&lasting(3601)));
    assert_eq!((login.user_of(&access).as_deref(), &claims_of(&access)["shop"]), (Some("2"), &json!(9)));
}

#[test]
fn the_window_counts_from_the_login_which_later_tokens_keep() {
    let login = DRF_JWT.start();
    let began = now() as u64 - WEEK + 600;
    let first = altered(&login.log_in("alice").0, json!({"orig_iat": began, "unknown": 1}));
    let second = login.access(&login.refresh(&first));
    let third = claims_of(&login.access(&login.refresh(&second)));
    assert_eq!((&third["orig_iat"], &third["orig_jti"]), (&json!(began), &claims_of(&first)["jti"]));
    assert_eq!(names(&third), "username iat exp jti user_id orig_iat orig_jti");
}

#[test]
fn simplejwt_carries_claims_over_and_a_sliding_token_keeps_its_id_and_end() {
    let login = SLIDING.start();
    let old = altered(&login.log_in("alice").0, json!({"refresh_exp": now() as u64 + 600, "shop": 9}));
    let new = claims_of(&login.access(&login.refresh(&old)));
    for name in ["jti", "refresh_exp", "shop"] {
        assert_eq!(new[name], claims_of(&old)[name]);
    }
}

#[test]
fn the_single_token_libraries_refuse_in_their_own_words() {
    let logins = [OLD_JWT.start(), DRF_JWT.start()];
    let past = now() as u64 - WEEK - 2;
    for (change, errors) in [
        (json!({"exp": past}), ["Signature has expired.", "Token has expired."]),
        (json!({"orig_iat": past}), ["Refresh has expired."; 2]),
        (json!({"orig_iat": null}), ["orig_iat field is required.", "orig_iat field not found in token."]),
        (json!({"username": "nobody", "user_id": 99}), ["User doesn't exist."; 2]),
        (json!({"username": "gone", "user_id": 4}), ["User account is disabled."; 2]),
    ] {
        for (login, error) in logins.iter().zip(errors) {
            let reply = login.refresh(&altered(&login.log_in("alice").0, change.clone()));
            assert_eq!(said(&reply), format!(r#"400 {{"non_field_errors":["{error}"]}}"#));
        }
    }
    assert_eq!(said(&logins[1].refresh("not a token")), r#"400 {"non_field_errors":["Error decoding token."]}"#);
}

#[test]
fn simplejwt_refuses_in_its_own_words() {
    let not_valid = |detail| format!(r#"401 {{"detail":"{detail}","code":"token_not_valid"}}"#);
    let no_account = || r#"401 {"detail":"No active account found for the given token."}"#.to_owned();
    let (pair, sliding) = (SIMPLEJWT.start(), SLIDING.start());
    for (login, change, expected) in [
        (&pair, json!({"exp": 1}), not_valid("Token is expired")),
        (&pair, json!({"token_type": "access"}), not_valid("Token has wrong type")),
        (&pair, json!({"jti": null}), not_valid("Token has no id")),
        (&pair, json!({"user_id": "4"}), no_account()),
        (&pair, json!({"user_id": "99"}), no_account()),
        (&sliding, json!({"refresh_exp": 1}), not_valid("Token 'refresh_exp' claim has expired")),
    ] {
        let reply = login.refresh(&altered(&login.log_in("alice").1, change));
        assert_eq!((said(&reply), reply.header("www-authenticate")), (expected, Some(r#"Bearer realm="api""#)));
    }
}

#[test]
fn a_change_of_password_ends_refreshing_where_tokens_record_it() {
    let login = SIMPLEJWT.start_with(users("revoke_on_password_change: true"));
    let refresh = login.log_in("alice").1;
    assert_eq!(login.user_of(&login.access(&login.refresh(&refresh))).as_deref(), Some("2"));
    login.sql(&format!("UPDATE auth_user SET password = '{}' WHERE id = 2", hash("new", 1)));
    eventually("the change is seen", || login.refresh(&refresh).verdict() == "401 password_changed");
}

#[test]
fn without_a_directory_the_token_alone_is_renewed() {
    let gateway = Gateway::start("issuers: {app: {secret: '${JWT_SECRET}', endpoints: {refresh: /refresh/}}}");
    let login = Login { gateway, library: PLAIN };
    let access = login.access(&login.refresh(&token(json!({"sub": "x", "scope": "read", "token_type": "refresh"}))));
    assert_eq!((login.user_of(&access).as_deref(), &claims_of(&access)["scope"]), (Some("x"), &json!("read")));
}

#[test]
fn of_simultaneous_refreshes_exactly_one_wins_and_a_restart_remembers() {
    let site = SIMPLEJWT.site(endpoints("rotate: true"));
    let login = SIMPLEJWT.serve(&site);
    let first = login.log_in("alice").1;
    let last = (0..5).fold(first.clone(), |token, _| sole_successor(&[&login], &token));
    drop(login);
    let login = SIMPLEJWT.serve(&site);
    assert_eq!([first, last].map(|token| login.refresh(&token).status), [401, 200]);
}

#[test]
#[ignore = "needs redis-server"]
fn across_nodes_exactly_one_refresh_wins_and_none_while_redis_is_away() {
    let port = free_port();
    let start_redis = || {
        let arguments = ["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""];
        let redis = Process::spawn(Command::new("redis-server").args(arguments));
        wait_for_port(port);
        redis
    };
    let redis = start_redis();
    let top = format!("redis: redis://127.0.0.1:{port}");
    let [one, two] = [(); 2].map(|()| SIMPLEJWT.start_with(With { top: &top, ..endpoints("rotate: true") }));
    let last = (0..10).fold(one.log_in("alice").1, |token, _| sole_successor(&[&one, &two], &token));

    drop(redis);
    assert_eq!(two.refresh(&last).verdict(), "503 unavailable");
    let _redis = start_redis();
    eventually("the token is still good", || two.refresh(&last).status == 200);
}

#[track_caller]
fn sole_successor(nodes: &[&Login], token: &str) -> String {
    let requests = nodes.iter().map(|node| node.gateway.post("/refresh/").json(&json!({"refresh": token})));
    let (won, lost): (Vec<_>, Vec<_>) =
        race(requests.cycle().take(16)).into_iter().partition(|reply| reply.status == 200);
    assert_eq!(won.len(), 1);
    for reply in lost {
        assert_eq!(said(&reply), r#"401 {"detail":"Token is blacklisted","code":"token_not_valid"}"#);
    }
    nodes[0].member(&won[0], "refresh")
}
