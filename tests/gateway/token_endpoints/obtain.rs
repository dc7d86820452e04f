//! Logging in, and the tokens that it gives.

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::site::*;
use crate::harness::{Gateway, SECRET, Site, json, sign};

#[test]
fn each_preset_gives_its_librarys_reply_and_claims_and_the_token_passes() {
    for (library, reply, claims) in [
        (PLAIN, "token refresh", "sub iat exp jti sid auth_time tollgate_until"),
        (OLD_JWT, "token", "user_id username exp email orig_iat sid"),
        (DRF_JWT, "pk token", "username iat exp jti user_id orig_iat"),
        (SIMPLEJWT, "refresh access", "token_type exp iat jti user_id"),
        (SLIDING, "token", "token_type exp iat jti refresh_exp user_id"),
        (ITSDANGEROUS, "token refresh", "user_id jti sid auth_time tollgate_until"),
    ] {
        let login = library.start();
        let given = login.obtain("alice", PASSWORD);
        let token = login.access(&given);
        assert_eq!((names(&given.json()), names(&claims_of(&token))), (reply.into(), claims.into()));
        assert_eq!(given.header("cache-control"), Some("no-store"));
        assert!(login.gateway.app().seen().is_empty());
        assert_eq!(login.user_of(&token).as_deref(), Some("2"), "{library:?}");
    }
}

#[test]
fn ids_have_the_form_that_the_library_reads() {
    let reply = DRF_JWT.start().obtain("alice", PASSWORD).json();
    let claims = claims_of(reply["token"].as_str().unwrap());
    assert_eq!((&claims["user_id"], &claims["iat"]), (&json!(2), &reply["pk"]));
    assert_eq!(claims["jti"].as_str().unwrap().split('-').map(str::len).collect::<Vec<_>>(), [8, 4, 4, 4, 12]);

    let claims = claims_of(&SIMPLEJWT.start().log_in("alice").0);
    assert_eq!((&claims["user_id"], claims["jti"].as_str().unwrap().len()), (&json!("2"), 32));
}

#[test]
fn lifetimes_are_the_librarys_unless_they_are_set() {
    let lasts = |token: &str| claims_of(token)["exp"].as_u64().unwrap() - claims_of(token)["iat"].as_u64().unwrap();
    for (with, expected) in [("", (300, 86_400)), ("lifetime: 90s, refresh_window: 2hour", (90, 7200))] {
        let (access, refresh) = SIMPLEJWT.start_with(endpoints(with)).log_in("alice");
        assert_eq!((lasts(&access), lasts(&refresh)), expected);
    }
}

#[test]
fn a_wrong_password_an_unknown_name_and_an_inactive_user_get_one_answer() {
    let unable = r#"400 {"non_field_errors":["Unable to log in with provided credentials."]}"#;
    for (library, expected) in [
        (OLD_JWT, unable),
        (DRF_JWT, unable),
        (SIMPLEJWT, r#"401 {"detail":"No active account found with the given credentials"}"#),
        (PLAIN, r#"401 {"detail":"Invalid username/password.","code":"not_authenticated"}"#),
    ] {
        let login = library.start();
        for (name, password) in [("alice", "wrong"), ("nobody", PASSWORD), ("gone", PASSWORD), ("' OR 1=1 --", "x")] {
            let reply = login.obtain(name, password);
            assert_eq!(said(&reply), expected);
            assert_eq!(reply.header("www-authenticate"), (reply.status == 401).then_some(r#"Bearer realm="api""#));
        }
    }
}

#[test]
fn a_user_whom_the_admin_api_disabled_gets_no_token_but_one_who_was_only_logged_out_does() {
    let login = PLAIN.start();
    for (disable, status) in [(false, 200), (true, 401)] {
        let refresh = login.log_in("alice").1;
        let revocation = json!({"issuer": "app", "user": "2", "disable": disable});
        assert_eq!(login.gateway.admin("POST", "/revocations").json(&revocation).send().status, 201);
        assert_eq!((login.refresh(&refresh).status, login.obtain("alice", PASSWORD).status), (401, status));
    }
}

#[test]
fn every_hash_of_djangos_logs_in_and_an_unusable_one_does_not() {
    let login = PLAIN.start();
    for (stored, status) in [
        ("pbkdf2_sha256$150000$0ZC5kYVqPUIF$FuCDxHhix/jOQmi/tHKOMTUya+lWnjxuV9U8XfOThhQ=", 200),
        ("!qU3JyrNDZ01xDZjcgTEPEsa3Uu3r0PniceWkO4Lk", 401),
        (PASSWORD, 401),
        ("pbkdf2_sha256$4000000000$0ZC5kYVqPUIF$FuCDxHhix/jOQmi/tHKOMTUya+lWnjxuV9U8XfOThhQ=", 401),
        ("pbkdf2_sha1$1500000$ahnG6XwwzFHQ7GvUENJADb$yfjXIGNhPUYwXVkO4YgJURd2VLA=", 200),
        (
            "argon2$argon2id$v=19$m=102400,t=2,p=8$ODM3VDZleFNTN3pMczhFNXBpNTdhTA$EzecXxxeB2iEEK+fe37H7YF7CfPzTorkCE1dQYpUWJo",
            200,
        ),
        ("bcrypt_sha256$$2b$12$igP48s.dM31uKaSnYnLd4.WgRcRfABhxDiqLiAp1.60wniuTMQQyS", 200),
        ("bcrypt$$2b$12$utWzgJ1R2G7rxDWZJHTDH.Qwj7AmtSH75sL8sAzYONhii9y4/oz1K", 200),
        (
            "scrypt$16384$2IAd0FlcHzHrf1dTXSkWbZ$8$1$SGgNFMdJH9DFrjDcf2QcE3IPqSBqA2X2AEFYUNHQV7lzlO+9g8MZpqchD+17LoiZrlrYgl7SSixZd0gSW8e2vw==",
            200,
        ),
    ] {
        login.sql(&format!("UPDATE auth_user SET password = '{stored}' WHERE id = 2"));
        assert_eq!(login.obtain("alice", PASSWORD).status, status, "{stored}");
    }
    login.gateway.wait_for_log("more time or memory than is allowed");
    assert!(!login.gateway.log().contains(PASSWORD) && !login.gateway.log().contains("FuCDxHhix"));
}

#[test]
fn a_user_logs_in_by_name_email_or_phone_unless_it_fits_two_accounts() {
    let login = PLAIN.start_with(users("login_by: [username, email, mobile]"));
    for name in ["alice", "alice@example.com", "+15550100"] {
        assert_eq!(claims_of(&login.log_in(name).0)["sub"], "2");
    }
    login.sql("UPDATE auth_user SET username = 'alice@example.com', mobile = '+15550100' WHERE id = 3");
    for (name, status) in [("alice", 200), ("alice@example.com", 401), ("+15550100", 401)] {
        assert_eq!(login.obtain(name, PASSWORD).status, status, "{name}");
    }
}

#[test]
fn the_name_field_follows_the_username_column_and_any_field_can_be_renamed() {
    let login = DRF_JWT.start_with(users("columns: {username: email}"));
    let reply = login.post("/obtain/", json!({"email": "bob@example.com", "password": PASSWORD}));
    assert_eq!(claims_of(&login.access(&reply))["username"], "bob@example.com");

    let login = PLAIN.start_with(endpoints("fields: {username: who, password: pw, token: a, refresh: r}"));
    let pair = login.post("/obtain/", json!({"who": "bob", "pw": PASSWORD})).json();
    assert_eq!(login.post("/verify/", json!({"a": pair["a"]})).status, 200);
    assert_eq!(names(&login.post("/refresh/", json!({"r": pair["r"]})).json()), "a r");
}

#[test]
fn columns_and_constants_go_into_claims_and_replies() {
    let login = DRF_JWT.start_with(endpoints(
        "claims: {team: team, app: {tier: {value: 3}}}, \
         response: {kind: {value: Bearer}, user: {id: id, name: username, staff: is_staff, phone: mobile}}",
    ));
    let obtained = login.obtain("bob", PASSWORD);
    login.sql("UPDATE auth_user SET team = 8");
    let token = login.access(&obtained);
    assert_eq!((&claims_of(&token)["team"], &claims_of(&token)["app"]), (&json!(7), &json!({"tier": 3})));
    for reply in [login.refresh(&token).json(), obtained.json()] {
        assert_eq!(reply["kind"], "Bearer");
        assert_eq!(reply["user"], json!({"id": 3, "name": "bob", "staff": false, "phone": null}));
    }
    crate::harness::eventually("a refresh reads the row", || {
        claims_of(&login.access(&login.refresh(&token)))["team"] == 8
    });
}

#[test]
fn a_token_is_addressed_as_its_issuer_demands_but_is_not_given_the_claims_it_demands() {
    let issuer = "issuer: https://app.example.com, audience: [api, web], user_claim: /who/id";
    let login = PLAIN.start_with(With { issuer, ..With::default() });
    let (token, refresh) = login.log_in("bob");
    assert_eq!(
        (&claims_of(&token)["iss"], &claims_of(&token)["aud"]),
        (&json!("https://app.example.com"), &json!("api"))
    );
    assert_eq!(login.user_of(&token).as_deref(), Some("3"));
    let for_web = login.access(&login.refresh(&altered(&refresh, json!({"aud": "web"}))));
    assert_eq!(claims_of(&for_web)["aud"], "web");

    let login = PLAIN.start_with(With { issuer: "claims: {role: admin}", ..With::default() });
    assert_eq!(login.user_of(&login.log_in("bob").0), None);
}

#[test]
fn the_first_key_signs_and_is_named() {
    let issuer = format!("secret: {{new: '{SECRET}', old: 'an older secret, which still verifies tokens'}}");
    let token = DRF_JWT.start_with(With { issuer: &issuer, ..With::default() }).log_in("alice").0;
    assert_eq!(header_of(&token)["kid"], "new");
    assert_eq!(token, sign(&header_of(&token), &claims_of(&token), SECRET));
}

#[test]
fn a_token_signed_with_a_private_key_passes_where_only_the_public_key_is_known() {
    for (kind, algorithm) in [(&rcgen::PKCS_ECDSA_P256_SHA256, "ES256"), (&rcgen::PKCS_RSA_SHA256, "RS256")] {
        let key = rcgen::KeyPair::generate_for(kind).unwrap();
        let site = SIMPLEJWT.site(With { issuer: "private_key: {k1: key.pem}", ..With::default() });
        let token = SIMPLEJWT.serve(&site.file("key.pem", key.serialize_pem())).log_in("alice").0;
        assert_eq!(header_of(&token), json!({"alg": algorithm, "typ": "JWT", "kid": "k1"}));

        let other = Site::new("issuers: {app: {public_key: key.pem}}").file("key.pem", key.public_key_pem());
        assert_eq!(other.serve().get("/").bearer(&token).send().status, 200);
    }
}

#[test]
fn a_users_own_secret_signs_and_an_empty_one_gives_no_token() {
    let login = DRF_JWT.start_with(users("secret_column: jwt_secret"));
    login.sql("UPDATE auth_user SET jwt_secret = 'a secret that is only alices' WHERE id = 2");
    let token = login.log_in("alice").0;
    assert_eq!(token, sign(&header_of(&token), &claims_of(&token), "a secret that is only alices"));
    assert_eq!(login.user_of(&login.access(&login.refresh(&token))).as_deref(), Some("2"));
    assert_eq!(login.obtain("bob", PASSWORD).verdict(), "503 unavailable");
}

#[test]
fn an_itsdangerous_token_has_its_times_in_the_header_and_a_salted_key() {
    let token = ITSDANGEROUS.start_with(With { issuer: "salt: auth", ..With::default() }).log_in("alice").0;
    let header = header_of(&token);
    assert_eq!(header["exp"].as_u64().unwrap() - header["iat"].as_u64().unwrap(), 3600);

    let key = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, format!("authsigner{SECRET}").as_bytes());
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let expected = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA512, key.as_ref()), signed.as_bytes());
    assert_eq!(signature, BASE64_URL_SAFE_NO_PAD.encode(expected));
}

#[test]
fn token_mint_reads_the_directory() {
    let login = DRF_JWT.start_with(endpoints("claims: {team: team}"));
    let mint = |user| login.gateway.site.run(&["token", "mint", "--user", user]);
    let minted = mint("alice").stdout;
    assert_eq!(names(&claims_of(&minted)), names(&claims_of(&login.log_in("alice").0)));
    assert_eq!(login.user_of(minted.trim()).as_deref(), Some("2"));
    assert_eq!(mint("nobody").status, 1);
}

#[test]
fn a_login_while_the_database_is_away_is_503_and_not_a_wrong_password() {
    let gateway = Gateway::start(
        "issuers: {app: {secret: '${JWT_SECRET}', users: {database: 'sqlite:absent.db'}, endpoints: {obtain: /obtain}}}",
    );
    assert_eq!(Login { gateway, library: PLAIN }.obtain("alice", PASSWORD).verdict(), "503 unavailable");
}
