//! The login and impersonation cookies.

use super::site::*;
use crate::harness::{Reply, json};

const BOTH: &str = "cookie: jwt, impersonation_cookie: as";

/// Each cookie that is set, without its attributes.
fn set(reply: &Reply) -> Vec<&str> {
    reply.all("set-cookie").into_iter().map(|field| field.split(';').next().unwrap()).collect()
}

#[test]
fn obtain_refresh_and_verify_set_the_cookie_with_its_attributes() {
    for (cookie, attributes) in [
        ("", None),
        ("cookie: jwt", Some("HttpOnly; Max-Age=300; Path=/; SameSite=Lax; Secure")),
        (
            "cookie: {name: jwt, domain: example.com, path: /api, same_site: strict, secure: false}, lifetime: 1min",
            Some("HttpOnly; Max-Age=60; Domain=example.com; Path=/api; SameSite=Strict"),
        ),
    ] {
        let login = DRF_JWT.start_with(endpoints(cookie));
        let token = login.log_in("alice").0;
        for reply in [login.obtain("alice", PASSWORD), login.refresh(&token), login.verify(&token)] {
            assert_eq!(reply.header("set-cookie").map(|field| field.split_once(" GMT; ").unwrap().1), attributes);
            assert!(attributes.is_none() || set(&reply) == [format!("jwt={}", login.access(&reply))]);
        }
    }
}

#[test]
fn the_impersonation_cookie_comes_first_and_logging_out_of_it_leaves_the_login() {
    let login = DRF_JWT.start_with(endpoints(BOTH));
    let user = |cookies: &str| {
        assert_eq!(login.gateway.get("/api").header("Cookie", cookies).send().status, 200);
        login.gateway.app().last().header("x-user-id").unwrap().to_owned()
    };
    let post =
        |path, cookies: &str| login.gateway.post(path).header("Cookie", cookies).json(&json!({"user": 3})).send();
    let own = set(&login.obtain("root", PASSWORD)).concat();
    let other = set(&post("/as/", &own)).concat();
    let both = format!("{own}; {other}");
    assert_eq!(user(&both), "3");
    assert!(set(&login.refresh(other.strip_prefix("as=").unwrap())).concat().starts_with("as=ey"));

    assert_eq!(set(&post("/logout/", &both)), ["as="]);
    assert_eq!(user(&own), "1");
    let out = post("/logout/", &own);
    assert!(set(&out) == ["jwt="] && out.header("set-cookie").unwrap().contains("Max-Age=0"));
}

#[test]
fn a_new_login_ends_an_impersonation() {
    let login = DRF_JWT.start_with(endpoints(BOTH));
    let body = json!({"username": "alice", "password": PASSWORD});
    assert_eq!(set(&login.gateway.post("/obtain/").header("Cookie", "a=b; as=old").json(&body).send())[1], "as=");
}

#[test]
fn a_form_on_another_site_can_neither_plant_a_login_nor_use_one() {
    let login = DRF_JWT.start_with(endpoints(BOTH));
    let cookie = set(&login.obtain("root", PASSWORD)).concat();
    let forge = |path| {
        let request =
            login.gateway.post(path).header("Sec-Fetch-Site", "cross-site").header("Sec-Fetch-Mode", "navigate");
        request.header("Cookie", &cookie).json(&json!({"username": "bob", "password": PASSWORD, "user": 3})).send()
    };
    assert!(set(&forge("/obtain/")).is_empty());
    assert_eq!(["/as/", "/logout/"].map(|path| forge(path).status), [403, 403]);
}

#[test]
fn a_refresh_token_never_becomes_the_cookie() {
    let login = SIMPLEJWT.start_with(endpoints("cookie: jwt"));
    let reply = login.obtain("alice", PASSWORD);
    assert_eq!(set(&reply), [format!("jwt={}", login.access(&reply))]);
    assert!(set(&login.verify(&login.member(&reply, "refresh"))).is_empty());
}
