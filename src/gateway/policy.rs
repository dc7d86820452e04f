//! The one set of rules that a request is judged by.
//!
//! An app may read a request in several ways: with or without its format suffix, and by its own method or by an
//! override. Each reading has a route. [`Policy::merge`] says how each route key combines, and the strictest wins.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use smallvec::SmallVec;

use super::cors::CorsPolicy;
use super::route::Route;
use crate::auth::IssuerSet;
use crate::config::{Auth, OnBadToken, Size};
use crate::identity::Identity;
use crate::policy::Params;
use crate::proxy::Upstream;

/// One way in which the app may read a request, and the route that it then falls under.
pub struct Reading<'s> {
    pub route: &'s Route,
    pub method: Method,
    pub params: Params<'s>,
    /// The route spells out the format suffix that another reading drops.
    pub spells_suffix: bool,
}

pub type Readings<'s> = SmallVec<[Reading<'s>; 1]>;

pub struct Policy<'s> {
    /// The route that serves the request: that of the first reading.
    pub route: &'s Route,
    /// Each one's `auth`, `require` and throttles apply, with its own method and placeholders.
    pub readings: Readings<'s>,
    /// Where credentials are looked for. Empty when every route is public.
    pub(super) guards: SmallVec<[Guard<'s>; 1]>,
    /// Some route is not on trial.
    pub enforce: bool,
    /// Some reading's method may change things.
    pub(super) writes: bool,
    pub(super) on_bad_token: OnBadToken,
    pub(super) forward_token: bool,
    pub(super) end_streams: bool,
    /// Like `end_streams`, but routes on trial count, since a reload may enforce them.
    pub(super) watches_streams: bool,
    pub(super) max_body: Option<Size>,
    /// The least that any route sets.
    timeout: Option<Duration>,
    /// Some route sets none.
    has_upstreams_timeout: bool,
    pub(super) cors: CorsPolicy<'s>,
}

/// The issuers of one or more routes that are not public.
#[derive(Clone, Copy)]
pub(super) struct Guard<'s> {
    pub issuer_set: &'s IssuerSet,
    /// Some route with these issuers is not on trial.
    pub enforce: bool,
}

impl<'s> Policy<'s> {
    /// `None` without a reading.
    pub(super) fn merge(readings: Readings<'s>) -> Option<Self> {
        let mut policy = Self {
            route: readings.first()?.route,
            readings: Readings::new(),
            guards: SmallVec::new(),
            enforce: false,
            writes: false,
            on_bad_token: OnBadToken::Anonymous,
            forward_token: true,
            end_streams: false,
            watches_streams: false,
            max_body: None,
            timeout: None,
            has_upstreams_timeout: false,
            cors: CorsPolicy::default(),
        };
        let has_enforced_guard = readings.iter().any(|reading| reading.is_guarded() && reading.route.enforce);
        for reading in &readings {
            // Without `..`, so that a new key does not compile until it has a place here.
            let Route {
                // The serving route's alone. `matcher` has `path`, `exact`, `host`, `methods` and `strip_prefix`.
                name: _,
                place: _,
                meter: _,
                matcher: _,
                rewrite_redirects: _,
                // Every reading must pass its own. A route on trial only logs that it would refuse.
                auth: _,
                require: _,
                message: _,
                hidden_fields: _,
                // Every throttle counts the request once, at the strictest tier that any reading gives it.
                throttles: _,
                // Every reading must name a known version. The serving route chooses the upstream, and that gets
                // the `headers` of every route that leads to it: see `Targets`.
                targets: _,
                versions: _,
                // Already in the readings, in the place of their token endpoint.
                lent: _,
                // Merged below.
                issuer_set,
                enforce,
                on_bad_token,
                forward_token,
                end_streams,
                max_body,
                timeout,
                cors,
            } = reading.route;
            policy.enforce |= enforce;
            policy.writes |= !reading.is_read();
            policy.forward_token &= forward_token;
            policy.end_streams |= end_streams & enforce;
            policy.watches_streams |= end_streams;
            policy.max_body = least(policy.max_body, *max_body);
            policy.timeout = least(policy.timeout, *timeout);
            policy.has_upstreams_timeout |= timeout.is_none();
            policy.cors.add(cors.as_deref());
            if reading.is_guarded() {
                policy.add_guard(issuer_set, *enforce);
                if *on_bad_token == OnBadToken::Refuse && (*enforce || !has_enforced_guard) {
                    policy.on_bad_token = OnBadToken::Refuse;
                }
            }
        }
        policy.readings = readings;
        Some(policy)
    }

    fn add_guard(&mut self, issuer_set: &'s Arc<IssuerSet>, enforce: bool) {
        match self.guards.iter_mut().find(|guard| std::ptr::eq(guard.issuer_set, &**issuer_set)) {
            Some(guard) => guard.enforce |= enforce,
            None => self.guards.push(Guard { issuer_set, enforce }),
        }
    }

    /// `None` leaves it to the upstream.
    pub(super) fn timeout(&self, upstream: &Upstream) -> Option<Duration> {
        self.timeout.filter(|timeout| !self.has_upstreams_timeout || *timeout < upstream.timeout)
    }

    /// Whether another reading's route spells out the suffix that this reading drops.
    pub(super) fn is_spelt_out_beside(&self, reading: &Reading) -> bool {
        !reading.spells_suffix && self.readings.iter().any(|it| it.spells_suffix && it.method == reading.method)
    }

    /// Whose clients a refusal is worded for.
    pub(super) fn issuer_set(&self) -> &'s IssuerSet {
        self.guards.first().map_or(&self.route.issuer_set, |guard| guard.issuer_set)
    }
}

impl Reading<'_> {
    /// Whether the route looks at credentials.
    pub fn is_guarded(&self) -> bool {
        self.route.auth != Auth::Public
    }

    pub fn needs_token(&self) -> bool {
        self.route.auth == Auth::Required || (self.route.auth == Auth::RequiredForWrites && !self.is_read())
    }

    fn is_read(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD | Method::OPTIONS)
    }
}

impl Guard<'_> {
    pub fn accepts(&self, identity: &Identity) -> bool {
        self.issuer_set.issuers.iter().any(|issuer| issuer.name == identity.issuer)
    }
}

/// `None` is no limit.
fn least<T: Ord>(one: Option<T>, other: Option<T>) -> Option<T> {
    one.into_iter().chain(other).min()
}
