//! Claims as providers write them, against the configurations in `docs/providers.md`.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::pair::{Pair, key_set, merged};
use super::provider::{KEYS, Provider};
use super::*;

const TENANT: &str = "https://login.microsoftonline.com/11111111-1111-1111-1111-111111111111/v2.0";
const ENTRA_API: &str = "99999999-9999-9999-9999-999999999999";

/// A gateway, and valid claims to vary.
struct Trial {
    gateway: Gateway,
    pair: Pair,
    claims: Value,
}

impl Trial {
    /// The manual's block for the issuer `name`, with a local server in the place of the provider at `discovered`.
    fn documented(name: &str, discovered: &str, claims: Value) -> Self {
        let manual = std::fs::read_to_string(repository("docs/providers.md")).unwrap();
        let block = manual.split("```").find(|block| block.starts_with(&format!("yaml\nissuers:\n  {name}:")));
        let mut config: Value = serde_yaml::from_str(block.unwrap().trim_start_matches("yaml")).unwrap();
        let pair = Pair::named("a");
        let provider = Provider::with(&[&pair]);
        provider.describe(discovered, &format!("{}{KEYS}", provider.url));
        let issuer = &mut config["issuers"][name];
        let written = std::mem::replace(&mut issuer["discovery"], provider.url.into());
        issuer.as_object_mut().unwrap().entry("issuer").or_insert(written);
        let gateway = ready(&serde_yaml::to_string(&config).unwrap());
        Self { gateway, pair, claims: merged(json!({"iss": discovered}), claims) }
    }

    fn new(yaml: &str) -> Self {
        let pair = Pair::named("a");
        let gateway = Site::new(yaml).file("keys.json", key_set(&[&pair]).to_string()).serve();
        Self { gateway, pair, claims: json!({}) }
    }

    fn verdict(&self, changes: Value) -> String {
        let mut claims = self.claims.clone();
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        verdict(&self.gateway, &self.pair.token(claims))
    }

    #[track_caller]
    fn assert_told(&self, changes: Value, headers: &[(&str, &str)]) {
        assert_eq!(self.verdict(changes), "200");
        let seen = self.gateway.app().last();
        for &(name, value) in headers {
            assert_eq!(seen.header(name), Some(value), "{name}");
        }
    }
}

#[test]
fn keycloak_gives_nested_roles_and_its_id_token_is_refused() {
    let claims = json!({"aud": ["orders-api", "account"], "typ": "Bearer", "realm_access": {"roles": ["a", "b"]}});
    let trial = Trial::documented("keycloak", "https://keycloak.example.com/realms/main", claims);
    trial.assert_told(json!({}), &[("X-User-Id", "42"), ("X-User-Roles", "a,b")]);
    assert_eq!(trial.verdict(json!({"typ": "ID"})), INVALID);
    assert_eq!(trial.verdict(json!({"aud": "account"})), INVALID);
}

#[test]
fn auth0_gives_permissions_as_scopes() {
    let audiences = ["https://orders.example.com", "https://example.auth0.com/userinfo"];
    let claims = json!({"sub": "auth0|12", "aud": audiences, "scope": "openid", "permissions": ["read:a", "write:a"]});
    let trial = Trial::documented("auth0", "https://example.auth0.com/", claims);
    trial.assert_told(json!({}), &[("X-User-Id", "auth0|12"), ("X-User-Scopes", "read:a write:a")]);
    assert_eq!(trial.verdict(json!({"aud": "a-client-id"})), INVALID);
}

#[test]
fn okta_gives_scopes_as_a_list() {
    let claims = json!({"aud": "api://default", "scp": ["openid", "orders"]});
    let trial = Trial::documented("okta", "https://example.okta.com/oauth2/default", claims);
    trial.assert_told(json!({}), &[("X-User-Scopes", "openid orders")]);
    assert_eq!(trial.verdict(json!({"iss": "https://example.okta.com"})), INVALID);
}

#[test]
fn entra_gives_scopes_as_a_string_for_one_tenant_or_several() {
    let tenant = |digit: &str| TENANT.split('/').nth(3).unwrap().replace('1', digit);
    let claims = json!({"aud": ENTRA_API, "oid": "object", "tid": tenant("1"), "scp": "Orders.Read Orders.Write"});
    let from = |digit| json!({"iss": TENANT.replace('1', digit), "tid": tenant(digit)});
    let one = Trial::documented("entra", TENANT, claims.clone());
    one.assert_told(json!({}), &[("X-User-Id", "object"), ("X-User-Scopes", "Orders.Read Orders.Write")]);
    assert_eq!(one.verdict(from("2")), INVALID);

    let several = Trial::documented("tenants", "https://login.microsoftonline.com/{tenantid}/v2.0", claims);
    several.assert_told(from("1"), &[("X-Tenant-Id", &tenant("1"))]);
    assert_eq!([from("2"), from("3"), json!({})].map(|claims| several.verdict(claims)), ["200", INVALID, INVALID]);
}

#[test]
fn cognito_names_a_client_in_place_of_an_audience() {
    let claims = json!({"client_id": "your-app-client-id", "token_use": "access", "cognito:groups": ["admin"]});
    let trial = Trial::documented("cognito", "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Example", claims);
    trial.assert_told(json!({"aud": null}), &[("X-User-Groups", "admin")]);
    assert_eq!(trial.verdict(json!({"client_id": "another"})), INVALID);
    assert_eq!(trial.verdict(json!({"client_id": null, "aud": "your-app-client-id"})), INVALID);
    assert_eq!(trial.verdict(json!({"token_use": "id"})), INVALID);
}

#[test]
fn google_has_two_names_and_accounts_outside_the_domain_are_refused() {
    let claims = json!({"aud": "your-client-id.apps.googleusercontent.com", "hd": "example.com"});
    let trial = Trial::documented("google", "https://accounts.google.com", claims);
    assert_eq!(trial.verdict(json!({})), "200");
    assert_eq!(trial.verdict(json!({"iss": "accounts.google.com"})), "200");
    assert_eq!(trial.verdict(json!({"hd": null})), INVALID);
}

#[test]
fn a_long_numeric_subject_a_claim_named_by_url_and_300_groups_reach_the_app() {
    let headers = "{X-User-Id: user, X-Roles: {claim: 'https://example.com/app.roles'}, X-Groups: {claim: groups}}";
    let trial = Trial::new(&format!("{}\nheaders: {headers}", sso("jwks: keys.json")));
    let subject = "110169484474386276334";
    let groups: Vec<_> = (0..300).map(|n| format!("{n:08}-0000-0000-0000-000000000000")).collect();
    trial.assert_told(
        json!({"sub": subject.parse::<Value>().unwrap(), "https://example.com/app.roles": ["a"], "groups": groups}),
        &[("X-User-Id", subject), ("X-Roles", "a"), ("X-Groups", &groups.join(","))],
    );
}

#[test]
fn the_audience_must_be_present_unless_any_will_do() {
    let audiences = [json!(["other", "api"]), json!("api2"), json!([]), json!(null)];
    let verdicts = |trial: Trial| audiences.each_ref().map(|aud| trial.verdict(json!({"aud": aud})));
    assert_eq!(verdicts(Trial::new(&sso("jwks: keys.json"))), ["200", INVALID, INVALID, INVALID]);
    assert_eq!(verdicts(Trial::new("issuers: {sso: {jwks: keys.json, audience: any}}")), ["200"; 4]);
}

#[test]
fn a_demanded_typ_keeps_other_kinds_of_token_out() {
    let Trial { gateway, pair, .. } = Trial::new(&sso("jwks: keys.json, typ: at+jwt"));
    let types = [json!("at+jwt"), json!("application/AT+JWT"), json!("JWT"), json!(null)];
    let verdicts = types.map(|typ| verdict(&gateway, &pair.token_with(json!({"typ": typ}), json!({}))));
    assert_eq!(verdicts, ["200", "200", INVALID, INVALID]);
}

#[test]
fn keycloaks_token_without_sub_is_refused() {
    let claims = json!({"aud": "orders-api", "typ": "Bearer"});
    let trial = Trial::documented("keycloak", "https://keycloak.example.com/realms/main", claims);
    assert_eq!([trial.verdict(json!({})), trial.verdict(json!({"sub": null}))], ["200", INVALID]);
}

#[test]
fn a_key_signs_only_for_the_tenant_that_it_is_marked_with_and_tid_must_agree() {
    let iss = |tenant| format!("https://id.test/{tenant}/v2.0");
    let [shared, personal] = ["{tenantid}", "personal"].map(Pair::named);
    let keys = [&shared, &personal].map(|pair| merged(pair.jwk(), json!({"issuer": iss(&*pair.kid)})));
    let yaml = sso(&format!("jwks: keys.json, issuer: ['{}', '{}']", iss("ours"), iss("personal")));
    let gateway = Site::new(&yaml).file("keys.json", json!(keys).to_string()).serve();
    for (pair, tenant, tid, expected) in [
        (&shared, "ours", "ours", "200"),
        (&shared, "ours", "personal", INVALID),
        (&personal, "personal", "personal", "200"),
        (&personal, "ours", "ours", INVALID),
    ] {
        assert_eq!(
            verdict(&gateway, &pair.token(json!({"iss": iss(tenant), "tid": tid}))),
            expected,
            "{} {tenant}",
            pair.kid
        );
    }
}

#[test]
fn ed25519_passes_under_either_name_with_its_key_in_a_variable() {
    let pair = Pair::new("a", "EdDSA");
    let pem = super::pair::pem("PUBLIC KEY", &pair.spki());
    for text in [
        pem.clone(),
        pem.replace('\n', "\\n"),
        pem.replace('\n', " "),
        BASE64_STANDARD.encode(&pem),
        BASE64_STANDARD.encode(pair.spki()),
    ] {
        let gateway = Site::new(&sso("public_key: '${KEY}', algorithms: Ed25519")).env("KEY", text).serve();
        for alg in ["EdDSA", "Ed25519"] {
            assert_eq!(verdict(&gateway, &pair.token_with(json!({"alg": alg}), json!({}))), "200");
        }
    }
}

#[test]
fn another_providers_tid_is_its_own_business() {
    let trial = Trial::new(&sso("jwks: keys.json"));
    assert_eq!(trial.verdict(json!({"iss": "https://auth.test/api/v2.0", "tid": "acme"})), "200");
    assert_eq!(trial.verdict(json!({"iss": TENANT, "tid": "acme"})), INVALID);
}

#[test]
fn a_damaged_key_in_a_variable_is_not_printed() {
    let body = BASE64_STANDARD.encode(Pair::named("a").pkcs8());
    let ran = Site::new(&sso("private_key: '${KEY}'")).env("KEY", &body[..80]).run(&["check"]);
    assert!(ran.status == 1 && !ran.stderr.contains(&body[50..70]), "{ran:?}");
}
