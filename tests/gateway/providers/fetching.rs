//! Discovery, and how a provider is reached.

use super::pair::{Pair, key_set, merged};
use super::provider::{DISCOVERY, KEYS, Mood, Provider, Proxy};
use super::*;

/// Asserts that the gateway can take no key from its provider, and says why.
#[track_caller]
fn assert_keyless(gateway: &Gateway, token: &str, cause: &str) {
    assert_eq!(verdict(gateway, token), UNAVAILABLE);
    assert_mentions(&degraded(gateway), cause);
}

#[test]
fn discovery_fills_in_the_issuer() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[&pair]);
    let gateway = Gateway::start(&discovering(&provider));
    assert_eq!(verdict(&gateway, &provider.token(&pair)), "200");
    assert_eq!(verdict(&gateway, &pair.token(json!({"iss": "https://other.invalid"}))), INVALID);
    assert_eq!(verdict(&gateway, &pair.token(json!({}))), INVALID);
    assert_mentions(&provider.requests(KEYS)[0].1, "user-agent: tollgate/");
}

#[test]
fn the_discovered_issuer_must_be_the_configured_one() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[&pair]);
    provider.describe("https://public.invalid", &format!("{}{KEYS}", provider.url));
    let token = pair.token(json!({"iss": "https://public.invalid"}));
    let expecting = |issuer| Gateway::start(&sso(&format!("discovery: '{}', issuer: '{issuer}'", provider.url)));

    assert_keyless(&Gateway::start(&discovering(&provider)), &token, "names the issuer `https://public.invalid`");
    assert_keyless(&expecting(provider.url.as_str()), &provider.token(&pair), "but `issuer` is");
    assert_eq!(verdict(&expecting("https://public.invalid"), &token), "200");
}

#[test]
fn a_shared_endpoint_serves_only_the_listed_tenants_with_their_own_keys() {
    let tenant = |id: &str| format!("https://id.invalid/{id}/v2.0");
    let (shared, personal) = (Pair::named("shared"), Pair::named("personal"));
    let provider = Provider::with(&[]);
    provider.describe(&tenant("{tenantid}"), &format!("{}{KEYS}", provider.url));
    let marked = |pair: &Pair, id| merged(pair.jwk(), json!({"issuer": tenant(id)}));
    provider.serve(KEYS, &json!({"keys": [marked(&shared, "{tenantid}"), marked(&personal, "personal")]}));
    let token = |pair: &Pair, id| pair.token(json!({"iss": tenant(id)}));

    assert_keyless(&Gateway::start(&discovering(&provider)), &token(&shared, "a"), "serves every tenant");
    let gateway =
        ready(&sso(&format!("discovery: '{}', issuer: ['{}', '{}']", provider.url, tenant("a"), tenant("b"))));
    for (pair, id, expected) in
        [(&shared, "a", "200"), (&shared, "b", "200"), (&shared, "c", INVALID), (&personal, "a", INVALID)]
    {
        assert_eq!(verdict(&gateway, &token(pair, id)), expected, "{} for {id}", pair.kid);
    }
}

#[test]
fn https_needs_a_trusted_certificate_for_the_right_name() {
    let pair = Pair::named("a");
    let (provider, ca) = Provider::with_tls("localhost", &[&pair]);
    let token = provider.token(&pair);
    let trusting = |url: &str| Site::new(&sso(&format!("discovery: '{url}', ca: ca.pem"))).file("ca.pem", &ca).serve();

    let gateway = trusting(&provider.url);
    assert_eq!(verdict(&gateway, &token), "200");
    assert_eq!(gateway.site.run(&["keys", "--ca", "ca.pem", &provider.url]).status, 0);
    assert_keyless(&Gateway::start(&discovering(&provider)), &token, "UnknownIssuer");
    assert_keyless(&trusting(&format!("https://127.0.0.1:{}", provider.port)), &token, "not valid for name");
}

#[test]
fn redirects_are_followed_but_not_for_ever() {
    let pair = Pair::named("a");
    let (provider, mirror) = (Provider::with(&[]), Provider::with(&[&pair]));
    provider.reply(KEYS, "301 Moved\r\nLocation: moved?v=2", "");
    provider.reply("/moved?v=2", &format!("307 Moved\r\nLocation: {}{KEYS}", mirror.url), "");
    assert_eq!(verdict(&Gateway::start(&discovering(&provider)), &provider.token(&pair)), "200");

    provider.reply(KEYS, "302 Found\r\nLocation: /keys", "");
    assert_keyless(&Gateway::start(&discovering(&provider)), &provider.token(&pair), "redirects more than 5 times");
}

#[test]
fn a_key_set_over_the_size_limit_is_refused() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[]);
    provider.serve(KEYS, &merged(key_set(&[&pair]), json!({"padding": "x".repeat(4096)})));
    let gateway = Gateway::start(&format!("{}\nlimits: {{key_set_size: 4KiB}}", discovering(&provider)));
    assert_keyless(&gateway, &provider.token(&pair), "larger than 4KiB");
}

#[test]
fn a_provider_that_never_answers_is_given_up_on() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[&pair]);
    provider.set(Mood::Stalling);
    let gateway = Gateway::start(&discovering(&provider));
    assert_eq!(verdict(&gateway, &provider.token(&pair)), UNAVAILABLE);
    gateway.wait_for_log("no full answer within 5s");
}

#[test]
fn https_is_tunnelled_through_the_proxy_which_alone_gets_its_password() {
    let pair = Pair::named("a");
    let (provider, ca) = Provider::with_tls("id.invalid", &[&pair]);
    let proxy = Proxy::to(&provider);
    let site = Site::new(&sso(&format!("discovery: '{}', ca: ca.pem", provider.url))).file("ca.pem", ca);
    let gateway = site.env("https_proxy", format!("http://user:pass@127.0.0.1:{}", proxy.port)).serve();
    assert_eq!(verdict(&gateway, &provider.token(&pair)), "200");
    let head = proxy.heads.lock()[0].clone();
    assert_mentions(&head, &format!("CONNECT id.invalid:{} HTTP/1.1", provider.port));
    assert_mentions(&head, "Basic dXNlcjpwYXNz");
    assert!(!provider.requests(DISCOVERY)[0].1.contains("authorization"));
}

#[test]
fn plain_http_to_another_machine_needs_the_risky_setting() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[&pair]);
    provider.describe(&provider.url, "http://id.invalid/keys");
    let proxy = Proxy::to(&provider);
    let serve = |yaml: &str| Site::new(yaml).env("HTTP_PROXY", format!("127.0.0.1:{}", proxy.port)).serve();

    assert_keyless(&serve(&discovering(&provider)), &provider.token(&pair), "set `insecure_allow_http`");
    assert!(proxy.heads.lock().is_empty(), "loopback is reached directly");

    let gateway = serve(&sso(&format!("discovery: '{}', insecure_allow_http: true", provider.url)));
    assert_eq!(verdict(&gateway, &provider.token(&pair)), "200");
    assert_mentions(&proxy.heads.lock()[0], "GET http://id.invalid/keys HTTP/1.1");
}

#[test]
fn check_asks_no_provider() {
    let provider = Provider::with(&[]);
    let ran = Site::new(&discovering(&provider)).run(&["check"]);
    assert_eq!((ran.status, ran.stderr.as_str()), (0, ""));
    assert!(provider.requests(DISCOVERY).is_empty());
}

#[test]
fn proxy_variables_may_hold_any_login_or_be_empty_and_are_never_skipped() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[&pair]);
    provider.describe(&provider.url, "http://id.invalid/keys");
    let proxy = Proxy::to(&provider);
    let site = Site::new(&sso(&format!("discovery: '{}', insecure_allow_http: true", provider.url)));
    let url = format!("http://CORP\\ann:p%40ss#@127.0.0.1:{}", proxy.port);
    for (empty, set) in [("HTTP_PROXY", "http_proxy"), ("http_proxy", "HTTP_PROXY"), ("http_proxy", "ALL_PROXY")] {
        let gateway = site.clone().env(empty, "").env(set, &url).serve();
        assert_eq!(verdict(&gateway, &provider.token(&pair)), "200", "{set}");
        // CORP\ann:p@ss#
        assert_mentions(&proxy.heads.lock().pop().unwrap(), "Basic Q09SUFxhbm46cEBzcyM=");
    }
    let gateway = site.env("http_proxy", "http://no such host").serve();
    assert_keyless(&gateway, &provider.token(&pair), "http_proxy is not a URL");
}
