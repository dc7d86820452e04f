//! Whether a request may pass. `serve`, `explain`, `test` and forward-auth all decide here.
//!
//! Each step yields the value that the next one needs, so none can be skipped or taken out of turn.

use http::request::Parts;
use http::{HeaderValue, Method, header};

use super::cors;
use super::permit::Permit;
use super::policy::{Policy, Reading, Readings};
use super::response::ResponseContext;
use super::route::Route;
use super::snapshot::Snapshot;
use super::targets::Targets;
use crate::auth::Accepted;
use crate::clock::Now;
use crate::config::Mode;
use crate::identity::UserLabel;
use crate::net::names::same_name;
use crate::policy::{Facts, Params};
use crate::proxy::{Client, METHOD_OVERRIDES, RequestFlags};
use crate::refusal::{Refusal, TokenFault};
use crate::route::{Lookup, Miss, host_name};
use crate::throttle::{Charges, RateLimitFields};

/// One request's way through the steps. It outlives a refusal, for the log and the response.
pub struct Decision<'s> {
    pub context: Context<'s>,
    /// Absent until the request has a route.
    pub policy: Option<Policy<'s>>,
    pub findings: Findings<'s>,
}

/// What is known of a request beside its head.
#[derive(Clone, Copy)]
pub struct Context<'s> {
    pub snapshot: &'s Snapshot,
    pub client: Client<'s>,
    pub received: RequestFlags,
    pub mode: Mode,
    pub now: Now,
}

/// What the steps have found so far.
#[derive(Default)]
pub struct Findings<'s> {
    /// The route that names the request in logs and metrics. Without a match, one at the same path.
    pub route: Option<&'s Route>,
    pub is_preflight: bool,
    /// The one principal.
    pub accepted: Option<Accepted<'s>>,
    /// What is wrong with the credential that `on_bad_token: anonymous` set aside.
    pub bad_token: Option<Refusal>,
    /// Why the request's session counts as none.
    pub ended_session: Option<Refusal>,
    /// Whose genuine credential was refused.
    pub refused_user: Option<Box<UserLabel>>,
    /// The refusal that `enforce: false` let through.
    pub waived: Option<Refusal>,
    pub response: ResponseContext<'s>,
    pub(super) rate_limit: RateLimitFields<'s>,
}

/// A decision that has its policy.
pub(super) struct Progress<'d, 's> {
    pub context: &'d Context<'s>,
    pub policy: &'d Policy<'s>,
    pub findings: &'d mut Findings<'s>,
}

pub struct Routed<'d, 's>(Progress<'d, 's>);
pub struct Authenticated<'d, 's>(Progress<'d, 's>);
pub struct Authorized<'d, 's>(Progress<'d, 's>, Targets<'d, 's>);

impl<'s> Decision<'s> {
    pub fn new(context: Context<'s>, request: &Parts) -> Self {
        let response = ResponseContext::unrouted(&context, request);
        Self { context, policy: None, findings: Findings { response, ..Findings::default() } }
    }

    /// The first three steps. They charge no throttle, and write no log line or request metric, so they can be run
    /// again for a request that is still open. `request` must be as [`Snapshot::receive`] left it.
    pub async fn judge(&mut self, request: &Parts) -> Result<Authorized<'_, 's>, Refusal> {
        self.route(request)?.authenticate(request).await?.authorize(request)
    }

    /// Finds the route of each reading, and merges them.
    pub fn route(&mut self, request: &Parts) -> Result<Routed<'_, 's>, Refusal> {
        let readings = self.find_readings(request).inspect_err(|_| self.findings.respond_as_nearest(request))?;
        let Self { context, policy, findings } = self;
        let policy = policy.insert(Policy::merge(readings).ok_or(Refusal::NoRoute)?);
        findings.route = Some(policy.route);
        findings.response.set_route(policy.issuer_set(), &policy.cors, request);
        Ok(Routed(Progress { context, policy, findings }))
    }

    fn find_readings(&mut self, request: &Parts) -> Result<Readings<'s>, Refusal> {
        let Context { snapshot, mode, received, .. } = self.context;
        let host = request.headers.get(header::HOST).map_or(&[][..], HeaderValue::as_bytes);
        let host = host_name(host).ok_or(Refusal::BadRequest("the host is malformed"))?;
        let lookup = snapshot.table.lookup(&host, request.uri.path());
        let mut readings = Readings::new();
        // Forward-auth cannot strip a request down to a harmless preflight, so there it is like any other.
        let asked_about = cors::preflight_method(request).filter(|_| mode == Mode::Proxy);
        self.findings.is_preflight = asked_about.is_some();
        self.read_as(asked_about.as_ref().unwrap_or(&request.method), &lookup, &host, &mut readings)?;
        if received.has_method_override
            && asked_about.is_none()
            && let Some(method) = method_override(request)?.filter(|method| method != request.method)
        {
            self.read_as(&method, &lookup, &host, &mut readings)?;
        }
        Ok(readings)
    }

    /// Adds the readings of the request under one method.
    fn read_as(
        &mut self,
        method: &Method,
        lookup: &Lookup<'s, '_>,
        host: &str,
        readings: &mut Readings<'s>,
    ) -> Result<(), Refusal> {
        let Snapshot { table, routes, is_trial, .. } = self.context.snapshot;
        let is_override = !readings.is_empty();
        let mut add = |route, params, spells_suffix| {
            readings.push(Reading { route, method: method.clone(), params, spells_suffix })
        };
        let (refusal, nearest) = match lookup.find(method) {
            Ok(matches) => {
                for found in matches {
                    let route = &routes[found.route];
                    self.findings.route.get_or_insert(route);
                    match route.lent.is_empty() {
                        true => add(route, found.params, found.spells_suffix),
                        false => route
                            .lent_for(host, method)
                            .for_each(|lent| add(lent, found.params.clone(), found.spells_suffix)),
                    }
                }
                return Ok(());
            }
            Err(Miss::NoRoute) => (Refusal::NoRoute, None),
            Err(Miss::Ambiguous(route, why)) => (Refusal::AmbiguousPath(why.to_string()), route),
            Err(Miss::Method(at_path)) => {
                let allow = table.allowed(&at_path);
                let refusal = match is_override {
                    true => Refusal::OverrideNotAllowed { allow },
                    false => Refusal::MethodNotAllowed { allow },
                };
                (refusal, at_path.first().copied())
            }
        };
        let nearest = nearest.map(|route| &routes[route]);
        self.findings.route = self.findings.route.or(nearest);
        // The request might be meant for any route, so it passes only when all are on trial.
        let Some(route) = nearest.filter(|route| *is_trial && !route.enforce) else { return Err(refusal) };
        self.findings.waived = Some(refusal);
        add(route, Params::new(), false);
        Ok(())
    }

    /// Empty until the request has a route.
    pub fn readings(&self) -> &[Reading<'s>] {
        self.policy.as_ref().map_or(&[], |policy| &policy.readings)
    }

    /// What the rules of one reading see.
    pub fn facts<'a>(&'a self, reading: &'a Reading, request: &'a Parts) -> Facts<'a> {
        self.context.facts(reading, request, self.findings.accepted.as_ref())
    }
}

impl<'d, 's> Routed<'d, 's> {
    /// Finds the one principal whom every route accepts.
    pub async fn authenticate(mut self, request: &Parts) -> Result<Authenticated<'d, 's>, Refusal> {
        // A browser sends a preflight without credentials, so the permit makes it harmless instead.
        if !self.0.findings.is_preflight {
            self.0.authenticate(request).await?;
        }
        Ok(Authenticated(self.0))
    }
}

impl<'d, 's> Authenticated<'d, 's> {
    /// Checks every route's `require`. An unknown version is refused here too, so that it is not charged.
    pub fn authorize(self, request: &Parts) -> Result<Authorized<'d, 's>, Refusal> {
        let Progress { context, policy, findings } = self.0;
        let is_preflight = findings.is_preflight;
        for reading in policy.readings.iter().filter(|_| !is_preflight) {
            let facts = context.facts(reading, request, findings.accepted.as_ref());
            if let Some(refusal) =
                unmet_requirement(reading, &facts, findings.bad_token.as_ref().or(findings.ended_session.as_ref()))
            {
                findings.refuse(refusal, reading.route.enforce)?;
            }
        }
        let mut targets = Targets::choose(policy, |reading| {
            let Reading { route, .. } = *reading;
            match route.target(&context.facts(reading, request, findings.accepted.as_ref())) {
                // A preflight names no version.
                Err(_) if is_preflight => Ok(route.targets.first()),
                Err(_) if !route.enforce && !std::ptr::eq(route, policy.route) => Ok(None),
                // `/api/swagger.json` has a route of its own, and is no version of `/api/{version}`.
                Err(_) if policy.is_spelt_out_beside(reading) => Ok(None),
                target => target.map(Some),
            }
        })?;
        let method = policy.readings.first().map_or(&request.method, |reading| &reading.method);
        targets.settle_headers(method).or_else(|refusal| findings.refuse(refusal, policy.enforce))?;
        Ok(Authorized(Progress { context, policy, findings }, targets))
    }
}

impl<'d, 's> Authorized<'d, 's> {
    /// Charges every route's throttles, and yields the permit.
    pub async fn throttle(self, request: &Parts) -> Result<Permit<'d, 's>, Refusal> {
        let Self(mut progress, targets) = self;
        if !progress.findings.is_preflight {
            progress.charge(request, true).await?;
            // A request that was let through on trial counts only where throttles are in force.
            if progress.findings.waived.is_none()
                && progress.policy.readings.iter().any(|reading| !reading.route.enforce)
                && let Err(refusal) = progress.charge(request, false).await
            {
                progress.findings.waived = Some(refusal);
            }
        }
        let Progress { context, policy, findings } = progress;
        Ok(Permit { context, policy, findings, targets })
    }
}

impl Progress<'_, '_> {
    /// Charges the throttles of the routes that are enforced, or else those that only routes on trial have.
    async fn charge(&mut self, request: &Parts, enforced: bool) -> Result<(), Refusal> {
        let Findings { accepted, rate_limit, .. } = &mut *self.findings;
        let readings = |enforced| self.policy.readings.iter().filter(move |reading| reading.route.enforce == enforced);
        let mut charges = Charges::default();
        for reading in readings(enforced) {
            for throttle in &reading.route.throttles {
                if enforced || !readings(true).any(|other| other.route.has_throttle(throttle)) {
                    charges.add(throttle, &self.context.facts(reading, request, accepted.as_ref()));
                }
            }
        }
        if charges.is_empty() {
            return Ok(());
        }
        let outcome = self.context.snapshot.services.budgets.charge(&mut charges, self.context.now).await;
        // A trial run shows clients nothing.
        if enforced {
            charges.show_in(rate_limit);
        }
        outcome
    }
}

impl Context<'_> {
    pub(super) fn facts<'a>(
        &self,
        reading: &'a Reading,
        request: &'a Parts,
        accepted: Option<&'a Accepted>,
    ) -> Facts<'a> {
        Facts {
            request,
            hidden_fields: reading.route.hidden_fields.from(&self.client),
            method: &reading.method,
            ip: self.client.ip,
            params: &reading.params,
            // A public route ignores credentials, so a token is no way around its limits for each address.
            identity: accepted.filter(|_| reading.is_guarded()).map(|accepted| &accepted.caller.identity),
        }
    }
}

impl Findings<'_> {
    /// Refuses the request, or only notes the refusal if the route is on trial.
    pub(super) fn refuse(&mut self, refusal: Refusal, enforce: bool) -> Result<(), Refusal> {
        // A trial relaxes rules, and never limits.
        if enforce || matches!(refusal, Refusal::Token(TokenFault::TooLarge | TokenFault::TooDeep)) {
            return Err(refusal);
        }
        self.waived.get_or_insert(refusal);
        Ok(())
    }

    fn respond_as_nearest(&mut self, request: &Parts) {
        if let Some(route) = self.route {
            self.response.set_route(&route.issuer_set, &route.cors.as_deref().into(), request);
        }
    }
}

fn method_override(request: &Parts) -> Result<Option<Method>, Refusal> {
    let is_override = |name: &str| METHOD_OVERRIDES.iter().any(|known| same_name(name, known));
    let mut named = request.headers.iter().filter(|(name, value)| is_override(name.as_str()) && !value.is_empty());
    let Some((_, first)) = named.next() else { return Ok(None) };
    let method = Method::from_bytes(&first.as_bytes().to_ascii_uppercase()).ok();
    let method = method.filter(|_| named.all(|(_, other)| other == first));
    method.map(Some).ok_or(Refusal::BadRequest("the method override does not name one method"))
}

fn unmet_requirement(reading: &Reading, facts: &Facts, bad_token: Option<&Refusal>) -> Option<Refusal> {
    let unmet = reading.route.require.as_ref().filter(|condition| !condition.holds(facts))?;
    if let Err(claim) = unmet.outcome(facts) {
        return Some(Refusal::ClaimWithheld(claim.top().into()));
    }
    let message = reading.route.message.clone();
    Some(match (facts.identity, unmet.scopes_needed(facts)) {
        // A client whose token has expired needs to hear that, to know that it should refresh.
        (None, _) if reading.is_guarded() && unmet.reads_identity() => {
            bad_token.cloned().unwrap_or(Refusal::NotAuthenticated)
        }
        (Some(_), Some(scopes)) => Refusal::InsufficientScope { scopes: scopes.join(" ").into(), message },
        _ => Refusal::Denied { message },
    })
}
