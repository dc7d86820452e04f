//! Tokens that are no login, and files that risk taking them for one.

use super::*;
use crate::token_endpoints::site::*;

fn with_issuer(keys: &str) -> Gateway {
    Gateway::start(&format!("issuers: {{app: {{secret: '${{JWT_SECRET}}', {keys}}}}}"))
}

#[test]
fn a_token_that_says_it_is_no_login_is_refused() {
    let gateway = with_issuer("");
    let events = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    for (claim, value) in [
        ("type", json!("refresh")),
        ("token_type", json!("Refresh")),
        ("typ", json!("Refresh")),
        ("token_use", json!("refresh")),
        ("tokenType", json!("refresh_token")),
        ("typ", json!("Offline")),
        ("typ", json!("logout+jwt")),
        ("events", events),
    ] {
        assert_eq!(gateway.verdict_on(&token(json!({"sub": "1", claim: value}))), INVALID, "{claim}");
    }
    for typ in ["logout+jwt", "application/Logout+JWT"] {
        let logout = sign(&json!({"alg": "HS256", "typ": typ}), &json!({"sub": "1", "exp": now() + 60.0}), SECRET);
        assert_eq!(gateway.verdict_on(&logout), INVALID);
        assert_eq!(with_issuer("typ: logout+jwt").verdict_on(&logout), "200");
    }
    assert_eq!(gateway.verdict_on(&token(json!({"sub": "1", "type": "access"}))), "200");
    assert_eq!(
        with_issuer("claims: {type: refresh}").verdict_on(&token(json!({"sub": "1", "type": "refresh"}))),
        "200"
    );
}

#[test]
fn no_endpoint_takes_a_logout_token() {
    for library in [DRF_JWT, SIMPLEJWT] {
        let login = library.start();
        let logout = sign(&json!({"alg": "HS256", "typ": "logout+jwt"}), &claims_of(&login.log_in("alice").1), SECRET);
        let status = if library == DRF_JWT { 400 } else { 401 };
        assert_eq!([login.verify(&logout).status, login.refresh(&logout).status], [status; 2]);
    }
}

#[test]
fn a_token_without_a_user_is_refused_where_one_is_required() {
    let nobodys = token(json!({"role": "anon"}));
    for (keys, verdict) in [
        ("", "200"),
        ("require_user: true", INVALID),
        ("user_claim: oid", INVALID),
        ("user_claim: oid, require_user: false", "200"),
    ] {
        assert_eq!(with_issuer(keys).verdict_on(&nobodys), verdict, "{keys}");
    }
    assert_eq!(PLAIN.start().gateway.verdict_on(&nobodys), INVALID);
    let gateway = PLAIN.start_with(With { issuer: "require_user: false", ..With::default() }).gateway;
    assert_eq!(
        [token_for("4"), token_for("99"), nobodys].map(|token| gateway.verdict_on(&token)),
        [INACTIVE, INACTIVE, "200"]
    );
    assert_eq!(gateway.app().last().header("x-user-id"), None);
}

#[test]
fn a_doubtful_token_is_warned_of_once_unless_the_file_settles_it() {
    let doubtful = |id| token(json!({"aud": "shop:verify-email", "cnf": {"jkt": "x"}, "type": "reset", "jti": id}));
    let counts = |keys| {
        let gateway = with_issuer(keys);
        assert_eq!([1, 2].map(|id| gateway.verdict_on(&doubtful(id))), ["200", "200"]);
        gateway.wait_for_log("(`cnf`)");
        ["set `audience`", "set `require_user: true`", "type is not that of", "(`cnf`)"]
            .map(|text| gateway.log().matches(text).count())
    };
    assert_eq!(counts(""), [1, 1, 1, 1]);
    assert_eq!(counts("audience: any, require_user: false, claims: {type: reset}"), [0, 0, 0, 1]);
    let gateway = Gateway::start("routes: [{path: /, require: {not: {has: cnf}}}]");
    assert_eq!(gateway.verdict_on(&doubtful(1)), "403 permission_denied");
}

#[test]
fn a_blacklist_that_nobody_reads_is_warned_of() {
    for (keys, warns) in [("", true), ("blacklist: false", false)] {
        let site = SIMPLEJWT.site(users(keys));
        sql(&site, "CREATE TABLE token_blacklist_blacklistedtoken (id integer PRIMARY KEY, token_id integer)");
        let login = SIMPLEJWT.serve(&site);
        login.log_in("alice");
        login.gateway.revoke(json!({"jti": "a later line in the log"}));
        login.gateway.wait_for_log("a later line in the log");
        assert_eq!(login.gateway.log().contains("add `users.blacklist: true`"), warns);
    }
}

#[test]
fn check_warns_of_a_path_as_a_secret_and_of_a_list_in_one_value() {
    let check = |keys: &str, value: &str| {
        let ran = Site::new(&format!("issuers: {{app: {{{keys}}}}}")).env("VALUE", value).run(&["check"]);
        assert_eq!(ran.status, 0, "{ran:?}");
        ran.stderr
    };
    let (secret, audience) = ("secret: '${VALUE}'", "secret: '${JWT_SECRET}', audience: '${VALUE}'");
    assert!(check(secret, "/run/secrets/the-signing-secret-of-the-app").contains("{file: PATH}"));
    assert!(check(secret, &["a".repeat(40), "b".repeat(40)].join(",")).contains("commas and all"));
    assert!(check(audience, "web,mobile").contains("commas and all"));
    assert_eq!([check(secret, SECRET), check(audience, "CN=api,O=example")], ["", ""]);
}
