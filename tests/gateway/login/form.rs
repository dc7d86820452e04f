//! The password page over the app's own table.

use super::*;
use crate::token_endpoints::site::{PLAIN, With, claims_of, endpoints, hash, sql};

const ALICE: &str = "username=alice&password=correct+horse";
const ISSUERS: &str = "issuers: {staff: {users: {database: 'sqlite:app.db', refresh: 1s}, login: form}}";

pub fn start(rest: &str) -> Gateway {
    let site = PLAIN.site(With::default());
    site.configure(&format!("{ISSUERS}\n{rest}"));
    site.serve()
}

fn signed_in(gateway: &Gateway, form: &str) -> Browser {
    let mut browser = Browser::new(gateway.address);
    assert_eq!(browser.submit("/.tollgate/login", form).status, 200);
    browser
}

#[test]
fn a_password_opens_a_session_that_remember_me_keeps() {
    let gateway = start("trusted_proxies: 127.0.0.1");
    let mut browser = Browser::new(gateway.address);
    assert_says(&browser.open("/notes?a=%22"), "name=\"next\" value=\"/notes?a=%22\"");
    assert_eq!(browser.submit("/.tollgate/login", &format!("{ALICE}&next=%2Fnotes")).status, 200);
    let seen = gateway.app().last();
    assert_eq!((seen.target(), seen.header("X-User-Id"), seen.header("Cookie")), ("/notes", Some("2"), None));

    let cookie = |more: &str, scheme| {
        let request = gateway.post("/.tollgate/login").header("X-Forwarded-Proto", scheme);
        request.body(format!("{ALICE}{more}")).send().header("Set-Cookie").unwrap().to_owned()
    };
    let (plain, remembered) = (cookie("", "http"), cookie("&remember_me=true", "https"));
    assert!(plain.starts_with("tollgate_session_staff=") && !plain.contains("Max-Age"), "{plain}");
    for part in ["__Host-tollgate_session_staff=", "Secure", "HttpOnly", "SameSite=Lax", "Path=/", "Max-Age=259"] {
        assert!(remembered.contains(part), "{remembered}");
    }
}

#[test]
fn wrong_passwords_look_alike_and_are_limited() {
    let gateway = start("");
    let mut browser = Browser::new(gateway.address);
    for name in ["alice&password=wrong", "gone&password=correct+horse", "%22%3E%3Cb%3E&password=x", "bob"] {
        let page = browser.submit("/.tollgate/login", &format!("username={name}"));
        assert_eq!((page.status, page.header("Set-Cookie"), page.text().contains("<b>")), (401, None, false));
        assert_says(&page, "The name or the password is wrong.");
    }
    let statuses: Vec<_> =
        (0..30).map(|_| browser.submit("/.tollgate/login", "username=alice&password=x").status).collect();
    assert_eq!((statuses[0], statuses[29]), (401, 429));
    assert_eq!(browser.submit("/.tollgate/login", ALICE).status, 429);
}

#[test]
fn another_site_can_neither_sign_a_visitor_in_nor_write_with_their_session() {
    let gateway = start("");
    let login = gateway.post("/.tollgate/login").header("Origin", "https://other.example").body(ALICE).send();
    assert_eq!((page_verdict(&login).as_str(), login.header("Set-Cookie")), ("400 login_failed", None));
    let browser = signed_in(&gateway, ALICE);
    let write = |site| browser.request(gateway.address, "POST", "/").header("Sec-Fetch-Site", site).body("").send();
    assert_eq!([write("same-site").verdict(), write("same-origin").verdict()], ["403 cross_site", "200"]);
}

#[test]
fn deactivation_a_new_password_and_the_lifetime_each_end_a_session() {
    let gateway = start("");
    let [mut alice, mut bob, mut root] =
        ["alice", "bob", "root"].map(|name| signed_in(&gateway, &ALICE.replace("alice", name)));
    sql(&gateway.site, "UPDATE auth_user SET is_active = 0 WHERE id = 2");
    sql(&gateway.site, &format!("UPDATE auth_user SET password = '{}' WHERE id = 3", hash("new", 1)));
    eventually("Alice is out", || alice.fetch("/").status == 401);
    eventually("her session is revoked", || alice.fetch("/").verdict() == "401 token_revoked");
    eventually("Bob is out", || bob.fetch("/").verdict() == "401 token_revoked");
    assert_says(&bob.open("/"), "password has been changed");
    assert_eq!(root.fetch("/").verdict(), "200");
    gateway.reload(&format!("{ISSUERS}\nsessions: {{lifetime: 1s}}"));
    eventually("the session is over", || root.fetch("/").verdict() == "401 token_expired");
}

#[test]
fn a_session_outlives_a_restart_and_a_change_of_secret() {
    let first = start("");
    let (mut browser, site) = (signed_in(&first, ALICE), first.site.clone());
    drop(first);
    let gateway = site.serve();
    browser.site = gateway.address;
    assert_eq!(browser.fetch("/").verdict(), "200");

    let secrets = |names: &[&str]| {
        let secrets: Vec<_> = names.iter().map(|name| format!("'{name} {SECRET}'")).collect();
        gateway.reload(&format!("{ISSUERS}\nsessions: {{secret: [{}]}}", secrets.join(", ")));
    };
    secrets(&["old"]);
    let mut browser = signed_in(&gateway, ALICE);
    let mut absent = browser.clone();
    secrets(&["new", "old"]);
    assert_eq!(browser.fetch("/").verdict(), "200");
    secrets(&["new"]);
    assert_eq!([browser.fetch("/").verdict(), absent.fetch("/").verdict()], ["200", "401 token_invalid"]);
}

#[test]
fn throttles_count_a_session_by_its_user() {
    let gateway = start("throttles: {once: 1/hour}\nroutes: [{path: /}, {path: /report, throttle: once}]");
    let [mut one, mut other, mut bob] =
        ["alice", "alice", "bob"].map(|name| signed_in(&gateway, &ALICE.replace("alice", name)));
    assert_eq!([one.open("/report").status, bob.open("/report").status], [200, 200]);
    assert_eq!(page_verdict(&other.open("/report")), "429 throttled");
}

#[test]
fn remember_me_gives_a_login_with_tokens_the_longer_life() {
    let login = PLAIN.start_with(endpoints("remember: 90day"));
    let days = |remember_me| {
        let body = json!({"username": "alice", "password": "correct horse", "remember_me": remember_me});
        let first = login.member(&login.post("/obtain/", body), "refresh");
        let renewed = login.member(&login.refresh(&first), "refresh");
        [first, renewed].map(|token| ((claims_of(&token)["exp"].as_f64().unwrap() - now()) / 86_400.0).round())
    };
    assert_eq!(days(true), [90.0; 2]);
    assert!(days(false)[1] < 31.0);
}

#[test]
fn no_session_that_a_browser_had_outlives_its_logout() {
    let gateway = start("");
    let mut browser = signed_in(&gateway, ALICE);
    let mut alice = browser.clone();
    assert_eq!((browser.submit("/.tollgate/login", ALICE).status, alice.fetch("/").status), (200, 200));
    browser.submit("/.tollgate/logout", "");
    assert_eq!(alice.fetch("/").verdict(), "401 token_revoked");

    let mut browser = signed_in(&gateway, ALICE);
    let mut alice = browser.clone();
    assert_eq!(browser.submit("/.tollgate/login", &ALICE.replace("alice", "bob")).status, 200);
    assert_eq!(gateway.app().last().header("X-User-Id"), Some("3"));
    assert_eq!(alice.fetch("/").verdict(), "401 token_revoked");
}

#[test]
fn the_page_says_why_it_is_shown_again() {
    let gateway = start("");
    let mut browser = signed_in(&gateway, ALICE);
    browser.cookies("tollgate_session")[0].truncate(80);
    assert_says(&browser.open("/"), "damaged or cut short");

    gateway.reload(&format!("{ISSUERS}\npublic_url: https://wiki.example.com"));
    let page = browser.submit("/.tollgate/login", ALICE);
    assert_eq!(page_verdict(&page), "400 login_failed");
    assert_says(&page, "Sign in at https://wiki.example.com");
}

#[test]
fn the_logout_endpoint_ends_a_session_too() {
    let login = PLAIN.start_with(With { issuer: "login: form", ..With::default() });
    let mut browser = signed_in(&login.gateway, ALICE);
    assert_eq!(browser.request(browser.site, "POST", "/logout/").json(&json!({})).send().status, 200);
    assert_eq!(browser.fetch("/").verdict(), "401 token_revoked");
}
