//! Routes for the token endpoints, which the gateway answers itself.

use indexmap::IndexSet;

use super::route::{Parts, Route};
use crate::config::{self, Auth, List, Located};
use crate::policy::Compiler;
use crate::route::{HostPattern, PathPattern};
use crate::token_endpoints::Endpoints;

/// Each endpoint is an exact route, on the hosts where its issuer's tokens are taken. A configured route at
/// its path lends it its throttles, `require` and `cors`, and gives way to it.
pub fn add_routes(routes: &mut Vec<Route>, defaults: &config::Route, parts: &mut Parts, compiler: &mut Compiler) {
    let config = compiler.config;
    let mut added = Vec::new();
    for (issuer, written) in parts.issuers.clone().iter().zip(config.issuers.values()) {
        let Some(endpoints) = Endpoints::compile(issuer, written, compiler.problems) else { continue };
        let takes_issuer = |route: &&Route| route.issuer_set.issuers.iter().any(|other| other.name == issuer.name);
        let mut hosts: IndexSet<_> =
            routes.iter().filter(takes_issuer).flat_map(|route| route.matcher.hosts.clone()).collect();
        if hosts.is_empty() {
            hosts.insert(HostPattern::Any);
        }
        for (kind, path) in endpoints.paths() {
            let pattern = path.parse::<PathPattern>().ok();
            let is_here =
                |route: &&Located<config::Route>| route.path.as_ref().is_some_and(|own| own.parse().ok() == pattern);
            let lent = config.routes.iter().find(is_here).map(|route| route.or(defaults)).unwrap_or_default();
            let written = config::Route {
                path: Some(path.clone()),
                name: Some(path.clone()),
                exact: Some(true),
                auth: Some(if endpoints.needs_caller(kind) { Auth::Required } else { Auth::Public }),
                issuers: Some(List(vec![issuer.name.to_string().into()]).into()),
                cors: lent.cors.or(defaults.cors.clone()),
                throttle: lent.throttle,
                require: lent.require,
                message: lent.message,
                ..config::Route::default()
            };
            added.extend(Route::compile(&written, path.place, Some((endpoints.clone(), kind)), parts, compiler).map(
                |mut route| {
                    route.matcher.hosts = hosts.iter().cloned().collect();
                    route
                },
            ));
        }
    }
    routes.retain(|route| {
        !(route.matcher.exact && added.iter().any(|endpoint| endpoint.matcher.path == route.matcher.path))
    });
    routes.extend(added);
}
