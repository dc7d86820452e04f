//! Which of the client's header fields reach the app, and so which ones rules may read.
//!
//! A name under `headers` is removed from the requests to every app that may believe it:
//!
//! | The header | Is removed |
//! |---|---|
//! | A field that clients send for themselves, such as `Authorization`, unless it tells of the caller | On the routes that set it |
//! | Any other that tells of the caller, or holds a secret | On every route |
//! | The rest | On the routes to the servers that get it. With forward-auth, on every route |

use std::collections::HashMap;
use std::sync::Arc;

use http::{HeaderName, header};
use indexmap::IndexSet;

use super::route::{Route, Target};
use super::versions::API_VERSION;
use crate::config::{self, Config, FieldName, Headers, Mode, Source};
use crate::net::names::same_name;
use crate::policy::Compiler;
use crate::proxy::{self, Client, Reserved};

/// An app expects these from clients, and so checks them itself.
const CLIENTS_OWN: [&str; 15] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "api-key",
    "authorization",
    "cache-control",
    "content-type",
    "cookie",
    "origin",
    "proxy-authorization",
    "referer",
    "user-agent",
    "x-api-key",
    "x-auth-token",
    "x-requested-with",
];

/// The fields that rules name, but that count as absent on one route.
#[derive(Default)]
pub struct HiddenFields {
    from_client: Vec<HeaderName>,
    from_trusted_proxy: Vec<HeaderName>,
}

impl HiddenFields {
    pub fn from(&self, client: &Client) -> &[HeaderName] {
        if client.is_proxied { &self.from_trusted_proxy } else { &self.from_client }
    }
}

/// Tells each route's targets what to remove, and its rules what not to read. Gives the fields that any app may
/// believe, for forward-auth: there the proxy chooses the app.
pub fn reserve(routes: &mut [Route], compiler: &mut Compiler) -> Reserved {
    let scopes = Scopes::new(compiler.config, routes);
    let read: IndexSet<HeaderName> = compiler.fields.iter().map(|name| name.0.clone()).collect();
    let mut made = HashMap::new();
    let mut prepare = |route: &mut Route| {
        for target in &mut route.targets {
            let names = scopes.removed_for(target);
            let make = |names: &Vec<HeaderName>| Arc::new(scopes.reserved(names));
            target.reserved = made.entry(names).or_insert_with_key(make).clone();
        }
        let hidden = |trusted| read.iter().filter(|name| scopes.hides(route, name, trusted)).cloned().collect();
        route.hidden_fields = HiddenFields { from_client: hidden(false), from_trusted_proxy: hidden(true) };
    };
    for route in routes.iter_mut() {
        prepare(route);
        route.lent.iter_mut().for_each(&mut prepare);
    }
    check_kept(routes, compiler);
    warn_of_hidden(routes, compiler);
    scopes.reserved(&Vec::from_iter(scopes.by_upstream.values().flatten().cloned()))
}

/// Every header that a forward-auth answer has.
pub fn user_headers(config: &Config) -> Vec<HeaderName> {
    let defaults = config::default_headers();
    let sections = [&defaults].into_iter().chain(route_sections(config));
    let mut names: IndexSet<_> = sections.flat_map(Headers::keys).map(|name| name.0.clone()).collect();
    if config.routes.iter().chain(&config.defaults).any(|route| route.versions.is_some()) {
        names.insert(API_VERSION.0.clone());
    }
    names.into_iter().filter(|name| config.keep_headers.iter().all(|kept| kept.0 != name)).collect()
}

struct Scopes<'c> {
    config: &'c Config,
    everywhere: IndexSet<HeaderName>,
    /// By the upstream's name. `None` is for routes without an upstream.
    by_upstream: HashMap<Option<String>, IndexSet<HeaderName>>,
}

impl<'c> Scopes<'c> {
    fn new(config: &'c Config, routes: &[Route]) -> Self {
        let mut scopes = Self { config, everywhere: IndexSet::new(), by_upstream: HashMap::new() };
        let sections = route_sections(config).chain(config.upstreams.values().map(|upstream| &upstream.headers));
        for (name, source) in sections.flatten() {
            let is_plain =
                matches!(source.value, Source::Value(_) | Source::Header(_) | Source::Query(_) | Source::Param(_));
            if !is_plain && !scopes.is_clients_own(name) {
                scopes.everywhere.insert(name.0.clone());
            }
        }
        for target in routes.iter().filter(|route| !route.is_endpoint()).flat_map(|route| &route.targets) {
            let is_believed = |name: &&FieldName| {
                !scopes.is_clients_own(name) || (target.headers.vouches_in(name) && !proxy::is_introduced(name))
            };
            let names: Vec<_> = names_set(target).filter(is_believed).collect();
            let names = names.into_iter().map(|name| name.0.clone());
            scopes.by_upstream.entry(upstream_name(target)).or_default().extend(names);
        }
        scopes
    }

    fn is_clients_own(&self, name: &FieldName) -> bool {
        let carries_tokens = |issuer: &config::Issuer| issuer.token.header.as_ref() == Some(name);
        CLIENTS_OWN.contains(&name.0.as_str())
            || proxy::is_introduced(name)
            || self.config.issuers.values().any(|issuer| carries_tokens(issuer))
    }

    /// Beside those that are removed everywhere.
    fn removed_for(&self, target: &Target) -> Vec<HeaderName> {
        let upstream = upstream_name(target);
        let servers = |name: &Option<String>| name.as_ref().map(|name| &self.config.upstreams[name].servers);
        // Without an upstream, or with forward-auth alone, nobody knows which app the request goes to.
        let only_decides = self.config.listen.iter().all(|listener| listener.mode == Mode::ForwardAuth);
        let is_same_app = |other| {
            let both = servers(&upstream).zip(servers(other));
            only_decides || both.is_none_or(|(a, b)| a.iter().any(|ours| b.iter().any(|it| it.is_same_server(ours))))
        };
        let shared = self.by_upstream.iter().filter(|(other, _)| is_same_app(other)).flat_map(|(_, names)| names);
        // `Host` is replaced, but never removed: it chooses the route.
        let own = names_set(target).map(|name| &name.0).filter(|name| *name != header::HOST);
        shared.chain(own).cloned().collect::<IndexSet<_>>().into_iter().collect()
    }

    fn reserved(&self, names: &[HeaderName]) -> Reserved {
        let kept = self.config.keep_headers.iter().map(|name| name.0.clone()).collect();
        Reserved::new(self.everywhere.iter().chain(names).map(HeaderName::as_str), kept)
    }

    fn hides(&self, route: &Route, name: &HeaderName, from_trusted_proxy: bool) -> bool {
        let is_own = name.as_str().parse().is_ok_and(|name| self.is_clients_own(&name));
        let is_version = *name == API_VERSION.0 && route.versions.as_ref().is_some_and(|(from, _)| from.is_own_field());
        route.targets.iter().any(|target| {
            // These are removed only to make room for the gateway's value, and not because they could be forged.
            let is_replaced = is_own || is_version || target.headers.passes_on(name);
            target.reserved.removes(name, from_trusted_proxy)
                && (!is_replaced || proxy::is_untrusted_forwarding(name, from_trusted_proxy))
        })
    }
}

fn check_kept(routes: &[Route], Compiler { config, problems, .. }: &mut Compiler) {
    for kept in config.keep_headers.iter() {
        let (name, spelling) = (kept.0.as_str(), kept.spelling());
        let sets = |route: &Route| {
            route.targets.iter().flat_map(names_set).any(|set| same_name(set.0.as_str(), name))
                || (route.matcher.strip_prefix && same_name(name, "x-forwarded-prefix"))
        };
        let is_introduced = name.replace(['_', '.'], "-").parse().is_ok_and(|name| proxy::is_introduced(&name));
        if is_introduced || routes.iter().any(sets) {
            let message = format!("the gateway sets `{spelling}`, so the app could not tell the client's copy from it");
            problems.error(kept.place, message);
        } else if proxy::is_hop_field(name) || kept.0 == header::EXPECT {
            problems.error(kept.place, format!("`{spelling}` belongs to one connection, and cannot be passed on"));
        } else if proxy::is_rerouting(&kept.0) {
            problems.warn(
                kept.place,
                format!("with `{spelling}`, a client may make the app serve what no rule has checked"),
            );
        }
    }
}

fn warn_of_hidden(routes: &[Route], Compiler { config, problems, fields, .. }: &mut Compiler) {
    let has_proxies = !config.trusted_proxies.is_empty();
    for name in fields.iter() {
        let hides = |route: &Route| {
            let HiddenFields { from_client, from_trusted_proxy } = &route.hidden_fields;
            from_client.contains(&name.0) && (!has_proxies || from_trusted_proxy.contains(&name.0))
        };
        if routes.iter().all(hides) {
            let is_for_proxies = !has_proxies && proxy::is_untrusted_forwarding(&name.0, false);
            let sets = |route: &&Route| {
                route.targets.iter().flat_map(names_set).any(|set| same_name(set.0.as_str(), name.0.as_str()))
            };
            let remedy = match routes.iter().find(sets) {
                _ if is_for_proxies => "to read it, list the proxy in `trusted_proxies`".to_owned(),
                Some(route) => {
                    format!("the route `{}` sets that header, so give one of the two another name", route.name)
                }
                None => "to read it, list it in `keep_headers`".to_owned(),
            };
            let message = format!("the client's `{}` is removed, so rules find it absent; {remedy}", name.spelling());
            problems.warn(name.place, message);
        }
    }
}

/// The top-level `headers`, and those of routes.
fn route_sections(config: &Config) -> impl Iterator<Item = &Headers> {
    config.headers.iter().chain(config.routes.iter().chain(&config.defaults).flat_map(|route| &route.headers))
}

fn names_set(target: &Target) -> impl Iterator<Item = &FieldName> {
    target.headers.names().chain(target.version.as_ref().map(|_| &API_VERSION))
}

fn upstream_name(target: &Target) -> Option<String> {
    target.upstream.as_ref().map(|upstream| upstream.name.clone())
}
