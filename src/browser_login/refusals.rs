//! What a person gets in place of a refusal's JSON: the way to a login, or a page that says why not.

use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::pages::{self, Action};
use super::paths::{Page, Target};
use super::reply;
use super::visit::Visit;
use crate::auth::{IssuerSet, Principal, Rejection};
use crate::refusal::Refusal;

impl Visit<'_> {
    /// For a request to a route with these issuers. None where the usual refusal is the better answer.
    pub async fn refuse(
        &self,
        refusal: &Refusal,
        issuer_set: &IssuerSet,
        caller: Option<&Principal>,
    ) -> Option<Response<Bytes>> {
        let is_of_route = |name: &str| issuer_set.issuers.iter().any(|issuer| *issuer.name == *name);
        let logins: Vec<_> = self.site.issuers().filter(|login| is_of_route(&login.issuer.name)).collect();
        let is_about_the_caller = matches!(refusal.status().as_u16(), 401 | 403 | 429 | 503);
        if logins.is_empty()
            || !is_about_the_caller
            || !self.is_navigation()
            || issuer_set.has_explicit_credential(self.head)
        {
            return None;
        }
        let is_get = self.head.method == Method::GET;
        let next = self
            .head
            .uri
            .path_and_query()
            .filter(|_| is_get)
            .map(|target| Target::new(target.as_str(), ""))
            .unwrap_or_default();
        let mut session = None;
        if refusal.status() == StatusCode::UNAUTHORIZED {
            for login in &logins {
                session = session.or(self.session_of(*login).await);
            }
        }
        let caller = caller.or(session.as_deref());
        let sign_in = Page::Login.link(&next, logins.iter().map(|login| &*login.issuer.name));
        let action = match (refusal.status(), caller) {
            // With a session that holds, the login page would send the browser straight back.
            (StatusCode::UNAUTHORIZED, None) if is_get => {
                return Some(reply::redirect(StatusCode::FOUND, &sign_in, Vec::new()));
            }
            (StatusCode::UNAUTHORIZED, None) => Action::Link("Sign in", sign_in),
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, Some(_)) if !matches!(refusal, Refusal::CrossSite) => {
                Action::ChangeAccount(next)
            }
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => Action::None,
            _ if is_get => Action::Link("Try again", next.location()),
            _ => Action::None,
        };
        let page = pages::refusal(self.host(), refusal, caller.map(pages::name_of), &action);
        Some(reply::with_fields_of(reply::page(refusal.status(), page), refusal))
    }

    /// For a request to one of the gateway's own pages.
    pub(super) fn fail(&self, rejection: Rejection, action: &Action) -> Response<Bytes> {
        if self.is_script() {
            return reply::error(rejection);
        }
        let page = pages::refusal(self.host(), &rejection.refusal, None, action);
        reply::refused(reply::page(rejection.refusal.status(), page), rejection)
    }
}
