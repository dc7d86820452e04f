//! The authenticate step: who the caller is, or what is wrong with the token.

use super::page::{Mark, Page, join};
use super::steps::{Explanation, Step};
use crate::auth::Jwt;
use crate::gateway::{Reading, Route};
use crate::refusal::Refusal;

impl Explanation<'_, '_> {
    /// Tells whether the request goes on to the next step.
    pub fn authenticate(&self, page: &mut Page, reading: &Reading) -> bool {
        if !reading.is_guarded() {
            page.mark(0, Mark::Idle, "the route is public, and ignores credentials", "");
            return true;
        }
        let fault = self.fault_at(Step::Authenticate);
        if let Some(bad_token) = &self.decision.findings.bad_token {
            self.bad_token(page, reading.route, bad_token);
            page.mark(0, Mark::Idle, "anonymous, and the token is removed", "on_bad_token: anonymous");
            return true;
        }
        let Some(accepted) = &self.decision.findings.accepted else {
            if let Some(ended) = self.decision.findings.ended_session.as_ref().filter(|_| !reading.needs_token()) {
                page.mark(0, Mark::Idle, "the session has ended, and counts as none", &ended.detail());
            }
            let places = join(reading.route.issuer_set.sources.iter().map(|source| &source.location), "; ");
            return match fault {
                // Where a token is optional, it is `require` that turns an anonymous caller away.
                Some(Refusal::NotAuthenticated) if reading.needs_token() => {
                    page.mark(0, Mark::Fails, "no token, and the route needs one", &format!("looked in {places}"));
                    false
                }
                Some(fault @ Refusal::WrongScheme(_)) => {
                    page.mark(0, Mark::Fails, &fault.to_string(), &format!("looked in {places}"));
                    false
                }
                Some(Refusal::NotAuthenticated) | None => {
                    page.mark(0, Mark::Idle, "anonymous, which the route allows", &format!("looked in {places}"));
                    true
                }
                Some(fault) => {
                    self.bad_token(page, reading.route, fault);
                    false
                }
            };
        };
        let identity = &accepted.caller.identity;
        let user = identity.user.as_ref().map_or("a token without a user".to_owned(), |user| format!("user {user:?}"));
        let origin = if self.sample.assumed.is_some() { "made up" } else { "verified" };
        let aside = format!("{origin}, in {}", accepted.source.location);
        page.mark(0, Mark::Holds, &format!("{user} of issuer {}", identity.issuer), &aside);
        if !identity.scopes.is_empty() {
            page.note(&format!("scopes: {}", identity.scopes.join(" ")), "");
        }
        let has_users = self.environment.config.issuers[&*identity.issuer].users.is_some();
        if has_users && (self.sample.assumed.is_some() || !self.environment.is_online) {
            page.note("the user's record was not read; that takes a real token and --online", "");
        }
        let cross_site = fault.filter(|fault| matches!(fault, Refusal::CrossSite));
        cross_site.inspect(|fault| page.mark(0, Mark::Fails, &fault.to_string(), "")).is_none()
    }

    fn bad_token(&self, page: &mut Page, route: &Route, fault: &Refusal) {
        let issuers =
            format!("the route takes tokens of {}", join(route.issuer_set.issuers.iter().map(|it| &it.name), ", "));
        if self.sample.assumed.is_some() && matches!(fault, Refusal::Token(_)) {
            return page.mark(0, Mark::Fails, "the token is another issuer's", &issuers);
        }
        page.mark(0, Mark::Fails, &fault.to_string(), &issuers);
        let limits = self.environment.snapshot.authenticator.limits;
        if let Some(jwt) = self.tokens.iter().find_map(|token| Jwt::parse(token.as_bytes(), limits).ok()) {
            let member = |name: &str| {
                let value = jwt.claims.get(name).or(jwt.header.get(name))?;
                let time = value.as_f64().filter(|_| matches!(name, "nbf" | "exp"));
                let time = time.and_then(|time| jiff::Timestamp::from_second(time as i64).ok());
                Some(format!("{name} {}", time.map_or_else(|| value.to_string(), |time| time.to_string())))
            };
            let members = ["alg", "kid", "iss", "aud", "nbf", "exp"].into_iter().filter_map(member);
            page.note(&format!("it says: {}", join(members, ", ")), "");
        }
        if matches!(fault, Refusal::Unavailable(_)) && !self.environment.is_online {
            page.note("this run is offline; `explain --online` fetches keys and users", "");
        }
    }
}
