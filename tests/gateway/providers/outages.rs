//! A provider that is down, or talks nonsense.

use super::pair::Pair;
use super::provider::{DISCOVERY, KEYS, Mood, Provider};
use super::*;

#[test]
fn the_gateway_starts_while_a_provider_is_down_and_recovers_by_itself() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[&pair]);
    provider.set(Mood::Down);
    let gateway = Gateway::start(&format!(
        "issuers:
  sso: {{discovery: '{}', audience: api}}
  app: {{secret: '${{JWT_SECRET}}'}}
routes: [{{path: /, issuers: [sso, app]}}, {{path: /public, auth: public}}]",
        provider.url
    ));
    assert_eq!(verdict(&gateway, &provider.token(&pair)), UNAVAILABLE);
    assert_mentions(&degraded(&gateway), "issuer sso: cannot fetch");
    assert_eq!(verdict(&gateway, &token(json!({"sub": "1"}))), "200");
    assert_eq!(gateway.get("/public").send().status, 200);

    provider.set(Mood::Answering);
    eventually("it recovers with no token to prompt it", || degraded(&gateway).is_empty());
    assert_eq!(verdict(&gateway, &provider.token(&pair)), "200");
}

#[test]
fn a_bad_refresh_keeps_the_last_good_keys_and_is_reported() {
    for (status, body, cause) in [
        ("500 Oops", "", "answered 500"),
        ("200 OK", "", "it is empty"),
        ("200 OK", "<html>", "HTML"),
        ("200 OK", r#"{"keys": [{"kty"#, "not JSON"),
        ("200 OK", r#"{"keys": []}"#, "the key set is empty"),
        ("200 OK", r#"{"keys": [{"kty": "RSA"}]}"#, "no usable key"),
    ] {
        let (known, unknown) = (Pair::named("known"), Pair::named("unknown"));
        let provider = Provider::with(&[&known]);
        let gateway = ready(&discovering(&provider));
        provider.reply(KEYS, status, body);
        assert_eq!(verdict(&gateway, &provider.token(&unknown)), UNAVAILABLE, "{cause}");
        assert_eq!(verdict(&gateway, &provider.token(&known)), "200", "{cause}");
        assert_mentions(&degraded(&gateway), cause);
        gateway.wait_for_log(cause);
        assert!(gateway.metric("tollgate_key_refreshes_total", &["issuer=\"sso\"", "outcome=\"error\""]) >= 1.0);
        assert_eq!(gateway.metric("tollgate_key_refreshes_total", &["outcome=\"ok\""]), 1.0);
        assert_eq!(gateway.metric("tollgate_keys", &["issuer=\"sso\""]), 1.0);
    }
}

#[test]
fn a_retry_finds_a_key_set_that_has_moved() {
    let (old, new) = (Pair::named("old"), Pair::named("new"));
    let (provider, elsewhere) = (Provider::with(&[&old]), Provider::with(&[&new]));
    let gateway = ready(&discovering(&provider));
    provider.reply(KEYS, "404 Not Found", "");
    provider.describe(&provider.url, &format!("{}{KEYS}", elsewhere.url));
    eventually("the new key is found", || verdict(&gateway, &provider.token(&new)) == "200");
    assert_eq!(degraded(&gateway), "");
}

#[test]
fn a_reload_during_an_outage_keeps_the_keys() {
    let pair = Pair::named("a");
    let provider = Provider::with(&[&pair]);
    let gateway = ready(&discovering(&provider));
    provider.set(Mood::Down);
    gateway.reload(&sso(&format!("discovery: '{}', scope_claim: roles", provider.url)));
    assert_eq!(verdict(&gateway, &provider.token(&pair)), "200");
    assert_eq!(provider.requests(DISCOVERY).len(), 1);
}

#[test]
fn a_provider_that_a_reload_replaces_is_forgotten() {
    let pair = Pair::named("a");
    let (old, new) = (Provider::with(&[]), Provider::with(&[&pair]));
    let gateway = Gateway::start(&discovering(&old));
    eventually("the first provider is in trouble", || !degraded(&gateway).is_empty());
    gateway.reload(&discovering(&new));
    assert_eq!(verdict(&gateway, &new.token(&pair)), "200");
    eventually("its trouble is no longer listed", || degraded(&gateway).is_empty());
}
