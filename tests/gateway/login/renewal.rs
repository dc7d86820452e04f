//! Sessions that outlive the provider's tokens.

use super::*;
use crate::revocation::redis_server::RedisServer;
use crate::token_endpoints::site::race;

/// Signs in with tokens that last two seconds, and waits until they have run out. Later ones last long.
fn due_for_renewal(sso: &Sso) -> Browser {
    sso.provider.set("access_ttl=2");
    let mut browser = sso.browser();
    let callback = browser.callback("/", "login=alice");
    assert_eq!(browser.step(&callback).status, 302);
    sso.provider.set("access_ttl=300");
    let due = now() + 2.0;
    eventually("the tokens have run out", || now() > due);
    browser
}

fn fleet(redis: &RedisServer) -> (Sso, Gateway) {
    let shared = format!("redis: {}\nsessions: {{secret: '${{JWT_SECRET}}'}}", redis.url());
    let sso = Sso::start(&shared);
    let other = Gateway::start(&sso.provider.yaml(0, LOGIN, &shared));
    (sso, other)
}

#[test]
#[ignore = "needs oidc-provider and Redis"]
fn twenty_parallel_requests_over_two_nodes_cause_one_refresh() {
    let redis = RedisServer::start();
    let (sso, other) = fleet(&redis);
    let (browser, nodes) = (due_for_renewal(&sso), [sso.gateway.address, other.address]);
    sso.provider.set("delay_ms=300");
    let replies = race((0..20).map(|index| browser.request(nodes[index % 2], "GET", "/")));
    assert_eq!(replies.iter().map(Reply::verdict).collect::<Vec<_>>(), ["200"; 20]);
    let renewed = replies[0].header("Set-Cookie").unwrap().split(';').next().unwrap();
    assert!(replies.iter().all(|reply| reply.header("Set-Cookie").unwrap().starts_with(renewed)));

    // A node that has seen neither cookie.
    let late = other.site.clone();
    drop(other);
    let late = late.serve();
    assert!(browser.request(late.address, "GET", "/").send().header("Set-Cookie").unwrap().starts_with(renewed));
    let reply = late.get("/").header("Cookie", renewed).send();
    assert_eq!((reply.status, reply.header("Set-Cookie")), (200, None));
    assert_eq!((sso.provider.count("refresh_token"), sso.provider.count("refresh_token refused")), (1, 0));
}

#[test]
#[ignore = "needs oidc-provider and Redis"]
fn a_logout_holds_on_every_node_and_an_outage_of_redis_ends_no_session() {
    let mut redis = RedisServer::start();
    let (sso, other) = fleet(&redis);
    let mut leaving = sso.signed_in("bob");
    let copy = leaving.request(other.address, "GET", "/");
    assert_eq!(copy.send().verdict(), "200");
    assert_eq!(leaving.navigate("POST", "/.tollgate/logout", "").status, 303);
    eventually("the other node knows", || copy.send().verdict() == "401 token_revoked");

    let mut browser = due_for_renewal(&sso);
    redis.stop();
    assert_eq!((browser.fetch("/").status, sso.provider.count("refresh_token")), (200, 0));
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_client_that_leaves_cancels_no_refresh() {
    let sso = Sso::start("");
    let mut browser = due_for_renewal(&sso);
    sso.provider.set("delay_ms=500");
    let mut connection = Connection::open(sso.gateway.address);
    connection.write(browser.script("/").bytes()).unwrap();
    eventually("the provider has rotated the token", || sso.provider.count("refresh_token") == 1);
    drop(connection);
    eventually("the cookie is renewed", || browser.fetch("/").header("Set-Cookie").is_some());
    assert_eq!((browser.fetch("/").status, sso.provider.count("/token")), (200, 2));
}

#[test]
#[ignore = "needs oidc-provider"]
fn an_outage_of_the_provider_is_bridged_for_the_grace_and_ends_no_session() {
    for (grace, verdict) in [("1hour", "200"), ("0s", "503 unavailable")] {
        let sso = Sso::start(&format!("sessions: {{grace: {grace}}}"));
        let mut browser = due_for_renewal(&sso);
        sso.provider.set("status=500");
        assert_eq!(browser.fetch("/").verdict(), verdict);
        sso.provider.set("status=0");
        eventually("the cookie is renewed", || browser.fetch("/").header("Set-Cookie").is_some());
        assert_eq!(browser.fetch("/").verdict(), "200");
        assert_eq!(sso.gateway.metric("tollgate_session_renewals_total", &["renewed"]), 1.0);
    }
}

#[test]
#[ignore = "needs oidc-provider"]
fn invalid_grant_ends_the_session() {
    // The provider tells this client of no logout.
    let sso = Sso::with("client_id: public", "");
    let mut browser = due_for_renewal(&sso);
    let page = browser.open(&format!("http://{}/session/end", sso.provider.address));
    browser.confirm_logout(&page);
    assert_eq!([(); 2].map(|()| browser.script("/").send().verdict()), ["401 token_revoked"; 2]);
    assert_eq!(sso.provider.count("refresh_token refused"), 1);
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_reload_that_needs_more_claims_renews_the_session() {
    let sso = Sso::start("");
    let mut browser = sso.signed_in("alice");
    let banned = "routes: [{path: /, require: {not: {claims: {groups: 00000000-0000-4000-8000-000000000000}}}}]";
    sso.gateway.reload(&sso.provider.yaml(sso.gateway.address.port(), LOGIN, banned));
    assert_eq!(
        (browser.fetch("/").verdict().as_str(), sso.provider.count("refresh_token")),
        ("403 permission_denied", 1)
    );
}

#[test]
#[ignore = "needs oidc-provider"]
fn a_renewal_drops_the_claims_that_are_gone_and_keeps_those_that_it_does_not_mention() {
    let rule = "routes: [{path: /, require: {has: groups}}]";
    for (userinfo, change, verdict) in [
        (false, "groups=0", "403 permission_denied"),
        (false, "bare=1", "200"),
        (true, "bare=1&groups=0", "403 permission_denied"),
    ] {
        let sso = Sso::with(&format!("{LOGIN}, userinfo: {userinfo}"), rule);
        let mut browser = due_for_renewal(&sso);
        sso.provider.set(change);
        assert_eq!((browser.fetch("/").verdict().as_str(), sso.provider.count("refresh_token")), (verdict, 1));
    }
}
