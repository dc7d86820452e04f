//! Tells a decision that has been made. Nothing here decides.

use http::request::Parts;
use http::{HeaderValue, header};

use super::conditions;
use super::environment::{Environment, Prediction};
use super::page::{FAILED, Mark, PASSED, Page, STRONG, WAIVED, join};
use super::sample::{SampleRequest, Tokens};
use super::shadowed_routes::RouteQuery;
use crate::config::{Mode, Place};
use crate::gateway::{Decision, Reading, Route};
use crate::net::names::to_title_case;
use crate::policy::Facts;
use crate::refusal::Refusal;
use crate::route::host_name;

pub struct Explanation<'a, 's> {
    pub environment: &'a Environment,
    pub sample: &'a SampleRequest,
    pub tokens: &'a Tokens,
    pub decision: &'a Decision<'s>,
    /// As the rules saw it.
    pub request: &'a Parts,
    pub refusal: Option<&'a Refusal>,
    pub prediction: &'a Prediction,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    Route,
    Authenticate,
    Authorize,
    Throttle,
    Forward,
}

impl Explanation<'_, '_> {
    pub fn tell(&self) -> String {
        let mut page = Page::default();
        let request = &self.sample.request;
        let client = self.decision.context.client.ip;
        let line = format!("{} {}", request.method, self.tokens.shorten(&request.uri.to_string()));
        page.headline(STRONG, &line, &format!("host {}, from {client}", self.host()));
        page.blank();
        self.route(page.step("route"));
        if self.prediction.is_preflight {
            page.step("authenticate").mark(0, Mark::Idle, "a CORS preflight needs no token, and is not throttled", "");
        } else if !self.decision.readings().is_empty() {
            self.rules(&mut page);
        }
        self.forward(page.step("forward"));
        page.blank();
        self.verdict(&mut page);
        page.finish()
    }

    fn route(&self, page: &mut Page) {
        let (request, readings) = (&self.sample.request, self.decision.readings());
        let host = self.host();
        if let Some(fault) = self.fault_at(Step::Route) {
            page.mark(0, Mark::Fails, &fault.to_string(), "");
            if let Refusal::MethodNotAllowed { allow } | Refusal::OverrideNotAllowed { allow } = fault {
                page.note(&format!("the routes here take {}", Prediction::show(allow)), "");
            }
            if let Some(route) = self.decision.findings.route {
                page.note(&format!("the path as written leads to {}", route.name), &self.at(route.place));
            }
            return;
        }
        let Some(first) = readings.first() else { return };
        page.mark(0, Mark::Holds, &first.route.name, &self.at(first.route.place));
        let query = RouteQuery {
            table: &self.environment.snapshot.table,
            host: &host,
            path: request.uri.path(),
            method: &first.method,
        };
        let is_checked =
            |route: &Route| readings.iter().any(|it| it.route.name == route.name || it.route.place == route.place);
        let others = self.environment.snapshot.routes.iter().filter(|route| !is_checked(route));
        let shadowed: Vec<_> =
            others.filter_map(|other| Some((other, query.lost_because(other, first.route)?))).collect();
        if shadowed.is_empty() && readings.len() == 1 {
            page.note("no other route covers this request", "");
        }
        for (other, reason) in shadowed {
            page.note(&format!("not {}: {reason}", other.name), &self.at(other.place));
        }
        for Reading { route, method, .. } in &readings[1..] {
            let reason = if *method != first.method {
                format!("the method override {method}")
            } else if route.is_endpoint() && first.route.is_endpoint() {
                "another route at the endpoint's path".to_owned()
            } else {
                "the path without its format suffix".to_owned()
            };
            page.mark(0, Mark::Holds, &format!("also {}, for {reason}", route.name), &self.at(route.place));
        }
    }

    /// Each step for each reading, up to the one that refused.
    fn rules(&self, page: &mut Page) {
        type Tell<'a, 's> = fn(&Explanation<'a, 's>, &mut Page, &Reading) -> bool;
        let readings = self.decision.readings();
        for (step, tell) in [("authenticate", Self::authenticate as Tell), ("authorize", Self::authorize)] {
            page.step(step);
            for reading in readings {
                if readings.len() > 1 {
                    page.mark(0, Mark::Idle, &format!("as {} on route {}:", reading.method, reading.route.name), "");
                }
                if !tell(self, page, reading) && reading.route.enforce {
                    return;
                }
            }
        }
        let counts = self.decision.findings.waived.is_none() || readings.iter().any(|reading| reading.route.enforce);
        if self.fault_at(Step::Throttle).is_some() || (counts && self.refusal.is_none()) {
            self.throttles(page.step("throttle"));
        }
    }

    fn authorize(&self, page: &mut Page, reading: &Reading) -> bool {
        let (route, facts) = (reading.route, self.facts(reading));
        let Some(condition) = &route.require else {
            page.mark(0, Mark::Idle, "the route has no `require`", "");
            return true;
        };
        let holds = condition.holds(&facts);
        page.mark(0, holds.into(), "require", &self.at(self.place_of_require(route)));
        conditions::show(page, 1, condition, &facts, self.tokens);
        holds
    }

    fn forward(&self, page: &mut Page) {
        if let Some(fault) = self.fault_at(Step::Forward) {
            return page.mark(0, Mark::Fails, &fault.to_string(), "");
        }
        let Some((target, headers)) = &self.prediction.forwarded else {
            let text = match self.prediction.is_endpoint {
                true => "a token endpoint or a login page, whose answer depends on more than the rules",
                false => "the gateway answers, and the app sees nothing",
            };
            return page.mark(0, Mark::Idle, text, "");
        };
        match &self.prediction.upstream {
            Some(name) => {
                let line = format!("{} {} to {name}", self.sample.request.method, self.tokens.shorten(target));
                page.mark(0, Mark::Holds, &line, &join(self.environment.config.upstreams[name].servers.iter(), ", "));
            }
            None => page.mark(0, Mark::Holds, "left to the proxy, which is told these user headers", ""),
        }
        for (name, value) in headers {
            page.note(&format!("{}: {}", title(name.as_str()), self.tokens.shorten(&Prediction::show(value))), "");
        }
        let sent = &self.sample.request.headers;
        let removed: Vec<_> = sent.keys().filter(|name| !headers.contains_key(*name)).collect();
        if !removed.is_empty() && self.environment.mode == Mode::Proxy {
            page.mark(0, Mark::Idle, &format!("removed: {}", join(removed, ", ")), "");
        }
    }

    fn verdict(&self, page: &mut Page) {
        let status = self.prediction.status.as_u16();
        match (self.refusal, &self.decision.findings.waived) {
            (Some(refusal), _) => {
                page.headline(FAILED.bold(), &format!("Refused: {status} {}", refusal.code()), "");
                page.headline(Default::default(), &String::from_utf8_lossy(&self.prediction.body), "");
            }
            (None, Some(waived)) => {
                let text = format!("Passes on trial, without user headers. It would be refused: {}", waived.code());
                page.headline(WAIVED.bold(), &text, "enforce: false");
            }
            (None, None) if self.prediction.forwarded.is_some() => page.headline(PASSED.bold(), "Passes", ""),
            (None, None) => page.headline(PASSED.bold(), "Answered by the gateway", ""),
        }
    }

    /// The refusal, enforced or not, that came from this step.
    pub fn fault_at(&self, step: Step) -> Option<&Refusal> {
        let readings = self.decision.readings();
        let is_admitted = self.decision.findings.accepted.is_some() || !readings.iter().any(Reading::is_guarded);
        let step_of = |refusal: &Refusal| match refusal {
            _ if readings.is_empty() => Step::Route,
            Refusal::AmbiguousPath(_)
            | Refusal::NoRoute
            | Refusal::MethodNotAllowed { .. }
            | Refusal::OverrideNotAllowed { .. } => Step::Route,
            Refusal::Denied { .. } | Refusal::InsufficientScope { .. } => Step::Authorize,
            Refusal::Throttled { .. } => Step::Throttle,
            Refusal::InvalidVersion => Step::Forward,
            Refusal::BadRequest(_) if is_admitted => Step::Forward,
            _ => Step::Authenticate,
        };
        self.refusal.into_iter().chain(&self.decision.findings.waived).find(|refusal| step_of(refusal) == step)
    }

    pub fn facts<'f>(&'f self, reading: &'f Reading) -> Facts<'f> {
        self.decision.facts(reading, self.request)
    }

    fn host(&self) -> String {
        let field = self.sample.request.headers.get(header::HOST).map_or(&[][..], HeaderValue::as_bytes);
        host_name(field).unwrap_or_else(|| String::from_utf8_lossy(field)).into_owned()
    }

    /// In the route or in `defaults`.
    fn place_of_require(&self, route: &Route) -> Place {
        let config = &self.environment.config;
        let own = config.routes.iter().find(|written| written.place == route.place);
        let require = own.and_then(|own| own.require.as_ref().or_else(|| config.defaults.as_ref()?.require.as_ref()));
        require.map_or(route.place, |require| require.place)
    }

    pub fn at(&self, place: Place) -> String {
        let file = &self.environment.file;
        file.line_of(place).map(|line| format!("{}:{line}", file.path().display())).unwrap_or_default()
    }
}

/// A header's name as people write it.
fn title(name: &str) -> String {
    let mut name = name.as_bytes().to_vec();
    to_title_case(&mut name);
    String::from_utf8_lossy(&name).into_owned()
}
