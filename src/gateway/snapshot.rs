//! The configuration, compiled. It never changes: a reload builds another.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use http::HeaderName;
use ipnet::IpNet;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::cors::Cors;
use super::route::{self, Named, NamedParts, Route};
use super::{client_fields, endpoints, lint};
use crate::auth::session::{SessionServices, Sessions};
use crate::auth::{Authenticator, BuildContext, IssuerSets, compile_issuer};
use crate::browser_login::BrowserLogin;
use crate::config::{self, Config, Limits, Located, LogFormat, Mode, Problems};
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
    pub table: Table,
    /// Only when some issuer has `login`.
    pub browser_login: Option<Arc<BrowserLogin>>,
    /// Higher in each later snapshot.
    pub(super) serial: u64,
    /// Every header that tells about the caller, on any route.
    pub(super) user_headers: Vec<HeaderName>,
    /// The client's fields that are removed for any app.
    pub(super) reserved: Reserved,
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
    /// None in a command.
    sessions: Option<SessionServices>,
    /// The snapshot in force and its serial, for open streams.
    pub(super) latest: watch::Sender<(u64, Weak<Snapshot>)>,
}

impl Services {
    pub fn new(revocations: Arc<Revocations>, budgets: Arc<Budgets>, sessions: Option<SessionServices>) -> Self {
        Self { revocations, budgets, sessions, latest: watch::Sender::default() }
    }

    /// Without disk or network.
    pub fn offline() -> Self {
        Self::new(Revocations::empty(), Budgets::new(None), None)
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
        // Issuers come before the rules that name them, so a first pass finds the claims to read from user tables.
        let mut used_claims = HashSet::new();
        if config.issuers.values().any(|issuer| issuer.users.is_some()) {
            let draft =
                Self::build(config, directory, Services::offline(), None, &used_claims, &mut Problems::default());
            used_claims = draft.authenticator.used_claims();
        }
        Self::build(config, directory, services, previous, &used_claims, problems)
    }

    fn build(
        config: &Config,
        directory: &Path,
        services: Services,
        previous: Option<&Self>,
        used_claims: &HashSet<String>,
        problems: &mut Problems,
    ) -> Self {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(1);
        config.limits.check(problems);
        let mut compiler = Compiler::new(config, problems);
        let sessions = Sessions::compile(config, directory, services.sessions.as_ref(), compiler.problems);
        let mut parts = compile_parts(directory, sessions.as_ref(), previous, used_claims, &mut compiler);
        let browser_login = BrowserLogin::compile(config, &parts.issuers, &mut parts.issuer_sets, compiler.problems);

        let defaults = config.defaults.clone().unwrap_or_default();
        let suffixes =
            config.format_suffixes.as_ref().map_or(vec!["json".into(), "api".into()], |suffixes| suffixes.to_vec());
        let mut table = Table::new(config.paths, &suffixes);
        let compile = |written: &Located<config::Route>| {
            Route::compile(&written.or(&defaults), written.place, None, &mut parts, &mut compiler)
        };
        let mut routes: Vec<Route> = config.routes.iter().filter_map(compile).collect();
        let is_trial = routes.iter().all(|route| !route.enforce);
        endpoints::add_routes(&mut routes, &defaults, &mut parts, &mut compiler);
        let reserved = client_fields::reserve(&mut routes, &mut compiler);
        for route in &routes {
            if let Some(other) = table.add(route.matcher.clone()) {
                let message = format!("this route ties with `{}`: both match the same requests", routes[other].name);
                compiler.problems.error(route.place, message);
            }
        }
        let default_cors = route::cors(&defaults, &mut compiler);
        lint::check(config, &routes, compiler.problems);

        Self {
            serial: NEXT_SERIAL.fetch_add(1, Relaxed),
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
            browser_login,
            user_headers: client_fields::user_headers(config),
            reserved,
            default_cors,
            access_log: config.log.access.then(|| log::format_for(config.log.format, &std::io::stdout())),
            upstreams: parts.upstreams.into_iter().map(|(upstream, _)| upstream).collect(),
        }
    }

    /// Starts the background work, on the control runtime. Dropping the result stops this snapshot's own.
    pub fn start(self: &Arc<Self>) -> JoinSet<()> {
        let mut tasks = JoinSet::new();
        self.services.budgets.set_limits(&self.limits);
        self.authenticator.start(&mut tasks);
        self.upstreams.iter().for_each(|upstream| upstream.watch(&mut tasks));
        self.services.latest.send_replace((self.serial, Arc::downgrade(self)));
        tasks
    }
}

fn compile_parts(
    directory: &Path,
    sessions: Option<&Arc<Sessions>>,
    previous: Option<&Snapshot>,
    used_claims: &HashSet<String>,
    compiler: &mut Compiler,
) -> NamedParts {
    let config = compiler.config;
    let context = BuildContext {
        directory,
        limits: &config.limits,
        used_claims,
        sessions,
        previous: previous.map_or(&[], |old| &old.authenticator.issuers),
    };
    let issuers = config
        .issuers
        .iter()
        .map(|(name, written)| Arc::new(compile_issuer(name, written, context, compiler.problems)));
    let issuers = issuers.collect();
    let upstreams = config.upstreams.iter().map(|(name, written)| {
        let old = previous.and_then(|old| old.upstreams.iter().find(|upstream| upstream.name == *name));
        let upstream = Upstream::compile(name, written, config, directory, old.map(Arc::as_ref), compiler.problems);
        (Arc::new(upstream), named(compiler, |compiler| HeaderRules::compile(&written.headers, compiler)))
    });
    let upstreams = upstreams.collect();
    let throttles = config
        .throttles
        .iter()
        .map(|(name, written)| named(compiler, |compiler| Arc::new(Throttle::compile(name, written, compiler))));
    NamedParts {
        issuers,
        upstreams,
        throttles: throttles.collect(),
        headers: named(compiler, |compiler| {
            HeaderRules::compile(config.headers.as_ref().unwrap_or(&config::default_headers()), compiler)
        }),
        issuer_sets: IssuerSets::default(),
        needs_upstream: config.listen.iter().any(|listener| listener.mode == Mode::Proxy),
    }
}

fn named<T>(compiler: &mut Compiler, compile: impl FnOnce(&mut Compiler) -> T) -> Named<T> {
    let value = compile(compiler);
    let mut params = Vec::new();
    for param in std::mem::take(&mut compiler.params) {
        let placeholder = format!("{{{}}}", param.value);
        if !compiler.config.routes.iter().flat_map(|route| &route.path).any(|path| path.contains(&placeholder)) {
            compiler.problems.error(param.place, format!("no route's path has the placeholder {placeholder}"));
        }
        params.push(param.value);
    }
    Named { value, params }
}
