//! Mistakes and risks that show only when sections are read together.

use std::sync::Arc;

use super::route::Route;
use crate::config::{Auth, Config, Mode, OnBadToken, Problems, Short, Suffix};
use crate::policy::Condition;
use crate::route::HostPattern;

/// Parts of the URLs of providers at which anybody can make an account.
const PUBLIC_PROVIDERS: [&str; 11] = [
    "//accounts.google.com",
    "//appleid.apple.com",
    "//gitlab.com",
    "//huggingface.co",
    "//id.twitch.tv",
    "//api.login.yahoo.com",
    "//slack.com",
    "//www.facebook.com",
    "//www.linkedin.com",
    "//login.microsoftonline.com/consumers",
    // Entra ID's tenant for personal accounts.
    "/9188040d-6c67-4c5b-b112-36a304b66dad",
];

pub fn check(config: &Config, routes: &[Route], problems: &mut Problems) {
    if config.routes.is_empty() {
        problems.error(config.routes.place, "there are no routes; `- path: /` covers every request");
    }
    let defaults = config.defaults.iter().flat_map(|defaults| [&defaults.path, &defaults.name]);
    for own in defaults.flatten() {
        problems.error(own.place, "each route has its own `path` and `name`, so `defaults` takes neither");
    }
    for trial in
        config.routes.iter().chain(&config.defaults).flat_map(|route| &route.enforce).filter(|enforce| !enforce.value)
    {
        problems.warn(trial.place, "this is a trial run: requests that should be refused reach the app");
    }
    for network in config.trusted_proxies.iter().filter(|network| network.0.prefix_len() == 0) {
        problems.warn(network.place, "this trusts everyone, so any client can choose its own address");
    }
    for (name, throttle) in &config.throttles {
        if !routes.iter().flat_map(Route::with_lent).flat_map(|route| &route.throttles).any(|used| *used.name == *name)
        {
            problems.warn(throttle.place, format!("no route uses the throttle `{name}`"));
        }
    }
    for route in routes.iter().flat_map(Route::with_lent) {
        if route.auth == Auth::Public && route.require.as_ref().is_some_and(Condition::reads_identity) {
            let message = match route.is_endpoint() {
                true => {
                    "the token endpoint at this path ignores credentials, but its `require` asks for them; \
                         give this route one that does not, or `require: {}`"
                }
                false => "a public route ignores credentials, but its `require` asks for them",
            };
            problems.warn(route.place, message);
        }
    }
    if let Some(suffixes) = &config.format_suffixes {
        match config.paths.suffix {
            Some(Suffix::Literal) if !suffixes.is_empty() => {
                problems.warn(suffixes.place, "with `paths.suffix: literal`, these have no effect")
            }
            Some(Suffix::Format) if suffixes.is_empty() => {
                problems.warn(suffixes.place, "without a suffix here, `paths.suffix: format` has no effect")
            }
            _ => {}
        }
    }
    misplaced_on_bad_token(config, routes, problems);
    open_to_strangers(routes, problems);
    dropped_requirements(routes, problems);
    stripped_prefixes(routes, problems);
    if config.listen.iter().all(|listener| listener.mode == Mode::ForwardAuth) {
        needing_a_proxy(config, problems);
    }
}

fn open_to_strangers(routes: &[Route], problems: &mut Problems) {
    for route in routes.iter().filter(|route| route.auth != Auth::Public) {
        for issuer in route.issuer_set.issuers.iter().filter(|issuer| issuer.config.users.is_none()) {
            let written = &issuer.config;
            let urls = || written.discovery.iter().chain(written.issuer.iter());
            let is_public = urls().any(|url| PUBLIC_PROVIDERS.iter().any(|known| url.contains(known)));
            let demands_more = written.claims.keys().any(|name| name != "email_verified");
            let is_settled = |require: &Condition| {
                require.keeps_out_strangers(&issuer.name) || *require == Condition::All(Vec::new())
            };
            if is_public && !demands_more && !route.require.as_ref().is_some_and(is_settled) {
                let message = format!(
                    "anybody can make an account at the provider of `{}`, and this route lets them all in; \
                     add `require: {{email_domain: ...}}`, or `require: {{}}` if that is meant",
                    issuer.name
                );
                problems.warn(route.place, message);
            }
        }
    }
}

fn misplaced_on_bad_token(config: &Config, routes: &[Route], problems: &mut Problems) {
    let defaults = config.defaults.as_deref();
    for route in config.routes.iter() {
        let auth = route.auth.or(defaults.and_then(|defaults| defaults.auth));
        if let Some(key) = route.on_bad_token.as_ref().filter(|_| auth != Some(Auth::Optional)) {
            problems.error(key.place, "`on_bad_token` goes only with `auth: optional`");
        }
    }
    if let Some(key) = defaults.and_then(|defaults| defaults.on_bad_token.as_ref())
        && routes.iter().all(|route| route.auth != Auth::Optional)
    {
        problems.warn(key.place, "no route has `auth: optional`, so `on_bad_token` has no effect");
    }
}

/// Forward-auth neither changes a request nor sees its body or its reply.
fn needing_a_proxy(config: &Config, problems: &mut Problems) {
    for route in config.routes.iter().chain(&config.defaults) {
        let keys = [
            ("strip_prefix", route.strip_prefix == Some(true)),
            ("rewrite_redirects", route.rewrite_redirects == Some(true)),
            ("timeout", route.timeout.is_some()),
            ("max_body", route.max_body.is_some()),
            ("forward_token", route.forward_token.or(config.forward_token) == Some(false)),
            ("end_streams", route.end_streams == Some(true)),
            ("cors", route.cors.as_deref().is_some_and(|cors| matches!(cors, Short::Full(_)))),
        ];
        for (key, _) in keys.into_iter().filter(|(_, is_set)| *is_set) {
            problems.warn(route.place, format!("with forward-auth, `{key}` is left to the proxy in front"));
        }
        if let Some(key) = route.on_bad_token.as_ref().filter(|key| key.value == OnBadToken::Anonymous) {
            problems.warn(key.place, "forward-auth cannot remove a bad token, so it refuses one all the same");
        }
    }
}

/// A route inherits nothing from a shorter one, which is easy to forget.
fn dropped_requirements(routes: &[Route], problems: &mut Problems) {
    for outer in routes.iter().filter(|route| !route.matcher.exact) {
        let Some(required) = &outer.require else { continue };
        let takes_over = |inner: &&Route| {
            let (theirs, ours) = (&inner.matcher, &outer.matcher);
            let same_host = ours.hosts.iter().any(|host| *host == HostPattern::Any || theirs.hosts.contains(host));
            !inner.is_endpoint() && theirs.path.sits_under(&ours.path) && same_host && theirs.shares_a_method_with(ours)
        };
        for inner in routes.iter().filter(takes_over) {
            let is_settled = |own: &Condition| own.includes(required) || *own == Condition::All(Vec::new());
            if !is_settled(inner.require.as_ref().unwrap_or(&Condition::Authenticated(inner.auth == Auth::Required))) {
                let message = format!(
                    "this route sits under `{}` but drops its `require`; repeat it, or say `require: {{}}`",
                    outer.name
                );
                problems.warn(inner.place, message);
            }
        }
    }
}

/// Without its prefix, a path can name anything that the upstream serves.
fn stripped_prefixes(routes: &[Route], problems: &mut Problems) {
    let share_an_upstream = |a: &Route, b: &Route| {
        let upstreams = |route: &'_ Route| {
            route.targets.iter().flat_map(|target| &target.upstream).map(Arc::as_ptr).collect::<Vec<_>>()
        };
        upstreams(a).iter().any(|upstream| upstreams(b).contains(upstream))
    };
    for lax in routes.iter().filter(|route| route.matcher.strip_prefix && !route.matcher.exact) {
        let is_stricter = |other: &&Route| {
            let asks_more = other
                .require
                .as_ref()
                .is_some_and(|theirs| !lax.require.as_ref().is_some_and(|ours| ours.includes(theirs)));
            asks_more || (other.auth == Auth::Required && lax.auth != Auth::Required)
        };
        if let Some(other) = routes.iter().filter(is_stricter).find(|other| share_an_upstream(lax, other)) {
            let message = format!(
                "without its prefix, this route reaches all of its upstream, past the rules of `{}`",
                other.name
            );
            problems.warn(lax.place, message);
        }
    }
}
