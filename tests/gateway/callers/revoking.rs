//! A revocation does what it says, or says that it does nothing.

use super::*;
use crate::token_endpoints::site::*;

fn post(gateway: &Gateway, body: Value) -> Reply {
    gateway.admin("POST", "/revocations").json(&body).send()
}

#[test]
fn a_user_without_a_row_is_reported() {
    let login = PLAIN.start();
    for user in ["99", "nobody", "Alice"] {
        assert_eq!(post(&login.gateway, json!({"user": user, "disable": true})).verdict(), "400 bad_request");
    }
    let admin = format!("http://{}", login.gateway.admin_address());
    let ran = login.gateway.site.run(&["revoke", "user", "nobody", "--admin", &admin]);
    assert_eq!(ran.status, 1);
    assert!(ran.stderr.contains("no user of issuer `app` has the id or the login name `nobody`"), "{ran:?}");
    assert_eq!(login.gateway.revocations(), [] as [Value; 0]);
}

#[test]
fn every_spelling_is_one_record_and_lists_it() {
    let login = PLAIN.start();
    let ids = ["alice", "002", "2"].map(|user| login.gateway.revoke(json!({"user": user, "disable": true})));
    assert!(ids.iter().all(|id| *id == ids[0]));
    for (user, count) in [("alice", 1), ("02", 1), ("bob", 0), ("nobody", 0)] {
        let page = login.gateway.admin("GET", &format!("/revocations?user={user}")).send().json();
        assert_eq!(page["results"].as_array().unwrap().len(), count, "{user}");
    }
}

#[test]
fn an_id_goes_before_a_name_with_a_warning() {
    let login = PLAIN.start();
    login.sql("UPDATE auth_user SET username = '2' WHERE id = 3");
    let reply = post(&login.gateway, json!({"user": "2", "disable": true})).json();
    assert_eq!(reply["warning"], "`2` was taken as an id. It is also the login name of user 3, who is not affected.");
    assert_eq!(["2", "3"].map(|user| login.gateway.verdict_on(&token_for(user))), [INACTIVE, "200"]);
}

#[test]
fn a_known_user_can_be_disabled_while_the_database_is_down() {
    let login = PLAIN.start();
    let tokens = ["2", "3"].map(token_for);
    tokens.iter().for_each(|token| assert_eq!(login.gateway.verdict_on(token), "200"));
    login.sql("ALTER TABLE auth_user RENAME TO gone");
    login.gateway.wait_for_log("is degraded");
    let reply = post(&login.gateway, json!({"user": "002", "disable": true}));
    assert_eq!((reply.status, &reply.json()["user"]), (201, &json!("2")));
    assert!(reply.json()["warning"].as_str().unwrap().contains("unchecked"));
    assert_eq!(post(&login.gateway, json!({"user": "bob", "disable": true})).verdict(), "503 unavailable");
    assert_eq!(tokens.map(|token| login.gateway.verdict_on(&token)), [INACTIVE, "200"]);
}

#[test]
fn what_is_over_already_is_not_acknowledged_in_silence() {
    let gateway = Gateway::start("");
    for body in [json!({"jti": "j", "exp": 3600}), json!({"token": token(json!({"sub": "1", "exp": 1000}))})] {
        assert_eq!(post(&gateway, body).verdict(), "400 bad_request");
    }
    assert_eq!(gateway.revocations().len(), 0);
    let just_now = now() as u64 - 60;
    for body in [json!({"jti": "j", "exp": just_now}), json!({"token": token(json!({"sub": "1", "exp": just_now}))})] {
        assert_eq!(post(&gateway, body).json()["warning"], "What this revokes has expired already.");
    }
    // The login may still be renewed.
    let reply = post(&gateway, json!({"token": token(json!({"sub": "1", "sid": "s", "exp": 1000}))}));
    assert_eq!((reply.status, &reply.json()["warning"]), (201, &Value::Null));
}

#[test]
fn an_issuer_without_jwts_has_no_jti() {
    let site = Site::new("issuers: {app: {users: {database: 'sqlite:app.db', basic: true}}}");
    assert_eq!(post(&site.serve(), json!({"jti": "j"})).verdict(), "400 bad_request");
}

#[test]
fn every_kind_of_credential_can_be_inspected_and_revoked_by_itself() {
    let login = with_every_kind();
    let (gateway, site) = (&login.gateway, &login.gateway.site);
    let credentials =
        [format!("Bearer {}", login.log_in("alice").0), "Token alices-key".to_owned(), basic("alice", PASSWORD)];
    for credential in &credentials {
        assert_eq!(verdict_with(gateway, credential), "200");
        for text in [credential, credential.split_once(' ').unwrap().1] {
            let ran = site.run(&["token", "inspect", text]);
            assert!(ran.status == 0 && ran.stdout.contains("accepted: issuer app, user 2,"), "{ran:?}");
        }
        let id = gateway.revoke(json!({"token": credential}));
        assert_eq!(verdict_with(gateway, credential), REVOKED);
        let ran = site.run(&["token", "inspect", credential]);
        assert!(ran.status == 1 && ran.stdout.contains("user 2\nrefused (token_revoked)"), "{ran:?}");
        assert_eq!(gateway.admin("GET", &format!("/revocations/{id}")).send().json()["user"], "2");
    }
    assert_eq!(["Token bobs-key", &basic("bob", PASSWORD)].map(|other| verdict_with(gateway, other)), ["200", "200"]);

    assert_eq!(login.obtain("alice", PASSWORD).verdict(), "401 not_authenticated");
    login.sql(&format!("UPDATE auth_user SET password = '{}' WHERE id = 2", hash("a new one", 1)));
    assert_eq!(verdict_with(gateway, &basic("alice", "a new one")), "200");

    assert_eq!(post(gateway, json!({"token": "no-such-key"})).verdict(), "400 bad_request");
    let ran = site.run(&["token", "inspect", "no-such-key"]);
    assert!(ran.status == 1 && ran.stdout.contains("API key: Invalid token."), "{ran:?}");
    assert!(!gateway.log().contains("alices-key"));
}

#[test]
fn a_login_name_of_two_users_is_refused() {
    let login = PLAIN.start_with(users("login_by: [username, email]"));
    login.sql("UPDATE auth_user SET username = 'alice@example.com' WHERE id = 3");
    assert_eq!(
        post(&login.gateway, json!({"user": "alice@example.com", "disable": true})).verdict(),
        "400 bad_request"
    );
}

#[test]
fn without_users_a_text_that_tokens_are_unlikely_to_hold_is_warned_of() {
    let gateway = Gateway::start("");
    let warns = |user| post(&gateway, json!({"user": user, "disable": true})).json()["warning"].is_string();
    assert_eq!([warns("003"), warns("3"), warns("auth0|3")], [true, false, false]);
    assert_eq!(gateway.verdict_on(&token_for("4")), "200");
    assert!(warns("alice"));
}

#[test]
fn a_key_with_dots_is_a_key_and_a_scheme_counts() {
    let login = with_every_kind();
    login.sql("INSERT INTO authtoken_token VALUES ('sk.live.abc', 2)");
    let inspect = |text| login.gateway.site.run(&["token", "inspect", text]).stdout;
    assert!(inspect("Token sk.live.abc").starts_with("accepted"));
    assert!(inspect("Bearer sk.live.abc").contains("this API key goes after Token, not Bearer"));
    login.gateway.revoke(json!({"token": "sk.live.abc"}));
    assert_eq!(verdict_with(&login.gateway, "Token sk.live.abc"), REVOKED);
    assert_eq!(verdict_with(&login.gateway, &format!("Token {}", token_for("2"))), INVALID);
    eventually("the cause is logged", || {
        login.gateway.logged("/")["cause"] == "the token is a JWT, after the scheme for API keys"
    });
}

#[test]
#[ignore = "needs Redis"]
fn a_record_under_another_spelling_or_a_name_reaches_cached_tokens_and_streams() {
    let redis = crate::revocation::redis_server::RedisServer::start();
    let top = format!("redis: {{url: '{}', timeout: 20s}}", redis.url());
    let gateway = PLAIN.site(With { top: &top, ..With::default() }).app(crate::edge::scripted::mirror()).serve();
    let without_users = redis.node("");
    for (user, spelling) in [("2", "002"), ("3", "bob")] {
        let token = token_for(user);
        eventually("the token passes", || gateway.verdict_on(&token) == "200");
        let mut websocket = open(&gateway, &handshake(&gateway, "/").bearer(&token));
        let id = without_users.revoke(json!({"user": spelling, "disable": true}));
        assert_eq!(close_reason(&mut websocket), "user_inactive");
        eventually("the token is refused", || gateway.verdict_on(&token) == INACTIVE);
        without_users.lift_revocation(&id);
        eventually("it passes again", || gateway.verdict_on(&token) == "200");
    }
}
