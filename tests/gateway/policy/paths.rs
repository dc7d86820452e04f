//! `paths`: telling the gateway how the app reads a path.

use super::*;

const AMBIGUOUS: &str = "400 ambiguous_path";
const DENIED: &str = "403 permission_denied";
const GUARDED: &str = "401 not_authenticated";

fn start(paths: &str) -> Gateway {
    Gateway::start(&format!(
        "
        paths: {{{paths}}}
        routes:
          - {{path: /, auth: public}}
          - {{path: /api/admin}}
          - {{path: '/users/{{id}}', require: {{params: {{id: user}}}}}}
          - {{path: /api/admin/openapi.json, auth: public}}
          - {{path: '/t/{{tenant}}', strip_prefix: true, require: {{params: {{tenant: user}}}}}}"
    ))
}

/// Each row has a path, the user who asks for it, and the verdict. What passes must arrive unchanged.
fn assert_verdicts(paths: &str, rows: &[(&str, &str, &str)]) {
    let gateway = start(paths);
    for &(path, user, expected) in rows {
        let request = if user.is_empty() { gateway.get(path) } else { gateway.get(path).bearer(&token_for(user)) };
        assert_eq!(request.send().verdict(), expected, "{paths}: {path}");
        if expected == "200" {
            assert_eq!(gateway.app().last().target(), path);
        }
    }
}

#[test]
fn letter_case() {
    assert_verdicts(
        "case: insensitive",
        &[
            ("/API/Admin", "", GUARDED),
            ("/API/Admin", "1", "200"),
            ("/api/adm%C4%B1n", "", AMBIGUOUS),
            ("/Users/Al", "al", DENIED),
        ],
    );
    assert_verdicts("case: sensitive", &[("/API/Admin", "", "200"), ("/api/admin", "", GUARDED)]);
    let routes = "routes: [{path: /a}, {path: /A}]";
    assert_eq!(check(&format!("paths: {{case: sensitive}}\n{routes}")).0, 0);
    assert_eq!(check(&format!("paths: {{case: insensitive}}\n{routes}")).0, 1);
}

#[test]
fn a_letter_that_only_some_apps_fold_does_not_reach_a_public_route() {
    let gateway = Gateway::start(
        "paths: {case: insensitive}\nroutes: [{path: /}, {path: /static, auth: public}, {path: /maß, auth: public}]",
    );
    for path in ["/%C3%9Ftatic/x", "/%EF%AC%86tatic/x", "/stat%C4%B1c/x", "/mas"] {
        assert_eq!(gateway.get(path).send().verdict(), AMBIGUOUS, "{path}");
        assert!(gateway.logged(path)["cause"].as_str().unwrap().ends_with("no key under `paths` settles it"));
    }
    for (path, expected) in [("/STATIC/%C3%9F", "200"), ("/MA%C3%9F", "200"), ("/%C3%9F", GUARDED)] {
        assert_eq!(gateway.get(path).send().verdict(), expected, "{path}");
    }
}

#[test]
fn semicolons() {
    assert_verdicts(
        "semicolon: parameter",
        &[
            ("/api;v=1/admin;jsessionid=0A", "", GUARDED),
            ("/api/admin.json;jsessionid=0A", "", GUARDED),
            ("/users/7;jsessionid=0A", "7", "200"),
            ("/users/7%3Bx", "7", DENIED),
            ("/x/..;/api/admin", "", AMBIGUOUS),
            ("/;x/api/admin", "", AMBIGUOUS),
            ("/api;x%2Fadmin", "", AMBIGUOUS),
        ],
    );
    assert_verdicts(
        "semicolon: literal",
        &[("/api/admin;x", "", "200"), ("/users/7;x", "7;x", "200"), ("/users/7;x", "7", DENIED)],
    );
}

#[test]
fn escaped_slashes() {
    assert_verdicts(
        "escaped_slash: literal",
        &[
            ("/users/a%2Fb", "a/b", "200"),
            ("/users/a%2F..%2Fb", "a", DENIED),
            ("/api%2Fadmin", "", "200"),
            ("/api%5Cadmin", "", AMBIGUOUS),
        ],
    );
    assert_verdicts(
        "escaped_slash: separator",
        &[
            ("/api%2fadmin", "", GUARDED),
            ("/users/7%2Fx", "7", "200"),
            ("/x%2F..%2Fapi/admin", "", AMBIGUOUS),
            ("/t%2F7/x", "7", AMBIGUOUS),
        ],
    );
}

#[test]
fn format_suffixes() {
    assert_verdicts(
        "suffix: format",
        &[
            ("/users/42.json", "42", "200"),
            ("/users/43.json", "42", DENIED),
            ("/users/42.json", "42.json", DENIED),
            ("/users/42.JSON", "42", DENIED),
            ("/users/42.json/posts", "42", DENIED),
            ("/api/admin.json", "", GUARDED),
            ("/api/admin/openapi.json", "", "200"),
            ("/t/7.json", "7", DENIED),
        ],
    );
    assert_verdicts("suffix: literal", &[("/users/42.json", "42.json", "200"), ("/api/admin.json", "", "200")]);
}

#[test]
fn check_warns_when_suffix_and_format_suffixes_cancel_out() {
    for yaml in ["paths: {suffix: literal}\nformat_suffixes: xml", "paths: {suffix: format}\nformat_suffixes: []"] {
        let (status, said) = check(yaml);
        assert!(status == 0 && said.contains("no effect"), "{said}");
    }
}

#[test]
fn the_log_and_explain_name_the_key_that_would_settle_a_path() {
    let gateway = start("");
    for (path, cause) in [
        ("/API/admin", "in `paths.case`"),
        ("/api/admin;x", "in `paths.semicolon`"),
        ("/users/a%2Fb", "in `paths.escaped_slash`"),
        ("/api/Admin;x", "in `paths.case` and `paths.semicolon`"),
        ("/x/../api/admin", "no key under `paths` settles it"),
        ("/t/7/a/../b", "after `strip_prefix`"),
    ] {
        assert_eq!(gateway.get(path).send().verdict(), AMBIGUOUS, "{path}");
        let line = gateway.logged(path);
        assert!(line["cause"].as_str().unwrap().ends_with(cause), "{line}");
        let told = gateway.site.run(&["explain", "GET", path]).stdout;
        assert!(told.contains(cause), "{told}");
    }
}

#[test]
fn a_long_odd_path_passes_if_its_start_decides_the_route_and_is_refused_if_it_has_too_many_readings() {
    let (gateway, odd) = (start(""), "/a;b%2Fc%5C%2e%3B\\//.".repeat(2000));
    assert_eq!(gateway.get(&format!("/files{odd}")).send().verdict(), "200");
    assert_eq!(gateway.get(&format!("/api/admin/x{odd}")).send().verdict(), GUARDED);
    assert_eq!(gateway.get(&format!("/{odd}")).send().verdict(), AMBIGUOUS);
}
