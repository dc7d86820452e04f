//! A route's rules, with every name resolved.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Method};

use super::client_fields::HiddenFields;
use super::cors::Cors;
use super::versions::{API_VERSION, VersionSource};
use crate::auth::{Issuer, IssuerSet, IssuerSets};
use crate::browser_login::Page;
use crate::config::{self, Auth, Located, MethodName, OnBadToken, Place, Short, Size};
use crate::observe::traffic::Meter;
use crate::policy::{Compiler, Condition, Facts, HeaderRules};
use crate::preset;
use crate::proxy::{self, Reserved, Upstream};
use crate::refusal::Refusal;
use crate::route::{HostPattern, Matcher, PathPattern};
use crate::throttle::Throttle;
use crate::token_endpoints::Endpoints;

pub struct Route {
    pub name: Arc<str>,
    pub place: Place,
    pub matcher: Matcher,
    pub auth: Auth,
    pub issuer_set: Arc<IssuerSet>,
    pub require: Option<Condition>,
    pub throttles: Vec<Arc<Throttle>>,
    pub enforce: bool,
    pub(super) meter: Meter,
    pub(super) message: Option<Arc<str>>,
    pub(super) cors: Option<Arc<Cors>>,
    pub(super) max_body: Option<Size>,
    pub(super) timeout: Option<Duration>,
    pub(super) rewrite_redirects: bool,
    pub(super) forward_token: bool,
    pub(super) end_streams: bool,
    pub(super) on_bad_token: OnBadToken,
    pub(super) hidden_fields: HiddenFields,
    /// For a token endpoint: the same endpoint under the rules of each configured route at its path.
    pub(super) lent: Vec<Route>,
    /// One, or one for each version.
    pub(super) targets: Vec<Target>,
    /// Where the version is read from, and the default version.
    pub(super) versions: Option<(VersionSource, Option<String>)>,
}

/// Where an allowed request goes, and with what.
pub struct Target {
    /// Absent for a token endpoint, and when every listener only decides.
    pub upstream: Option<Arc<Upstream>>,
    pub endpoint: Option<Endpoint>,
    pub(super) headers: HeaderRules,
    /// Some rule replaces a field that the gateway would keep or set anyway.
    pub(super) replaces_fields: bool,
    pub(super) version: Option<HeaderValue>,
    /// The client's fields that do not get there.
    pub(super) reserved: Arc<Reserved>,
}

/// What the gateway answers itself.
#[derive(Clone)]
pub enum Endpoint {
    Token(Arc<Endpoints>, preset::EndpointKind),
    Page(Page),
}

impl Target {
    fn new(upstream: Option<Arc<Upstream>>, headers: HeaderRules, version: Option<HeaderValue>) -> Self {
        let replaces_fields = headers.names().any(|name| proxy::is_introduced(name) || *name == API_VERSION);
        Self { upstream, endpoint: None, headers, replaces_fields, version, reserved: Arc::default() }
    }

    pub(super) fn has_same_destination(&self, other: &Self) -> bool {
        self.upstream.as_ref().map(Arc::as_ptr) == other.upstream.as_ref().map(Arc::as_ptr)
            && self.endpoint.is_some() == other.endpoint.is_some()
    }
}

/// A compiled part that routes refer to by name, and the placeholders that it reads.
pub(super) struct Named<T> {
    pub value: T,
    pub params: Vec<String>,
}

/// Everything that routes refer to, in the configuration's order.
pub(super) struct NamedParts {
    pub issuers: Vec<Arc<Issuer>>,
    pub upstreams: Vec<(Arc<Upstream>, Named<HeaderRules>)>,
    pub throttles: Vec<Named<Arc<Throttle>>>,
    pub headers: Named<HeaderRules>,
    pub issuer_sets: IssuerSets,
    pub needs_upstream: bool,
}

impl Route {
    /// `written` already has the defaults in it.
    pub(super) fn compile(
        written: &config::Route,
        place: Place,
        endpoint: Option<Endpoint>,
        parts: &mut NamedParts,
        compiler: &mut Compiler,
    ) -> Option<Self> {
        let path = compiler.problems.take(place, written.path.as_ref().ok_or("a route needs a `path`"))?;
        let pattern: PathPattern = compiler.problems.take(path.place, path.parse())?;
        let auth = written.auth.unwrap_or_default();
        let require = written.require.as_ref().map(|condition| Condition::compile(condition, compiler));
        let headers = match &written.headers {
            Some(own) => parts.headers.value.and(&HeaderRules::compile(own, compiler)),
            None => parts.headers.value.clone(),
        };
        let versions = written.versions.as_ref().map(|versions| {
            (VersionSource::compile(&versions.from, compiler), versions.default.as_ref().map(|name| name.value.clone()))
        });

        let mut params = parts.headers.params.clone();
        for param in std::mem::take(&mut compiler.params) {
            compiler.problems.look_up("placeholder", &param, pattern.placeholders().map(|(_, name)| name));
            params.push(param.value);
        }
        let throttles = throttles(written, parts, &mut params, compiler);
        let targets = match endpoint {
            Some(_) => vec![Target { endpoint, ..Target::new(None, headers, None) }],
            None => targets(written, place, &headers, parts, &mut params, compiler),
        };
        let name: Arc<str> =
            written.name.as_ref().map_or_else(|| default_name(written, path), |name| name.value.clone()).into();
        let issuers = issuers(written, place, parts, compiler);
        Some(Self {
            meter: Meter::of_route(&name),
            name,
            place,
            matcher: matcher(written, pattern, &params, compiler),
            auth,
            issuer_set: parts.issuer_sets.get(issuers),
            require,
            throttles,
            enforce: written.enforce.as_ref().is_none_or(|enforce| enforce.value),
            message: written.message.as_deref().map(Arc::from),
            cors: cors(written, compiler),
            max_body: written.max_body,
            timeout: proxy::positive_time(&written.timeout, compiler.problems),
            rewrite_redirects: written.rewrite_redirects.unwrap_or(false),
            forward_token: written.forward_token.or(compiler.config.forward_token).unwrap_or(true),
            end_streams: written.end_streams.unwrap_or(true),
            // Any other route can only have inherited it from `defaults`.
            on_bad_token: written
                .on_bad_token
                .as_deref()
                .copied()
                .filter(|_| auth == Auth::Optional)
                .unwrap_or_default(),
            hidden_fields: HiddenFields::default(),
            lent: Vec::new(),
            targets,
            versions,
        })
    }

    pub(super) fn target(&self, facts: &Facts) -> Result<&Target, Refusal> {
        let Some((source, default)) = &self.versions else { return self.targets.first().ok_or(Refusal::NoRoute) };
        let asked = source.read(facts);
        let version = asked.as_deref().or(default.as_deref().map(str::as_bytes));
        let serves = |target: &&Target| target.version.as_ref().map(HeaderValue::as_bytes) == version;
        self.targets.iter().find(serves).ok_or(Refusal::InvalidVersion)
    }

    pub fn is_endpoint(&self) -> bool {
        self.targets.iter().any(|target| target.endpoint.is_some())
    }

    pub(super) fn has_throttle(&self, throttle: &Arc<Throttle>) -> bool {
        self.throttles.iter().any(|own| Arc::ptr_eq(own, throttle))
    }

    /// The rules that a request to this token endpoint must pass: those of the route that would have won it. If
    /// none would have, those of all, so that another host or method is no way around them.
    pub(super) fn lent_for(&self, host: &str, method: &Method) -> impl Iterator<Item = &Self> {
        let rank = |lent: &Self| {
            let matcher = Some(&lent.matcher).filter(|matcher| matcher.takes(method))?;
            Some((matcher.host_rank(host)?, matcher.rank()))
        };
        let best = self.lent.iter().map(rank).max().flatten();
        self.lent.iter().filter(move |lent| rank(lent) == best)
    }

    /// This route, and the copies of it that have other routes' rules.
    pub(super) fn with_lent(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.lent)
    }
}

fn default_name(written: &config::Route, path: &str) -> String {
    let methods = written.methods.iter().flat_map(|methods| methods.iter()).map(|method| method.0.as_str());
    let hosts = written.host.iter().flat_map(|hosts| hosts.iter()).map(|host| host.as_str());
    let exact = if written.exact == Some(true) { " (exact)" } else { "" };
    let name =
        format!("{} {}{path}{exact}", methods.collect::<Vec<_>>().join(","), hosts.collect::<Vec<_>>().join(","));
    name.trim_start().to_owned()
}

fn matcher(written: &config::Route, path: PathPattern, params: &[String], compiler: &mut Compiler) -> Matcher {
    let hosts = written.host.as_deref().unwrap_or_default();
    if let Some(methods) = written.methods.as_ref().filter(|methods| methods.is_empty()) {
        compiler.problems.error(methods.place, "name at least one method, or leave `methods` out");
    }
    Matcher {
        hosts: match hosts {
            [] => vec![HostPattern::Any],
            _ => hosts.iter().filter_map(|host| compiler.problems.take(host.place, host.parse())).collect(),
        },
        params: path
            .placeholders()
            .filter(|(_, name)| params.contains(name))
            .map(|(index, name)| (index, name.clone()))
            .collect(),
        path,
        exact: written.exact.unwrap_or(false),
        methods: written.methods.as_ref().map(|methods| MethodName::with_head(methods)),
        strip_prefix: written.strip_prefix.unwrap_or(false),
    }
}

fn issuers(written: &config::Route, place: Place, parts: &NamedParts, compiler: &mut Compiler) -> Vec<Arc<Issuer>> {
    let Compiler { config, problems, .. } = compiler;
    let is_public = written.auth == Some(Auth::Public);
    match (&written.issuers, &*parts.issuers) {
        (Some(names), _) if !names.is_empty() => {
            let known = names.iter().filter_map(|name| problems.look_up("issuer", name, config.issuers.keys()));
            return known.map(|index| parts.issuers[index].clone()).collect();
        }
        (None, [only]) => return vec![only.clone()],
        _ if is_public => {}
        (_, []) => problems
            .error(place, "this route needs a token, but there are no `issuers`; add one, or set `auth: public`"),
        _ => problems.error(place, "say whose tokens this route takes: set `issuers` here or in `defaults`"),
    }
    Vec::new()
}

fn throttles(
    written: &config::Route,
    parts: &NamedParts,
    params: &mut Vec<String>,
    compiler: &mut Compiler,
) -> Vec<Arc<Throttle>> {
    let mut throttles: Vec<Arc<Throttle>> = Vec::new();
    for name in written.throttle.iter().flat_map(|names| names.iter()) {
        let Some(index) = compiler.problems.look_up("throttle", name, compiler.config.throttles.keys()) else {
            continue;
        };
        let throttle = &parts.throttles[index];
        if throttle.value.has_burst() && throttles.iter().any(|other| other.has_burst()) {
            compiler.problems.error(name.place, "a route takes at most one throttle with `burst`");
        }
        params.extend_from_slice(&throttle.params);
        throttles.push(throttle.value.clone());
    }
    throttles
}

fn targets(
    written: &config::Route,
    place: Place,
    headers: &HeaderRules,
    parts: &NamedParts,
    params: &mut Vec<String>,
    compiler: &mut Compiler,
) -> Vec<Target> {
    let Compiler { config, problems, .. } = compiler;
    let mut target = |index: usize, version| {
        let (upstream, own) = &parts.upstreams[index];
        params.extend_from_slice(&own.params);
        Target::new(Some(upstream.clone()), headers.and(&own.value), version)
    };
    if let Some(versions) = &written.versions {
        if versions.upstreams.is_empty() {
            problems.error(versions.place, "name at least one version and its upstream");
        }
        if let Some(default) = &versions.default {
            problems.look_up("version", default, versions.upstreams.keys());
        }
        let each = |(version, name): (&String, &Located<String>)| {
            let version = HeaderValue::try_from(version).map_err(|_| "a version's name must be fit for a header");
            Some(target(
                problems.look_up("upstream", name, config.upstreams.keys())?,
                Some(problems.take(name.place, version)?),
            ))
        };
        return versions.upstreams.iter().filter_map(each).collect();
    }
    let index = match (&written.upstream, parts.upstreams.len()) {
        (Some(name), _) => problems.look_up("upstream", name, config.upstreams.keys()),
        (None, 1) => Some(0),
        (None, _) if !parts.needs_upstream => {
            return vec![Target::new(None, headers.clone(), None)];
        }
        (None, 0) => problems.take(place, Err("this route has nowhere to go: add the app under `upstreams`")),
        (None, _) => problems.take(place, Err("say where this route goes: set `upstream` here or in `defaults`")),
    };
    index.map(|index| target(index, None)).into_iter().collect()
}

pub(super) fn cors(written: &config::Route, compiler: &mut Compiler) -> Option<Arc<Cors>> {
    let cors = written.cors.as_ref()?;
    match &cors.value {
        Short::Full(settings) => Some(Arc::new(Cors::compile(settings, compiler.problems))),
        Short::Brief(false) => None,
        Short::Brief(true) => {
            compiler.problems.take(cors.place, Err("name the pages that may call: `cors: {origins: [...]}`"))
        }
    }
}
