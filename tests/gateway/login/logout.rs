//! Logout here and at the provider, and revocation by an operator.

use super::*;

const REVOKED: &str = "401 token_revoked";

#[test]
#[ignore = "needs oidc-provider"]
fn logout_revokes_the_cookie_ends_the_providers_login_and_says_so() {
    let sso = Sso::start("");
    let (mut browser, mut elsewhere) = (sso.signed_in("alice"), sso.signed_in("alice"));
    let mut copy = browser.clone();
    assert_says(&browser.open("/.tollgate/logout"), "alice");
    let forged =
        browser.request(sso.gateway.address, "POST", "/.tollgate/logout").header("Sec-Fetch-Site", "cross-site");
    assert_eq!(page_verdict(&forged.body("").send()), "400 login_failed");
    assert_eq!(browser.fetch("/").verdict(), "200");

    let page = browser.submit("/.tollgate/logout", "");
    assert!(browser.url.contains("id_token_hint="));
    assert_eq!(copy.fetch("/").verdict(), REVOKED);
    assert_says(&browser.confirm_logout(&page), "You are signed out");
    assert_eq!(browser.cookies("tollgate").len(), 0);
    assert_says(&browser.open("/"), "id=\"login\"");
    assert_eq!(elsewhere.fetch("/").verdict(), "200");
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_logout_at_the_provider_ends_that_session_alone() {
    let sso = Sso::start("");
    let (mut browser, mut elsewhere) = (sso.signed_in("alice"), sso.signed_in("alice"));
    let page = browser.open(&format!("http://{}/session/end", sso.provider.address));
    browser.confirm_logout(&page);
    assert_eq!(sso.provider.count("backchannel"), 1);
    assert_eq!([browser.fetch("/").verdict(), elsewhere.fetch("/").verdict()], [REVOKED, "200"]);
    assert_eq!(browser.log_in("/", "alice").status, 200);

    let events = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    let issuer = format!("http://{}", sso.provider.address);
    let claims = json!({"iss": issuer, "aud": "gateway", "sub": "alice", "iat": now(), "jti": "1", "events": events});
    for token in [sign(&json!({"alg": "HS256"}), &claims, "another secret"), "x".to_owned(), String::new()] {
        let reply = sso.gateway.post("/.tollgate/backchannel-logout").body(format!("logout_token={token}")).send();
        assert_eq!((reply.status, &reply.json()["error"]), (400, &json!("invalid_request")));
    }
    assert_eq!(elsewhere.fetch("/").verdict(), "200");
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_user_who_is_cut_off_must_log_in_at_the_provider_again() {
    // With and without `auth_time`.
    for login in [LOGIN, "client_id: public"] {
        let sso = Sso::with(login, "");
        let mut browser = sso.signed_in("alice");
        assert_eq!(sso.gateway.admin("POST", "/revocations").json(&json!({"user": "alice"})).send().status, 201);
        assert_eq!(browser.fetch("/").verdict(), REVOKED);
        assert_says(&browser.open("/"), "id=\"login\"");
        let page = browser.url.clone();
        assert_eq!((browser.submit(&page, "login=alice").status, browser.fetch("/").status), (200, 200));
    }
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_logout_at_the_provider_during_the_callback_holds() {
    let sso = Sso::start("");
    let mut browser = sso.browser();
    let (callback, mut other_tab) = (browser.callback("/", "login=alice"), browser.clone());
    let page = other_tab.open(&format!("http://{}/session/end", sso.provider.address));
    sso.provider.set("delay_ms=3000");
    std::thread::scope(|scope| {
        scope.spawn(|| browser.step(&callback));
        eventually("the provider has made the tokens", || sso.provider.count("authorization_code") == 1);
        other_tab.confirm_logout(&page);
    });
    assert_eq!(browser.fetch("/").status, 401);
}
