//! Settings that could not work are refused before the gateway starts.

use crate::harness::Site;

#[test]
fn check_names_what_an_endpoint_lacks() {
    let users = "users: {database: 'sqlite:app.db'},";
    for (issuer, endpoints, error) in [
        ("", "obtain: /a", "`obtain` needs the issuer's `users`"),
        ("", "impersonate: /a", "`impersonate` needs the issuer's `users`"),
        ("users: {database: 'sqlite:app.db', columns: {password: null}},", "obtain: /a", "password"),
        ("preset: itsdangerous,", "refresh: /a", "`max_lifetime` shorter than `refresh_window`"),
        ("max_lifetime: 1min,", "refresh: /a", "`max_lifetime` of at least"),
        ("", "refresh: /a, lifetime: 500ms", "whole seconds"),
        ("", "verify: /a, rotate: true", "`rotate` has no effect"),
        ("", "refresh: /a, claims: {team: team}", "a column needs the issuer's `users`"),
        ("", "refresh: /a, claims: {exp: {value: 1}}", "sets the claim `exp` itself"),
        ("", "refresh: /a, claims: {a: {value: 1, b: c}}", "stands alone"),
        (users, "obtain: /a, response: {token: id}", "already has a member `token`"),
        (users, "obtain: /a, fields: {token: refresh}", "the same name"),
        (users, "obtain: /a, cookie: 'a b'", "not a valid cookie name"),
        (users, "obtain: /a, cookie: {name: a, domain: 'a; b'}", "must be a host name"),
        (users, "obtain: /a, cookie: {name: a, same_site: none, secure: false}", "only with `secure: true`"),
        (users, "obtain: /a, cookie: a, impersonation_cookie: a", "different names"),
        (users, "obtain: a", "starts with a slash"),
        (users, "obtain: /a, verify: /a/", "/a"),
    ] {
        let yaml = format!("issuers: {{app: {{secret: '${{JWT_SECRET}}', {issuer} endpoints: {{{endpoints}}}}}}}");
        let ran = Site::new(&yaml).run(&["check"]);
        assert!(ran.status == 1 && ran.stderr.contains(error), "{endpoints}: {}", ran.stderr);
    }
}

#[test]
fn an_issuer_with_no_key_to_sign_with_can_only_verify_and_revoke() {
    let check = |endpoints| {
        let issuer = format!("jwks: 'https://keys.example.com/', audience: api, endpoints: {{{endpoints}}}");
        Site::new(&format!("issuers: {{app: {{{issuer}}}}}")).run(&["check"])
    };
    assert_eq!(check("verify: /a, logout: /b").status, 0);
    assert!(check("refresh: /a").stderr.contains("`refresh` needs a `secret` or `private_key`"));
}
