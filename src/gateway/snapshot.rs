//! The configuration, compiled. It never changes: a reload builds another.

use std::path::Path;
use std::sync::Arc;

use http::HeaderName;
use ipnet::IpNet;
use tokio::task::JoinSet;

use super::cors::Cors;
use super::route::{self, Parts, Route, Shared};
use super::versions::API_VERSION;
use super::{endpoints, lint};
use crate::auth::{Authenticator, BuildContext, Issuer, IssuerSets};
use crate::config::{self, Config, FieldName, Limits, Located, LogFormat, Mode, Problems, Source};
use crate::observe::log;
use crate::policy::{Compiler, HeaderRules};
use crate::proxy::{Reserved, Upstream};
use crate::revocation::Revocations;
use crate::route::Table;
use crate::throttle::{Budgets, Throttle};

pub struct Snapshot {
    pub routes: Vec<Route>,
    pub authenticator: Authenticator,
    pub trusted_proxies: Vec<IpNet>,
    pub limits: Limits,
    pub services: Services,
    pub(super) table: Table,
    pub(super) reserved: Arc<Reserved>,
    /// Every header that tells about the caller, on any route.
    pub(super) user_headers: Vec<HeaderName>,
    /// For refusals that belong to no route.
    pub(super) default_cors: Option<Arc<Cors>>,
    pub(super) access_log: Option<LogFormat>,
    /// No configured route is enforced.
    pub(super) is_trial: bool,
    upstreams: Vec<Arc<Upstream>>,
}

/// What outlives a reload.
#[derive(Clone)]
pub struct Services {
    pub revocations: Arc<Revocations>,
    pub budgets: Arc<Budgets>,
}

impl Services {
    /// Without disk or network.
    pub fn offline() -> Self {
        Self { revocations: Revocations::empty(), budgets: Budgets::new(None) }
    }
}

impl Snapshot {
    /// Uses no network. The result is of use only when `problems` has no errors.
    pub fn compile(
        config: &Config,
        directory: &Path,
        services: Services,
        previous: Option<&Self>,
        problems: &mut Problems,
    ) -> Self {
        config.limits.check(problems);
        let mut compiler = Compiler::new(config, problems);
        let mut parts = compile_parts(directory, previous, &mut compiler);

        let defaults = config.defaults.clone().unwrap_or_default();
        let suffixes =
            config.format_suffixes.as_ref().map_or(vec!["json".into(), "api".into()], |suffixes| suffixes.to_vec());
        let mut table = Table::new(&suffixes);
        let compile = |written: &Located<config::Route>| {
            Route::compile(&written.or(&defaults), written.place, None, &mut parts, &mut compiler)
        };
        let mut routes: Vec<Route> = config.routes.iter().filter_map(compile).collect();
        let is_trial = routes.iter().all(|route| !route.enforce);
        endpoints::add_routes(&mut routes, &defaults, &mut parts, &mut compiler);
        for route in &routes {
            if let Some(other) = table.add(route.matcher.clone()) {
                let message = format!("this route ties with `{}`: both match the same requests", routes[other].name);
                compiler.problems.error(route.place, message);
            }
        }
        let default_cors = route::cors(&defaults, &mut compiler);
        lint::check(config, &routes, compiler.problems);

        let user_headers = user_headers(config);
        let upstream_headers =
            config.upstreams.values().flat_map(|upstream| upstream.headers.keys().map(|name| &name.0));
        // `Host` is set, but never removed: it chooses the route.
        let reserved = user_headers.iter().chain(upstream_headers).filter(|name| *name != http::header::HOST);
        Self {
            is_trial,
            routes,
            authenticator: Authenticator::new(
                parts.issuers,
                services.revocations.clone(),
                compiler.needs,
                &config.limits,
            ),
            trusted_proxies: config.trusted_proxies.iter().map(|network| network.0).collect(),
            limits: config.limits.clone(),
            services,
            table,
            reserved: Arc::new(Reserved::new(reserved.map(HeaderName::as_str))),
            user_headers,
            default_cors,
            access_log: config.log.access.then(|| log::format_for(config.log.format, &std::io::stdout())),
            upstreams: parts.upstreams.into_iter().map(|(upstream, _)| upstream).collect(),
        }
    }

    /// Starts the background work, on the control runtime. Dropping the result stops this snapshot's own.
    pub fn start(&self) -> JoinSet<()> {
        let mut tasks = JoinSet::new();
        self.services.budgets.set_limits(&self.limits);
        self.authenticator.start(&mut tasks);
        self.upstreams.iter().for_each(|upstream| upstream.watch(&mut tasks));
        tasks
    }
}

fn compile_parts(directory: &Path, previous: Option<&Snapshot>, compiler: &mut Compiler) -> Parts {
    let config = compiler.config;
    let context = BuildContext {
        directory,
        limits: &config.limits,
        previous: previous.map_or(&[], |old| &old.authenticator.issuers),
    };
    let issuers = config
        .issuers
        .iter()
        .map(|(name, written)| Arc::new(Issuer::compile(name, written, context, compiler.problems)));
    let issuers = issuers.collect();
    let upstreams = config.upstreams.iter().map(|(name, written)| {
        let old = previous.and_then(|old| old.upstreams.iter().find(|upstream| upstream.name == *name));
        let upstream = Upstream::compile(name, written, directory, old.map(Arc::as_ref), compiler.problems);
        (Arc::new(upstream), shared(compiler, |compiler| HeaderRules::compile(&written.headers, compiler)))
    });
    let upstreams = upstreams.collect();
    let throttles = config
        .throttles
        .iter()
        .map(|(name, written)| shared(compiler, |compiler| Arc::new(Throttle::compile(name, written, compiler))));
    Parts {
        issuers,
        upstreams,
        throttles: throttles.collect(),
        headers: shared(compiler, |compiler| {
            HeaderRules::compile(config.headers.as_ref().unwrap_or(&default_headers()), compiler)
        }),
        issuer_sets: IssuerSets::default(),
        needs_upstream: config.listen.iter().any(|listener| listener.mode == Mode::Proxy),
    }
}

fn shared<T>(compiler: &mut Compiler, compile: impl FnOnce(&mut Compiler) -> T) -> Shared<T> {
    let value = compile(compiler);
    let mut params = Vec::new();
    for param in std::mem::take(&mut compiler.params) {
        let placeholder = format!("{{{}}}", param.value);
        if !compiler.config.routes.iter().flat_map(|route| &route.path).any(|path| path.contains(&placeholder)) {
            compiler.problems.error(param.place, format!("no route's path has the placeholder {placeholder}"));
        }
        params.push(param.value);
    }
    Shared { value, params }
}

fn default_headers() -> config::Headers {
    let sources = [
        (FieldName::new("x-user-id", "X-User-Id"), Source::User),
        (FieldName::new("x-user-issuer", "X-User-Issuer"), Source::Issuer),
        (FieldName::new("x-user-email", "X-User-Email"), Source::Claim("email".to_owned())),
        (FieldName::new("x-user-scopes", "X-User-Scopes"), Source::Scopes),
    ];
    sources.into_iter().map(|(name, source)| (name, source.into())).collect()
}

fn user_headers(config: &Config) -> Vec<HeaderName> {
    let defaults = default_headers();
    let routes = || config.routes.iter().chain(&config.defaults);
    let sections = [&defaults].into_iter().chain(&config.headers).chain(routes().flat_map(|route| &route.headers));
    let mut names: indexmap::IndexSet<_> =
        sections.flat_map(|section| section.keys()).map(|name| name.0.clone()).collect();
    if routes().any(|route| route.versions.is_some()) {
        names.insert(API_VERSION.0.clone());
    }
    names.into_iter().collect()
}
