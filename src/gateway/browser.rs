//! Where browser login meets the five steps.

use http::header::ORIGIN;
use http::request::Parts;
use http::{Method, StatusCode};

use super::cors::{self, Cors};
use super::decision::{Context, Decision};
use crate::auth::{self, Asker};
use crate::browser_login::Visit;
use crate::refusal::Refusal;

impl Context<'_> {
    /// None when no issuer has `login`.
    pub(super) fn visit<'a>(&'a self, head: &'a Parts) -> Option<Visit<'a>> {
        let site = self.snapshot.browser_login.as_deref()?;
        Some(Visit {
            site,
            authenticator: &self.snapshot.authenticator,
            head,
            client: self.client.ip,
            origin: site.origin(self.client.origin(&head.headers)),
            is_own_page: self.is_own_page(head, None),
        })
    }

    /// Whether a request comes from this origin's own pages, from one that `cors` names, or from no browser.
    pub(super) fn is_own_page(&self, head: &Parts, cors: Option<&Cors>) -> bool {
        // A proxy in front may have changed `Host`, and `public_url` then knows better.
        let is_from_public_url = || {
            let own = self.snapshot.browser_login.as_ref()?.origin(self.client.origin(&head.headers))?;
            Some(!head.headers.contains_key("sec-fetch-site") && *head.headers.get(ORIGIN)? == *own.url)
        };
        cors::is_own_page(&head.headers, &self.client, cors) || is_from_public_url() == Some(true)
    }
}

impl Decision<'_> {
    /// Finds out who will read the refusal: a program, a page's script, or a person.
    pub async fn prepare_refusal(&mut self, refusal: &Refusal, head: &Parts) {
        let asker = Asker::of(&head.headers);
        self.findings.response.asker = asker;
        // A link from another site is not challenged for a password, so it is followed again without one in its address.
        let is_link = asker == Asker::OtherSite && head.method == Method::GET && !auth::is_script(&head.headers);
        if is_link
            && refusal.status() == StatusCode::UNAUTHORIZED
            && self.policy.as_ref().is_some_and(|it| it.issuer_set().takes_passwords())
        {
            let origin = self.context.client.origin(&head.headers);
            // With the scheme of the page itself, which may be HTTPS without the gateway's knowledge.
            let again = origin.map(|origin| {
                format!("0; url=//{}{}", origin.to_string().split_once("//").unwrap_or_default().1, head.uri)
            });
            self.findings.response.refresh = again.and_then(|again| again.try_into().ok());
        }
        if let Some((visit, policy)) = self.context.visit(head).zip(self.policy.as_ref()) {
            let caller = self.findings.accepted.as_ref().map(|accepted| &*accepted.caller);
            self.findings.response.page = visit.refuse(refusal, policy.issuer_set(), caller).await.map(Box::new);
        }
    }
}
