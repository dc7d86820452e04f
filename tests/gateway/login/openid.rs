//! The authorization code flow, and what goes wrong in it.

use super::*;
use crate::token_endpoints::site::With;

const TO_LOGIN: &str = "/.tollgate/login?";

#[test]
#[ignore = "needs oidc-provider"]
fn a_person_comes_back_to_the_very_address_and_the_app_gets_no_cookie_of_the_gateway() {
    for login in [LOGIN, "client_id: public", "client_id: public, userinfo: true"] {
        let sso = Sso::with(login, "");
        let (mut browser, target) = (sso.browser(), "/a%20b/c?x=%2F&y=a+b&z=%26%3d");
        browser.add_cookie("theme", "dark");
        assert_eq!(browser.log_in(target, "alice").status, 200);
        let seen = sso.gateway.app().last();
        assert_eq!(seen.target(), target);
        let told = ["X-User-Id", "X-User-Issuer", "X-User-Email", "Cookie", "Authorization"].map(|it| seen.header(it));
        assert_eq!(told, [Some("alice"), Some("sso"), Some("alice@example.com"), Some("theme=dark"), None]);
        assert_eq!(browser.cookies("tollgate_login").len(), 0);
        assert_eq!(browser.fetch("/.tollgate/me").json()["user"], "alice");
        assert_eq!(sso.provider.count("/token"), 1);
    }
}

#[test]
#[ignore = "needs oidc-provider"]
fn the_providers_access_token_reaches_the_app_on_request() {
    let sso = Sso::with(&format!("{LOGIN}, forward_access_token: true"), "");
    sso.signed_in("alice");
    let seen = sso.gateway.app().last();
    let userinfo = Request::new(sso.provider.address, "GET", "/me");
    assert_eq!(userinfo.header("Authorization", seen.header("Authorization").unwrap()).send().json()["sub"], "alice");
}

#[test]
#[ignore = "needs oidc-provider"]
fn only_a_navigation_is_redirected() {
    let sso = Sso::start("");
    let page = || sso.gateway.get("/").header("Accept", "text/html");
    for request in [page(), sso.gateway.get("/").header("Sec-Fetch-Mode", "navigate")] {
        let reply = request.send();
        assert_eq!((reply.status, reply.header("Cache-Control")), (302, Some("no-store")));
        assert!(reply.header("Location").unwrap().starts_with(TO_LOGIN));
    }
    let prefetch = page().header("Sec-Fetch-Mode", "navigate").header("Sec-Purpose", "prefetch");
    for request in [sso.gateway.get("/"), page().header("Sec-Fetch-Mode", "cors"), prefetch] {
        let reply = request.send();
        assert_eq!((reply.verdict().as_str(), reply.header("Set-Cookie")), ("401 not_authenticated", None));
    }
    assert_eq!(page_verdict(&sso.browser().submit("/", "a=1")), "401 not_authenticated");
}

#[test]
#[ignore = "needs oidc-provider"]
fn the_return_address_stays_on_the_site() {
    let sso = Sso::start("");
    let mut browser = sso.signed_in("alice");
    for (next, location) in [
        ("//other.example", "/.//other.example"),
        ("/%5Cother.example", "/./\\other.example"),
        ("/%09/other.example", "/%09/other.example"),
        ("https://other.example/", "/"),
        ("javascript:1", "/"),
    ] {
        assert_eq!(browser.step(&format!("{TO_LOGIN}next={next}")).header("Location"), Some(location));
    }
}

#[test]
#[ignore = "needs oidc-provider"]
fn logins_in_two_tabs_both_finish_and_unfinished_ones_do_not_pile_up() {
    let sso = Sso::start("");
    let mut browser = sso.browser();
    let callbacks = ["/one", "/two"].map(|path| (path, browser.callback(path, "login=alice")));
    for (path, callback) in callbacks {
        assert_eq!((browser.open(&callback).status, sso.gateway.app().last().target()), (200, path));
    }
    let mut restless = sso.browser();
    for _ in 0..20 {
        assert_eq!(restless.step("/.tollgate/login").status, 302);
    }
    assert_eq!(restless.cookies("tollgate_login").len(), 5);
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_replayed_callback_goes_on_and_a_foreign_one_signs_nobody_in() {
    let sso = Sso::start("");
    let mut browser = sso.browser();
    let callback = browser.callback("/page", "login=alice");

    let mut victim = sso.browser();
    assert_eq!(victim.open(&callback).status, 200);
    assert!(victim.url.contains("/interaction/"));
    assert_eq!((victim.fetch("/").verdict().as_str(), sso.provider.count("/token")), ("401 not_authenticated", 0));

    for _ in 0..2 {
        assert_eq!((browser.open(&callback).status, sso.gateway.app().last().target()), (200, "/page"));
    }
    assert_eq!(sso.provider.count("/token"), 1);
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_browser_that_drops_the_gateways_cookies_is_told_so_after_one_more_try() {
    let sso = Sso::start("");
    let (mut browser, mut url) = (sso.browser(), "/".to_owned());
    for _ in 0..2 {
        url = browser.callback(&url, "login=alice");
        browser.cookies("tollgate_login").into_iter().for_each(String::clear);
    }
    let page = browser.open(&url);
    assert_eq!(page_verdict(&page), "400 login_failed");
    assert_says(&page, "Allow cookies");
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_bad_callback_gets_a_page_with_its_cause() {
    let sso = Sso::start("");
    for (form, from, to, cause) in [
        ("answer=no", "the+user", "%3Cscript%3E", "access_denied"),
        ("login=alice", "state=", "state=x", "<code>state</code> is missing, damaged"),
        ("login=alice", "iss=http", "iss=https", "names another provider"),
        ("login=alice", "iss=", "other=", "has no <code>iss</code>"),
        ("login=alice", "code=", "other=", "neither a code nor an error"),
    ] {
        let mut browser = sso.browser();
        let callback = browser.callback("/", form);
        assert!(callback.contains(from), "{callback}");
        let page = browser.open(&callback.replace(from, to));
        assert_eq!(page_verdict(&page), "400 login_failed");
        assert_says(&page, cause);
        assert!(!page.text().contains("<script"));
        assert!(page.header("Content-Security-Policy").unwrap().starts_with("default-src 'none'"));
    }
    assert_eq!(sso.provider.count("/token"), 0);
    sso.provider.set("status=502");
    assert_eq!(page_verdict(&sso.browser().log_in("/", "alice")), "503 unavailable");
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_wrong_client_secret_is_named_and_does_not_loop() {
    let sso = Sso::with("client_id: gateway, client_secret: wrong-secret", "");
    let page = sso.browser().log_in("/", "alice");
    assert_eq!(page_verdict(&page), "503 unavailable");
    assert_says(&page, "invalid_client");
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_cut_or_forged_cookie_is_refused_and_a_new_login_replaces_it() {
    let sso = Sso::start("");
    let genuine = sso.signed_in("alice");
    let damages: [fn(&mut String); 3] =
        [|it| it.truncate(it.len() - 9), |it| it.insert(30, 'A'), |it| *it = "x".into()];
    for damage in damages {
        let mut browser = genuine.clone();
        browser.cookies("tollgate_session").into_iter().for_each(damage);
        let reply = browser.fetch("/");
        assert_eq!(reply.verdict(), "401 token_invalid");
        assert_says(&reply, "damaged or cut short");
        assert_eq!((browser.open("/").status, browser.fetch("/").status), (200, 200));
    }
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_cookie_holds_only_the_groups_that_rules_name_and_is_split_up_to_a_bound() {
    let rule = "routes: [{path: /, require: {claims: {groups: 00000000-0000-4000-8000-000000000299}}}]";
    let sso = Sso::start(rule);
    assert!(matches!(&sso.signed_in("groups-300").cookies("tollgate_session")[..], [one] if one.len() < 1000));

    let sso = Sso::start("headers: {X-Groups: {claim: groups}}");
    assert_eq!(sso.signed_in("groups-100").cookies("tollgate_session").len(), 2);
    assert_eq!(sso.gateway.app().last().header("X-Groups").unwrap().matches("-4000-").count(), 100);
    let page = sso.browser().log_in("/", "groups-600");
    assert_eq!(page_verdict(&page), "401 token_invalid");
    assert_says(&page, "too large for a session cookie");
}

#[test]
#[ignore = "needs oidc-provider"]
fn rules_refuse_with_a_page_that_says_who_and_why() {
    let sso = Sso::start(
        "routes:
  - {path: /, require: {email_domain: example.com}}
  - {path: /other, require: {email_domain: ample.com}}
  - {path: /in, require: {claims: {groups: staff}}}
  - {path: /out, require: {not: {claims: {groups: banned}}}}",
    );
    let mut alice = sso.signed_in("%3Cb%3Ealice");
    let page = alice.open("/other");
    assert_eq!(page_verdict(&page), "403 permission_denied");
    assert_says(&page, "&lt;b&gt;alice");
    assert_says(&page, "use another account");
    assert_eq!([alice.fetch("/in").verdict(), alice.fetch("/out").verdict()], ["403 permission_denied", "200"]);

    let mut overage = sso.signed_in("overage");
    for path in ["/in", "/out"] {
        let page = overage.open(path);
        assert_eq!(page_verdict(&page), "403 permission_denied");
        assert_says(&page, "your groups, which your provider left out");
    }
}

#[test]
fn an_email_that_is_marked_unverified_meets_no_domain() {
    let gateway = Gateway::start("routes: [{path: /, require: {email_domain: [example.com, '*.example.org']}}]");
    for (email, verified, verdict) in [
        ("a@Example.com", json!(true), "200"),
        ("a@eu.example.org", json!("true"), "200"),
        ("a@example.com", json!(false), "403 permission_denied"),
        ("a@example.com", json!("false"), "403 permission_denied"),
        ("a@example.com@other.example", json!(true), "403 permission_denied"),
        ("a@notexample.com", json!(true), "403 permission_denied"),
        ("example.com", json!(true), "403 permission_denied"),
    ] {
        let token = token(json!({"sub": "1", "email": email, "email_verified": verified}));
        assert_eq!(gateway.get("/").bearer(&token).send().verdict(), verdict, "{email} {verified}");
    }
}

#[test]
#[ignore = "needs oidc-provider"]
fn several_issuers_are_a_choice_and_a_bearer_token_wins() {
    let port = free_port();
    let (provider, site) = (Provider::start(port), crate::token_endpoints::site::PLAIN.site(With::default()));
    site.configure(&format!(
        "listen: 127.0.0.1:{port}\n\
         issuers: {{{}, staff: {{users: {{database: 'sqlite:app.db'}}, login: form}}, api: {{secret: '${{JWT_SECRET}}'}}}}\n\
         routes: [{{path: /, issuers: [sso, staff, api]}}, {{path: /api, issuers: api}}]",
        provider.issuer(LOGIN)
    ));
    let gateway = site.serve();
    let mut browser = Browser::new(gateway.address);
    let page = browser.open("/");
    assert_says(&page, "Continue with sso");
    assert_says(&page, "current-password");
    assert_eq!(browser.log_in("/.tollgate/login?issuer=sso", "alice").status, 200);

    let navigation = || browser.request(gateway.address, "GET", "/").header("Accept", "text/html");
    assert_eq!(navigation().bearer(&token_for("42")).send().status, 200);
    assert_eq!(gateway.app().last().header("X-User-Id"), Some("42"));
    assert_eq!(navigation().bearer("a.b.c").send().verdict(), "401 token_invalid");
    assert_eq!(browser.open("/api").verdict(), "401 not_authenticated");
}

#[test]
#[ignore = "needs oidc-provider"]
fn an_account_that_the_issuer_refuses_can_be_changed() {
    let port = free_port();
    let provider = Provider::start(port);
    let gateway = Gateway::start(&provider.yaml(port, LOGIN, "").replace("login:", "claims: {name: alice}, login:"));
    let mut browser = Browser::new(gateway.address);
    let page = browser.log_in("/", "bob");
    assert_eq!(page_verdict(&page), "400 login_failed");
    assert_says(&page, "bob@example.com");
    assert_says(&page, "/.tollgate/login?next=/&amp;issuer=sso&amp;prompt=login");
    assert_says(&browser.open("/.tollgate/login?next=/&issuer=sso&prompt=login"), "id=\"login\"");
}
