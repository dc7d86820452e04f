//! Whether a request may pass. `serve`, `explain`, `test` and forward-auth all decide here.

use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderValue, Method, header};
use smallvec::SmallVec;

use super::cors;
use super::permit::Permit;
use super::response::Manner;
use super::route::{Route, Target};
use super::snapshot::Snapshot;
use crate::auth::{Accepted, Location};
use crate::clock::Now;
use crate::config::{Auth, Mode};
use crate::net::names::same_name;
use crate::policy::{Facts, Params};
use crate::proxy::{Client, METHOD_OVERRIDES, Received};
use crate::refusal::{Refusal, TokenFault};
use crate::route::{Miss, host_name};
use crate::throttle::{Charges, RateLimitFields};

/// `'s` is the snapshot's life, and `'r` the request's.
pub struct Decision<'s: 'r, 'r> {
    snapshot: &'s Snapshot,
    request: &'r Parts,
    client: Client<'s>,
    received: Received,
    now: Now,
    /// The route that serves the request comes first.
    pub checks: SmallVec<[Check<'s, 'r>; 1]>,
    /// The refusal that `enforce: false` let through.
    pub waived: Option<Refusal>,
    /// A route at the path, when the request matched none.
    nearest: Option<&'s Route>,
    pub(super) rate_limit: RateLimitFields<'s>,
}

/// One route's rules, applied to one method. A format suffix or a method override adds more.
pub struct Check<'s, 'r> {
    pub route: &'s Route,
    pub method: Method,
    pub params: Params<'r>,
    pub accepted: Option<Accepted<'s>>,
}

impl Check<'_, '_> {
    pub fn needs_token(&self) -> bool {
        self.route.auth == Auth::Required || (self.route.auth == Auth::RequiredForWrites && !self.is_read())
    }

    fn is_read(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD | Method::OPTIONS)
    }

    fn facts<'a>(&'a self, request: &'a Parts, ip: IpAddr) -> Facts<'a> {
        let identity = self.accepted.as_ref().map(|accepted| &accepted.caller.identity);
        Facts { request, method: &self.method, ip, params: &self.params, identity }
    }
}

impl<'s, 'r> Decision<'s, 'r> {
    pub fn new(snapshot: &'s Snapshot, request: &'r Parts, client: Client<'s>, received: Received, now: Now) -> Self {
        Self {
            snapshot,
            request,
            client,
            received,
            now,
            checks: SmallVec::new(),
            waived: None,
            nearest: None,
            rate_limit: RateLimitFields::default(),
        }
    }

    pub async fn decide(&mut self, mode: Mode) -> Result<Permit<'s>, Refusal> {
        // Forward-auth cannot strip a request down to a harmless preflight, so there it is like any other.
        if let Some(method) = cors::preflight_method(self.request).filter(|_| mode == Mode::Proxy) {
            self.route(&method)?;
            return self.permit_preflight();
        }
        self.route(&self.request.method)?;
        self.route_overrides()?;
        for index in 0..self.checks.len() {
            let outcome = self.authenticate(index).await.and_then(|()| self.authorize(index));
            self.enforce(outcome, self.checks[index].route.enforce)?;
        }
        // An unknown version is refused before it is charged.
        let target = self.checks[0].route.target(&self.facts(0))?;
        // A request that was let through on trial counts only where throttles are in force.
        let enforced = self.checks.iter().any(|check| check.route.enforce);
        if enforced || self.waived.is_none() {
            let outcome = self.throttle().await;
            self.enforce(outcome, enforced)?;
        }
        Ok(self.permit(target))
    }

    fn route(&mut self, method: &Method) -> Result<(), Refusal> {
        let Snapshot { table, routes, .. } = self.snapshot;
        let host = self.request.headers.get(header::HOST).map_or(&[][..], HeaderValue::as_bytes);
        let host = host_name(host).ok_or(Refusal::BadRequest("the host is malformed"))?;
        let (refusal, nearest) = match table.find(&host, self.request.uri.path(), method) {
            Ok(matches) => {
                for found in matches {
                    self.checks.push(Check {
                        route: &routes[found.route],
                        method: method.clone(),
                        params: found.params,
                        accepted: None,
                    });
                }
                return Ok(());
            }
            Err(Miss::NoRoute) => (Refusal::NoRoute, None),
            Err(Miss::Ambiguous(route)) => (Refusal::AmbiguousPath, route),
            Err(Miss::Method(at_path)) => {
                (Refusal::MethodNotAllowed { allow: table.allowed(&at_path) }, at_path.first().copied())
            }
        };
        self.nearest = nearest.map(|route| &routes[route]);
        // The request might be meant for any route, so it passes only when all are on trial.
        let route =
            self.nearest.filter(|route| self.snapshot.is_trial && !route.enforce).ok_or_else(|| refusal.clone())?;
        self.waived = Some(refusal);
        self.checks.push(Check { route, method: method.clone(), params: Params::new(), accepted: None });
        Ok(())
    }

    fn route_overrides(&mut self) -> Result<(), Refusal> {
        if !self.received.has_method_override {
            return Ok(());
        }
        let is_override = |name: &str| METHOD_OVERRIDES.iter().any(|known| same_name(name, known));
        let mut named =
            self.request.headers.iter().filter(|(name, value)| is_override(name.as_str()) && !value.is_empty());
        let Some((_, first)) = named.next() else { return Ok(()) };
        let method = Method::from_bytes(&first.as_bytes().to_ascii_uppercase())
            .ok()
            .filter(|_| named.all(|(_, other)| other == first));
        self.route(&method.ok_or(Refusal::BadRequest("the method override does not name one method"))?)
    }

    async fn authenticate(&mut self, index: usize) -> Result<(), Refusal> {
        let check = &mut self.checks[index];
        let route = check.route;
        if route.auth == Auth::Public {
            return Ok(());
        }
        check.accepted =
            self.snapshot.authenticator.accept(&route.issuer_set, self.request, self.client.ip, self.now).await?;
        let Some(accepted) = &check.accepted else {
            return if check.needs_token() { Err(Refusal::NotAuthenticated) } else { Ok(()) };
        };
        // A browser sends its cookies wherever another site's page points it.
        let by_cookie = matches!(accepted.location, Location::Cookie(_));
        let can_act = !check.is_read() || self.received.is_websocket;
        if by_cookie && can_act && !cors::is_own_page(&self.request.headers, &self.client, route.cors.as_deref()) {
            return Err(Refusal::CrossSite);
        }
        Ok(())
    }

    fn authorize(&self, index: usize) -> Result<(), Refusal> {
        let (route, facts) = (self.checks[index].route, self.facts(index));
        let Some(unmet) = route.require.as_ref().filter(|condition| !condition.holds(&facts)) else { return Ok(()) };
        let message = route.message.clone();
        Err(match (facts.identity, unmet.scopes_needed(&facts)) {
            (None, _) if route.auth != Auth::Public && unmet.reads_identity() => Refusal::NotAuthenticated,
            (Some(_), Some(scopes)) => Refusal::InsufficientScope { scopes: scopes.join(" ").into(), message },
            _ => Refusal::Denied { message },
        })
    }

    async fn throttle(&mut self) -> Result<(), Refusal> {
        let mut charges = Charges::new();
        // The last check is the most exact reading: the bare path, or the overriding method.
        for check in self.checks.iter().rev() {
            for throttle in &check.route.throttles {
                if !charges.iter().any(|charge| std::ptr::eq(charge.throttle, &**throttle))
                    && let Some(charge) = throttle.charge(&check.facts(self.request, self.client.ip))
                {
                    charges.push(charge);
                }
            }
        }
        if charges.is_empty() {
            return Ok(());
        }
        let outcome = self.snapshot.services.budgets.charge(&mut charges, self.now).await;
        // A trial run shows clients nothing.
        if self.checks.iter().any(|check| check.route.enforce) {
            charges.iter().for_each(|charge| charge.show_in(&mut self.rate_limit));
        }
        outcome
    }

    fn permit(&self, target: &'s Target) -> Permit<'s> {
        let accepted = self.accepted().filter(|_| self.waived.is_none());
        Permit {
            snapshot: self.snapshot,
            route: self.checks[0].route,
            target,
            client: self.client,
            received: self.received,
            caller: accepted.map(|(route, accepted)| (accepted.caller.clone(), &*route.issuer_set)),
            read_values: target.headers.read_request(&self.facts(0)),
            is_preflight: false,
        }
    }

    /// A browser sends a preflight without credentials, so anyone can, and it must be able to do nothing.
    fn permit_preflight(&self) -> Result<Permit<'s>, Refusal> {
        let route = self.checks[0].route;
        let target = route.target(&self.facts(0)).or_else(|refusal| route.any_target().ok_or(refusal))?;
        Ok(Permit { is_preflight: true, received: self.received.as_preflight(), ..self.permit(target) })
    }

    fn enforce(&mut self, outcome: Result<(), Refusal>, enforced: bool) -> Result<(), Refusal> {
        match outcome {
            // A trial relaxes rules, and never limits.
            Err(Refusal::Token(TokenFault::TooLarge | TokenFault::TooDeep)) => return outcome,
            Err(refusal) if !enforced => drop(self.waived.get_or_insert(refusal)),
            other => return other,
        }
        Ok(())
    }

    /// What the rules of one check see.
    pub fn facts(&self, index: usize) -> Facts<'_> {
        self.checks[index].facts(self.request, self.client.ip)
    }

    /// The first check that accepted credentials.
    pub fn accepted(&self) -> Option<(&'s Route, &Accepted<'s>)> {
        self.checks.iter().find_map(|check| Some((check.route, check.accepted.as_ref()?)))
    }

    /// The route that names the request in logs and metrics.
    pub fn main_route(&self) -> Option<&'s Route> {
        self.checks.first().map(|check| check.route).or(self.nearest)
    }

    /// How to answer, whatever the answer turns out to be.
    pub fn manner(&self) -> Manner<'s> {
        let route = self.main_route();
        let cors = route.map_or(self.snapshot.default_cors.as_deref(), |route| route.cors.as_deref());
        let guarded = self.checks.iter().map(|check| check.route).find(|route| route.auth != Auth::Public);
        Manner {
            issuer_set: guarded.or(route).map(|route| &*route.issuer_set),
            cors: cors.map(|cors| (cors, self.request.headers.get(header::ORIGIN).cloned())),
            is_grpc: self.received.is_grpc,
        }
    }
}
