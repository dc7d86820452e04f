//! Routes for the token endpoints and the login pages, which the gateway answers itself.

use std::sync::Arc;

use http::Method;
use indexmap::IndexSet;

use super::route::{Endpoint, NamedParts, Route};
use crate::auth::Issuer;
use crate::browser_login::Page;
use crate::config::{self, Auth, Case, List, Located, Size};
use crate::policy::{Compiler, Condition};
use crate::route::{HostPattern, Matcher};
use crate::token_endpoints::Endpoints;

struct OwnPath {
    path: Located<String>,
    endpoint: Endpoint,
    auth: Auth,
    /// It is served on the hosts where these are taken.
    issuers: Vec<Arc<Issuer>>,
}

/// Each endpoint is an exact route, on the hosts where its issuer's tokens are taken. The configured routes at
/// its path lend it their `throttle`, `require`, `max_body` and `cors`, and give way to it.
pub fn add_routes(routes: &mut Vec<Route>, defaults: &config::Route, parts: &mut NamedParts, compiler: &mut Compiler) {
    let config = compiler.config;
    let ignore_case = config.paths.case != Some(Case::Sensitive);
    let mut added = Vec::new();
    for OwnPath { path, endpoint, auth, issuers } in own_paths(&parts.issuers, compiler) {
        let is_own = |other: &Arc<Issuer>| issuers.iter().any(|issuer| other.name == issuer.name);
        let takers = routes.iter().filter(|route| route.issuer_set.issuers.iter().any(is_own));
        let mut hosts: IndexSet<_> = takers.flat_map(|route| route.matcher.hosts.clone()).collect();
        if hosts.is_empty() {
            hosts.insert(HostPattern::Any);
        }
        let own = config::Route {
            path: Some(path.clone()),
            name: Some(path.clone()),
            exact: Some(true),
            auth: Some(auth),
            issuers: Some(List(issuers.iter().map(|issuer| issuer.name.to_string().into()).collect()).into()),
            cors: defaults.cors.clone(),
            ..config::Route::default()
        };
        let Some(mut route) = Route::compile(&own, path.place, Some(endpoint.clone()), parts, compiler) else {
            continue;
        };
        route.matcher.hosts = hosts.into_iter().collect();
        for lender in config.routes.iter() {
            let pattern = lender.path.as_ref().and_then(|path| path.parse().ok());
            if pattern.is_some_and(|pattern| route.matcher.path.is_same(&pattern, ignore_case)) {
                route.lent.extend(lend(lender, defaults, &own, &endpoint, parts, compiler));
            }
        }
        route.matcher.params.extend(route.lent.iter().flat_map(|lent| lent.matcher.params.clone()));
        if matches!(endpoint, Endpoint::Token(..)) {
            warn_of_escaped_rules(&route, routes, defaults, ignore_case, compiler);
        }
        added.push(route);
    }
    give_way(routes, &added, ignore_case);
    routes.extend(added);
}

fn own_paths(issuers: &[Arc<Issuer>], compiler: &mut Compiler) -> Vec<OwnPath> {
    let mut paths = Vec::new();
    for issuer in issuers {
        let Some(endpoints) = Endpoints::compile(issuer, &issuer.config, compiler.problems) else { continue };
        paths.extend(endpoints.paths().map(|(kind, path)| OwnPath {
            path: path.clone(),
            endpoint: Endpoint::Token(endpoints.clone(), kind),
            auth: if endpoints.needs_caller(kind) { Auth::Required } else { Auth::Public },
            issuers: vec![issuer.clone()],
        }));
    }
    let with_login: Vec<_> = issuers.iter().filter(|issuer| issuer.config.login.is_some()).cloned().collect();
    if let Some(login) = with_login.first().and_then(|issuer| issuer.config.login.as_ref()) {
        paths.extend(Page::ALL.map(|page| OwnPath {
            path: Located { place: login.place, value: page.path().to_owned() },
            endpoint: Endpoint::Page(page),
            auth: Auth::Public,
            issuers: with_login.clone(),
        }));
    }
    paths
}

/// The endpoint `own`, with the rules of a configured route, for the requests that this route matches.
fn lend(
    lender: &Located<config::Route>,
    defaults: &config::Route,
    own: &config::Route,
    endpoint: &Endpoint,
    parts: &mut NamedParts,
    compiler: &mut Compiler,
) -> Option<Route> {
    if lender.auth == Some(Auth::Required) && own.auth == Some(Auth::Public) {
        compiler.problems.warn(lender.place, "the token endpoint at this path takes no token, whatever `auth` says");
    }
    let config::Route { path, exact, host, methods, throttle, require, message, max_body, cors, .. } =
        lender.or(defaults);
    let written =
        config::Route { path, exact, host, methods, throttle, require, message, max_body, cors, ..own.clone() };
    Route::compile(&written, lender.place, Some(endpoint.clone()), parts, compiler)
}

/// An exact route at an endpoint's path would tie with it or hide it, so it leaves the endpoint those hosts.
fn give_way(routes: &mut Vec<Route>, endpoints: &[Route], ignore_case: bool) {
    for endpoint in endpoints.iter().map(|endpoint| &endpoint.matcher) {
        // On these hosts, a request that an exact route gave up would go to that prefix route, and not to the endpoint.
        let prefixes =
            routes.iter().map(|route| &route.matcher).filter(|it| !it.exact && endpoint.path.is_within(&it.path));
        let taken: Vec<_> = prefixes.flat_map(|matcher| matcher.hosts.clone()).collect();
        let is_answered = |host: &HostPattern| {
            endpoint.hosts.contains(host)
                || (!taken.contains(host) && endpoint.hosts.iter().any(|own| own.covers(host)))
        };
        routes.retain_mut(|Route { matcher, .. }| {
            if !(matcher.exact && matcher.path.is_same(&endpoint.path, ignore_case)) {
                return true;
            }
            matcher.hosts.retain(|host| !is_answered(host));
            !matcher.hosts.is_empty()
        });
    }
}

/// An endpoint takes no rule from `defaults` or from a shorter route, since a rule that is meant for signed-in
/// callers could lock everyone out. The operator may still expect it to.
fn warn_of_escaped_rules(
    endpoint: &Route,
    routes: &[Route],
    defaults: &config::Route,
    ignore_case: bool,
    compiler: &mut Compiler,
) {
    let (path, login_body) = (&endpoint.name, compiler.config.limits.login_body);
    let has_default_require = defaults.require.as_deref().is_some_and(|it| *it != config::Condition::default());
    // The new route would inherit a `require` that may be meant for signed-in callers.
    let and_require = if has_default_require { ", and give it a `require` of its own (`{}` for none)" } else { "" };
    let mut messages = IndexSet::new();
    let mut warn = |keys: &[&str], source: &str, host: &str| {
        if !keys.is_empty() {
            let keys = keys.join(" and ");
            messages.insert(format!(
                "this endpoint does not get the {keys} of {source}; \
                 add a route with `path: {path}`{host} to say what it gets{and_require}"
            ));
        }
    };
    for host in endpoint.matcher.hosts.iter().map(sample_host) {
        let lent: Vec<_> = endpoint.lent_for(&host, &Method::POST).collect();
        let lacks_throttle = |name: &str| lent.iter().flat_map(|it| &it.throttles).all(|it| *it.name != *name);
        let lacks_limit =
            |size: Size| size < login_body && lent.iter().all(|it| it.max_body.is_none_or(|own| own > size));
        let lent_requires = || lent.iter().flat_map(|it| &it.require).filter(|it| !is_empty(it));

        // A route for this host and method says what the endpoint gets of `defaults`.
        let is_settled = lent.iter().any(|it| it.matcher.takes(&Method::POST) && it.matcher.host_rank(&host).is_some());
        let mut of_defaults = Vec::new();
        if !is_settled {
            of_defaults = keys(
                has_default_require && lent_requires().next().is_none(),
                defaults.throttle.iter().flat_map(|names| names.iter()).any(|name| lacks_throttle(name)),
                defaults.max_body.is_some_and(lacks_limit),
            );
        }
        warn(&of_defaults, "`defaults`", "");

        let Some(route) = displaced_route(&endpoint.matcher, &host, routes, ignore_case) else { continue };
        // What a catch-all route asks of its signed-in callers is plainly not meant for those who come to sign in.
        let is_catch_all = route.matcher.path.depth() == 0 && route.auth == Auth::Required;
        let is_meant = |it: &&Condition| !(is_empty(it) || (is_catch_all && it.reads_only_identity()));
        let mut own = keys(
            route.require.as_ref().filter(is_meant).is_some_and(|meant| !lent_requires().any(|it| it.includes(meant))),
            !is_catch_all && route.throttles.iter().any(|throttle| lacks_throttle(&throttle.name)),
            route.max_body.is_some_and(lacks_limit),
        );
        own.retain(|key| !of_defaults.contains(key));
        let on_host = if route.matcher.hosts.contains(&HostPattern::Any) { "" } else { " and the same `host`" };
        warn(&own, &format!("the route `{}`", route.name), on_host);
    }
    messages.into_iter().for_each(|message| compiler.problems.warn(endpoint.place, message));
}

fn keys(require: bool, throttle: bool, max_body: bool) -> Vec<&'static str> {
    let keys = [("`require`", require), ("`throttle`", throttle), ("`max_body`", max_body)];
    keys.into_iter().filter_map(|(key, is_set)| is_set.then_some(key)).collect()
}

fn is_empty(require: &Condition) -> bool {
    *require == Condition::All(Vec::new())
}

/// A name that matches this pattern, and no narrower one.
fn sample_host(pattern: &HostPattern) -> String {
    match pattern {
        HostPattern::Exact(name) => name.clone(),
        HostPattern::Under(suffix) => format!("*{suffix}"),
        HostPattern::Any => String::new(),
    }
}

/// The route that would get the endpoint's POSTs on a host if it were not there, unless that route lends its rules.
fn displaced_route<'a>(endpoint: &Matcher, host: &str, routes: &'a [Route], ignore_case: bool) -> Option<&'a Route> {
    let lends = |matcher: &Matcher| matcher.path.is_same(&endpoint.path, ignore_case);
    let covers = |Route { matcher, .. }: &&Route| {
        matcher.host_rank(host).is_some()
            && matcher.takes(&Method::POST)
            && (lends(matcher) || endpoint.path.is_within(&matcher.path))
            && (!matcher.exact || matcher.path.depth() == endpoint.path.depth())
    };
    let rank = |Route { matcher, .. }: &&Route| {
        let is_literal = |index| matcher.path.placeholders().all(|(at, _)| at != index);
        let literals: Vec<_> = (0..matcher.path.depth()).map(is_literal).collect();
        (matcher.host_rank(host), matcher.path.depth(), literals, matcher.rank())
    };
    routes.iter().filter(covers).max_by_key(rank).filter(|route| !lends(&route.matcher))
}
