//! What a user can add to the revocation store ends, and one login's share of it is bounded.

use super::*;
use crate::revocation::redis_server::{RedisServer, connected};
use crate::token_endpoints::site::*;

const DAY: f64 = 86_400.0;

fn log_out(login: &Login, access: &str, renewing: &str) {
    let request = login.authorized(login.gateway.post("/logout/"), access);
    assert_eq!(request.json(&json!({login.library.renewing: renewing})).send().status, login.library.success);
}

fn rotate(login: &Login, token: &str) -> String {
    login.member(&login.refresh(token), login.library.renewing)
}

#[test]
fn a_logout_is_kept_until_the_last_token_of_its_login_has_expired() {
    for library in ALL {
        let login = library.start_with(endpoints("lifetime: 10min, refresh_window: 3day"));
        let (access, renewing) = login.log_in("alice");
        log_out(&login, &access, &renewing);
        let [record] = &login.gateway.revocations()[..] else { panic!("{library:?}") };
        let expires: jiff::Timestamp = record["expires_at"].as_str().unwrap().parse().unwrap();
        let days = (expires.as_second() as f64 - now()) / DAY;
        assert!((3.99..4.05).contains(&days), "{library:?}: {days}");
    }
}

#[test]
fn check_warns_where_only_the_app_knows_when_a_login_ends() {
    let check = |more| {
        Site::new(&format!("issuers: {{app: {{secret: '${{JWT_SECRET}}', endpoints: {{logout: /out, {more}}}}}}}"))
            .run(&["check"])
    };
    assert!(check("").stderr.contains("set `refresh_window`"));
    assert_eq!(check("refresh_window: 30day").stderr, "");
}

#[test]
fn a_refresh_token_does_not_outlive_the_record_of_its_logout() {
    let login = PLAIN.start_with(endpoints("refresh_window: 1day"));
    let (_, refresh) = login.log_in("alice");
    let aged = |days: f64| altered(&refresh, json!({"iat": now() - days * DAY, "jti": days.to_string()}));
    assert_eq!([1.9, 2.1].map(|days| login.refresh(&aged(days)).verdict()), ["200", "401 token_expired"]);
}

#[test]
fn any_number_of_rotations_take_two_records_and_each_token_works_once() {
    for library in ALL {
        let site = library.site(endpoints("rotate: true"));
        let login = library.serve(&site);
        let mut tokens = vec![login.log_in("alice").1];
        for _ in 0..6 {
            tokens.push(rotate(&login, tokens.last().unwrap()));
        }
        assert_eq!(login.gateway.revocations().len(), 2, "{library:?}");
        drop(login);

        let login = library.serve(&site);
        let last = tokens.pop().unwrap();
        for spent in &tokens {
            assert_eq!(login.refresh(spent).status, if [OLD_JWT, DRF_JWT].contains(&library) { 400 } else { 401 });
        }
        let body = json!({library.renewing: last});
        let replies = race((0..8).map(|_| login.gateway.post("/refresh/").json(&body)));
        let winners: Vec<_> = replies.iter().filter(|reply| reply.status == library.success).collect();
        assert_eq!(winners.len(), 1, "{library:?}");
        rotate(&login, &login.member(winners[0], library.renewing));
        assert_eq!(login.user_of(&login.log_in("alice").0).as_deref(), Some("2"));
    }
}

#[test]
fn rotating_leaves_access_tokens_alone_and_cannot_be_lifted() {
    let login = PLAIN.start();
    let renewed = login.refresh(&login.log_in("alice").1);
    rotate(&login, &rotate(&login, &login.member(&renewed, "refresh")));
    assert_eq!(login.user_of(&login.access(&renewed)).as_deref(), Some("2"));
    assert_eq!(login.gateway.lift_revocation(login.gateway.revocations()[1]["id"].as_str().unwrap()), 400);
}

#[test]
fn the_renewals_of_a_token_that_names_no_login_are_one_login() {
    let login = OLD_JWT.start();
    let from_the_app = token(json!({"user_id": 2, "username": "alice", "orig_iat": now() as u64}));
    let renewals = [(); 2].map(|()| rotate(&login, &from_the_app));
    log_out(&login, &renewals[0], &renewals[0]);
    assert_eq!(login.user_of(&renewals[1]), None);
    assert_eq!(said(&login.refresh(&from_the_app)), r#"400 {"non_field_errors":["The token has been revoked."]}"#);
}

#[test]
#[ignore = "needs Redis"]
fn a_fleet_spends_each_token_of_a_chain_once() {
    let redis = RedisServer::start();
    let top = format!("redis: {{url: '{}', timeout: 20s}}", redis.url());
    let node =
        || Login { gateway: connected(PLAIN.site(With { top: &top, ..With::default() }).serve()), library: PLAIN };
    let nodes = [node(), node()];
    let mut token = nodes[0].log_in("alice").1;
    for _ in 0..5 {
        let replies = race(
            nodes.iter().cycle().take(6).map(|node| node.gateway.post("/refresh/").json(&json!({"refresh": token}))),
        );
        let (won, lost): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 200);
        assert!(won.len() == 1 && lost.iter().all(|reply| reply.verdict() == REVOKED));
        token = nodes[0].member(won[0], "refresh");
    }
    assert_eq!(redis.ask::<usize>("ZCARD tollgate:revocations:log"), 2);
}

#[test]
fn a_logout_with_a_renewal_covers_the_longer_token_that_it_came_from() {
    let exp = now() as u64 + 30 * 86_400;
    for (library, claims) in [
        (DRF_JWT, json!({"username": "alice", "orig_iat": now() as u64, "jti": "first", "exp": exp})),
        (DRF_JWT, json!({"username": "alice", "orig_iat": now() as u64, "exp": exp})),
        (PLAIN, json!({"sub": "2", "token_type": "refresh", "sid": "s", "exp": exp})),
        (PLAIN, json!({"sub": "2", "token_type": "refresh", "exp": exp})),
    ] {
        let (login, first) = (library.start_with(endpoints("rotate: false")), token(claims));
        let renewed = login.access(&login.refresh(&first));
        assert_eq!(login.authorized(login.gateway.post("/logout/"), &renewed).send().status, library.success);
        assert_eq!(login.refresh(&first).status, if library == PLAIN { 401 } else { 400 });
        let expires: jiff::Timestamp = login.gateway.revocations()[0]["expires_at"].as_str().unwrap().parse().unwrap();
        assert_eq!(expires.as_second() as u64, exp + 86_400);
    }
}

#[test]
fn revoking_a_rotated_token_ends_its_successors() {
    let login = SIMPLEJWT.start_with(endpoints("rotate: true"));
    for steps_back in [1, 2] {
        let mut tokens = vec![login.log_in("alice").1];
        (0..2).for_each(|index| tokens.push(rotate(&login, &tokens[index])));
        login.gateway.revoke(json!({"token": tokens[2 - steps_back]}));
        assert_eq!(login.refresh(&tokens[2]).status, 401);
    }
}
