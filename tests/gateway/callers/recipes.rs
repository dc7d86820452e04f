//! The manual's configurations for two libraries.

use super::*;
use crate::edge::peers::python_server;

/// The first block after this heading in `docs/recipes.md`.
fn recipe(heading: &str) -> String {
    let manual = std::fs::read_to_string(repository("docs/recipes.md")).unwrap();
    let block = manual.split_once(heading).unwrap().1.split("```").nth(1).unwrap();
    block.trim_start_matches("yaml").replace("http://127.0.0.1:8000", "${APP_URL}")
}

#[test]
#[ignore = "needs Flask-JWT-Extended"]
fn flask_jwt_extended_logs_in_and_refreshes_through_the_gateway() {
    let site = Site::new(&recipe("## Flask-JWT-Extended")).env("JWT_SECRET_KEY", SECRET).file("secret", SECRET);
    let (_server, address) = python_server(&site, "flask_app.py");
    let gateway = site.env("APP_URL", format!("http://{address}")).serve();
    let tokens = gateway.post("/login").send().json();
    let [access, refresh] = ["access_token", "refresh_token"].map(|name| tokens[name].as_str().unwrap());
    let renewed = gateway.post("/refresh").bearer(refresh).send().json();
    let by_cookie = gateway.get("/me").header("Cookie", &format!("access_token_cookie={access}"));
    for request in [gateway.get("/me").bearer(renewed["access_token"].as_str().unwrap()), by_cookie] {
        assert_eq!(request.send().json(), json!({"identity": "42", "told": "42"}));
    }
    assert_eq!(gateway.get("/me").bearer(refresh).send().verdict(), INVALID);
    gateway.revoke(json!({"user": 42, "disable": true}));
    assert_eq!(gateway.get("/me").bearer(access).send().verdict(), INACTIVE);
}

#[test]
fn supabase_users_pass_and_its_api_keys_and_anonymous_users_do_not() {
    let gateway = Site::new(&recipe("## Supabase")).env("SUPABASE_JWT_SECRET", SECRET).serve();
    let user = json!({
        "iss": "https://your-project.supabase.co/auth/v1", "aud": "authenticated", "role": "authenticated",
        "sub": "123e4567-e89b-12d3-a456-426614174000", "email": "ada@example.com", "is_anonymous": false,
        "app_metadata": {"plan": "pro"}, "user_metadata": {"plan": "free"},
    });
    assert_eq!(gateway.verdict_on(&token(user.clone())), "200");
    let seen = gateway.app().last();
    assert_eq!((seen.header("x-user-id"), seen.header("x-user-plan")), (user["sub"].as_str(), Some("pro")));
    for role in ["anon", "service_role"] {
        assert_eq!(
            gateway.verdict_on(&token(json!({"iss": "supabase", "ref": "your-project", "role": role}))),
            INVALID
        );
    }
    let mut anonymous = user;
    anonymous["is_anonymous"] = true.into();
    assert_eq!(gateway.verdict_on(&token(anonymous)), INVALID);
}
