//! What all endpoints share: bodies, methods and their place among the routes.

use super::site::*;
use crate::harness::{Reply, json};

const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data; boundary=b";

fn send(login: &Login, content_type: &str, body: impl Into<Vec<u8>>) -> Reply {
    login.gateway.post("/obtain/").header("Content-Type", content_type).body(body).send()
}

fn multipart(password_parameters: &str) -> String {
    let part = |name, value| format!("--b\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n");
    [part("\"username\"", "alice"), part(&format!("\"password\"{password_parameters}"), PASSWORD), "--b--\r\n".into()]
        .concat()
}

#[test]
fn json_forms_and_multipart_are_read_alike() {
    let login = SIMPLEJWT.start();
    for (content_type, body) in [
        ("Application/JSON; charset=utf-8", r#"{"username": " alice ", "password": "correct horse\n", "more": []}"#),
        (FORM, "username=bob&username=alice&password=correct+h%6Frse"),
        (MULTIPART, &multipart("")),
    ] {
        assert_eq!(claims_of(&login.access(&send(&login, content_type, body)))["user_id"], "2");
    }
}

#[test]
fn without_a_preset_a_password_keeps_its_spaces() {
    let login = PLAIN.start();
    login.sql(&format!("UPDATE auth_user SET password = '{}' WHERE id = 3", hash(" zoë ", 1)));
    assert_eq!([" zoë ", "zoë"].map(|password| login.obtain("bob", password).status), [200, 401]);
}

#[test]
fn each_mistake_in_a_field_is_named_in_the_frameworks_words() {
    let login = SIMPLEJWT.start();
    for (password, error) in [
        (json!(" \t"), "This field may not be blank."),
        (json!(null), "This field may not be null."),
        (json!(true), "Not a valid string."),
        (json!(["x"]), "Not a valid string."),
        (json!("a\0b"), "Null characters are not allowed."),
    ] {
        let reply = login.post("/obtain/", json!({"username": "alice", "password": password}));
        assert_eq!(said(&reply), format!(r#"400 {{"password":["{error}"]}}"#));
    }
    let upload = send(&login, MULTIPART, multipart("; filename=\"p.txt\""));
    assert_eq!(said(&upload), r#"400 {"password":["Not a valid string."]}"#);

    login.sql(&format!("UPDATE auth_user SET password = '{}' WHERE id = 3", hash("1234", 1)));
    assert_eq!(login.post("/obtain/", json!({"username": "bob", "password": 1234})).status, 200);
}

#[test]
fn missing_fields_are_listed_in_the_librarys_order_and_the_query_is_not_read() {
    for (library, expected) in [
        (OLD_JWT, r#"400 {"username":["This field is required."],"password":["This field is required."]}"#),
        (DRF_JWT, r#"400 {"password":["This field is required."],"username":["This field is required."]}"#),
        (
            PLAIN,
            r#"400 {"detail":"username: This field is required. password: This field is required.","code":"bad_request"}"#,
        ),
    ] {
        let reply = library.start().gateway.post("/obtain/?username=alice&password=correct+horse").send();
        assert_eq!(said(&reply), expected);
    }
}

#[test]
fn a_body_that_cannot_be_read_is_refused_with_the_reason() {
    let login = DRF_JWT.start();
    for (content_type, body, opening) in [
        (
            "application/json",
            "[]",
            r#"400 {"non_field_errors":["Invalid data. Expected a dictionary, but got list."]}"#,
        ),
        ("application/json", "null", r#"400 {"non_field_errors":["No data provided"]}"#),
        ("application/json", "{\"a\":", r#"400 {"detail":"JSON parse error - "#),
        ("application/json", &"[".repeat(50_000), r#"400 {"detail":"JSON parse error - "#),
        ("text/plain", "x", r#"415 {"detail":"Unsupported media type \"text/plain\" in request."}"#),
        ("multipart/form-data", "x", r#"400 {"detail":"Multipart form parse error - "#),
        (FORM, &"x".repeat(65 << 10), "413 "),
    ] {
        let said = said(&send(&login, content_type, body));
        assert!(said.starts_with(opening), "{said}");
    }
    let whole = multipart("");
    for end in 1..whole.len() - 4 {
        assert_eq!(send(&login, MULTIPART, &whole[..end]).status, 400, "{:?}", &whole[..end]);
    }
}

#[test]
fn an_endpoint_takes_post_and_answers_in_json() {
    let gateway = DRF_JWT.start().gateway;
    let reply = gateway.get("/obtain/").send();
    assert_eq!(said(&reply), r#"405 {"detail":"Method \"GET\" not allowed."}"#);
    let fields = ["allow", "vary", "content-type"].map(|name| reply.header(name).unwrap());
    assert_eq!(fields, ["POST, OPTIONS", "Accept", "application/json"]);
    assert_eq!(gateway.request("OPTIONS", "/obtain/").send().json()["renders"], json!(["application/json"]));

    let accepting = |types| gateway.post("/obtain").header("Accept", types).send();
    assert_eq!(said(&accepting("application/xml")), r#"406 {"detail":"Could not satisfy the request Accept header."}"#);
    assert_eq!(accepting("text/html, */*;q=0.8").status, 400);
    assert!(gateway.app().seen().is_empty());
}

#[test]
fn a_bad_authorization_header_does_not_hinder_a_login() {
    let login = DRF_JWT.start();
    let body = json!({"username": "alice", "password": PASSWORD});
    assert_eq!(login.gateway.post("/obtain/").bearer("stale").json(&body).send().status, 201);
}

#[test]
fn a_route_at_the_same_path_lends_its_throttle_and_cors() {
    let top = "throttles: {login: 2/hour}\n\
               routes: [{path: /obtain, throttle: login, cors: {origins: 'https://app.example.com'}}]";
    let login = PLAIN.start_with(With { top, ..With::default() });
    let body = json!({"username": "alice", "password": PASSWORD});
    let request = login.gateway.post("/obtain/").header("Origin", "https://app.example.com").json(&body);
    let replies = [(); 3].map(|()| request.send());
    assert_eq!(replies.each_ref().map(|reply| reply.status), [200, 200, 429]);
    assert_eq!(replies[0].header("access-control-allow-origin"), Some("https://app.example.com"));
}

#[test]
fn the_access_log_has_the_cause_and_no_password() {
    let login = DRF_JWT.start();
    login.obtain("alice", "a near miss");
    assert_eq!(login.gateway.logged("/obtain/")["code"], "not_authenticated");
    assert!(!(login.gateway.process.stdout() + &login.gateway.log()).contains("near miss"));
}
