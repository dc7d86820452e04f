//! Finds the one principal whom all of a policy's routes accept.

use http::StatusCode;
use http::request::Parts;
use smallvec::SmallVec;

use super::decision::{Context, Progress};
use super::policy::Guard;
use crate::auth::{Accepted, Rejection};
use crate::config::{Mode, OnBadToken};
use crate::refusal::{Refusal, TokenFault};

impl<'s> Progress<'_, 's> {
    pub(super) async fn authenticate(&mut self, request: &Parts) -> Result<(), Refusal> {
        let (Context { snapshot, client, now, .. }, guards) = (self.context, &self.policy.guards);
        let mut candidates = SmallVec::<[Accepted; 1]>::new();
        for guard in guards {
            match snapshot.authenticator.accept(guard.issuer_set, request, client.ip, *now).await {
                // A route on trial must not bring in a caller for whom the request is then refused.
                Ok(found) => candidates.extend(found.filter(|it| guard.enforce || suits_enforced(guards, it))),
                Err(Rejection { mut refusal, user }) => {
                    if guards.len() > 1 && Box::pin(self.is_for_another_route(guard, &refusal, request)).await {
                        refusal = TokenFault::NotForEveryRoute.into();
                    }
                    self.findings.refused_user = self.findings.refused_user.take().or(user);
                    // A session that has ended is no fault of the visitor's, and its cookie never reaches the app.
                    if refusal.status() == StatusCode::UNAUTHORIZED && guard.issuer_set.finds_a_session(request) {
                        self.findings.ended_session.get_or_insert(refusal);
                    } else {
                        self.reject_credential(refusal, guard.enforce)?;
                    }
                }
            }
        }
        self.choose_principal(candidates)?;
        self.check_readings(request)
    }

    /// Whether `guard` found a token foreign because it is from the issuer of another route.
    async fn is_for_another_route(&self, guard: &Guard<'s>, refusal: &Refusal, request: &Parts) -> bool {
        use TokenFault::{Algorithm, Audience, Issuer, Signature, UnknownKid};
        let Context { snapshot, client, now, .. } = self.context;
        if !matches!(refusal, Refusal::Token(Algorithm | Audience | Issuer | Signature | UnknownKid)) {
            return false;
        }
        for other in self.policy.guards.iter().filter(|other| !std::ptr::eq(*other, guard)) {
            let found = snapshot.authenticator.accept(other.issuer_set, request, client.ip, *now).await;
            if found.is_ok_and(|found| found.is_some_and(|it| !guard.accepts(&it.caller.identity))) {
                return true;
            }
        }
        false
    }

    /// A user id means nothing without its issuer, so no route's view may be shown a user of another one.
    fn choose_principal(&mut self, candidates: SmallVec<[Accepted<'s>; 1]>) -> Result<(), Refusal> {
        let guards = &self.policy.guards;
        let rank = |it: &Accepted| {
            if suits_all(guards, it) {
                0
            } else if suits_enforced(guards, it) {
                1
            } else {
                2
            }
        };
        let chosen = candidates.into_iter().min_by_key(rank);
        if let Some(chosen) = chosen.as_ref().filter(|it| !suits_all(guards, it)) {
            self.reject_credential(TokenFault::NotForEveryRoute.into(), !suits_enforced(guards, chosen))?;
        }
        self.findings.accepted = chosen.filter(|_| self.findings.bad_token.is_none());
        Ok(())
    }

    fn reject_credential(&mut self, refusal: Refusal, enforce: bool) -> Result<(), Refusal> {
        // Forward-auth cannot remove the credential, and the app might believe it.
        let goes_on = self.policy.on_bad_token == OnBadToken::Anonymous
            && self.context.mode == Mode::Proxy
            && refusal.status() == StatusCode::UNAUTHORIZED;
        if !goes_on {
            return self.findings.refuse(refusal, enforce);
        }
        self.findings.bad_token.get_or_insert(refusal);
        Ok(())
    }

    fn check_readings(&mut self, request: &Parts) -> Result<(), Refusal> {
        let received = self.context.received;
        // A browser sends cookies and saved passwords wherever another site's page points it.
        let may_be_forged = (self.policy.writes || received.is_websocket)
            && self.findings.accepted.as_ref().is_some_and(|accepted| accepted.source.is_ambient());
        for reading in self.policy.readings.iter().filter(|reading| reading.is_guarded()) {
            let route = reading.route;
            if self.findings.accepted.is_none() && reading.needs_token() {
                let refusal =
                    self.findings.ended_session.clone().unwrap_or_else(|| route.issuer_set.explain_absence(request));
                self.findings.refuse(refusal, route.enforce)?;
            } else if may_be_forged && !self.context.is_own_page(request, route.cors.as_deref()) {
                self.findings.refuse(Refusal::CrossSite, route.enforce)?;
            }
        }
        Ok(())
    }
}

fn suits_all(guards: &[Guard], accepted: &Accepted) -> bool {
    // A lone guard has just accepted the caller.
    guards.len() == 1 || guards.iter().all(|guard| guard.accepts(&accepted.caller.identity))
}

fn suits_enforced(guards: &[Guard], accepted: &Accepted) -> bool {
    guards.iter().all(|guard| !guard.enforce || guard.accepts(&accepted.caller.identity))
}
