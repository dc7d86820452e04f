//! What `check` and `init` say of a login.

use super::*;

const GOOGLE: &str = "issuers: {sso: {discovery: 'https://accounts.google.com', login: {client_id: wiki}}}";

#[test]
fn check_warns_of_a_route_that_lets_in_everyone_at_a_public_provider() {
    let warns = |routes: &str| {
        let ran = Site::new(&format!("{GOOGLE}\nroutes: [{routes}]")).run(&["check"]);
        assert_eq!(ran.status, 0, "{ran:?}");
        (ran.stdout + &ran.stderr).contains("lets them all in")
    };
    assert!(warns("{path: /}"));
    assert!(!warns("{path: /, require: {email_domain: example.com}}"));
}

#[test]
fn a_login_that_cannot_work_is_refused_with_its_cause() {
    for (yaml, cause) in [
        ("issuers: {app: {secret: '${JWT_SECRET}', login: form}}".to_owned(), "`users`"),
        ("issuers: {app: {secret: '${JWT_SECRET}', login: {client_id: wiki}}}".to_owned(), "`discovery`"),
        (format!("{GOOGLE}\nredis: redis://127.0.0.1:1"), "sessions.secret"),
        (format!("{GOOGLE}\npublic_url: https://example.com/wiki"), "only the scheme, the host and the port"),
    ] {
        let ran = Site::new(&yaml).run(&["check"]);
        assert!(ran.status != 0 && ran.stderr.contains(cause), "{yaml}: {ran:?}");
    }
}

#[test]
fn init_writes_a_login_and_prints_what_to_register() {
    let site = Site::new("").env("OIDC_SECRET", "a secret").env("DATABASE_URL", "sqlite:app.db");
    let provider = ["--discovery", "https://login.example.com", "--client-id", "wiki"];
    let ran =
        site.run(&[&["init", "-c", "a.yaml", "--public-url", "https://wiki.example.com/"], &provider[..]].concat());
    for path in ["/.tollgate/callback\n", "/\n", "/.tollgate/backchannel-logout\n"] {
        assert!(ran.stdout.contains(&format!("https://wiki.example.com{path}")), "{ran:?}");
    }
    assert_eq!(site.run(&["init", "-c", "b.yaml", "--login-form"]).status, 0);
    for name in ["a.yaml", "b.yaml"] {
        assert!(std::fs::read_to_string(site.path(name)).unwrap().contains("    login:"));
        let ran = site.run(&["explain", "GET", "/", "--user", "42", "-c", name]);
        assert!(ran.status == 0 && ran.stdout.contains("X-User-Id"), "{ran:?}");
    }
}

#[test]
fn the_demos_user_can_sign_in_and_the_demo_leaves_no_file() {
    let (site, scratch) = (Site::new(""), tempfile::tempdir().unwrap());
    let mut command = site.command(&["demo", "--listen", "127.0.0.1:0"]);
    let mut demo = site.watch(Process::spawn(command.env_clear().env("TMPDIR", scratch.path())));
    eventually("the demo is up", || demo.process.stdout().contains("Ctrl-C"));
    let printed = demo.process.stdout();
    let password = printed.split_once("with the password ").unwrap().1.lines().next().unwrap();
    let mut browser = Browser::new(demo.address);
    assert_says(&browser.open("/"), "current-password");
    let reply = browser.submit("/.tollgate/login", &format!("username=demo&password={password}"));
    assert_eq!(reply.json()["headers"]["x-user-id"], "42");
    demo.process.signal(rustix::process::Signal::INT);
    assert!(demo.process.wait().success());
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}
