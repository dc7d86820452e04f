//! `logout`: a page with one form, whose POST revokes the browser's sessions and goes on to the provider.

use std::time::Duration;

use http::header::SET_COOKIE;
use http::{HeaderValue, StatusCode};

use super::paths::{Page, Target};
use super::site::LoginIssuer;
use super::visit::{Fields, Outcome, Visit};
use super::{pages, reply};
use crate::auth::Principal;
use crate::auth::session::{MAX_VALUE, OwnCookie};
use crate::clock::Now;
use crate::refusal::Refusal;

/// Long enough to confirm the logout at the provider.
const SIGNED_OUT_FOR: Duration = Duration::from_secs(120);

impl<'a> Visit<'a> {
    pub(super) async fn offer_logout(&self) -> Outcome {
        let (next, now) = (self.next(), Now::read());
        let sessions = self.genuine_sessions().await;
        let is_over = |caller: &Principal| {
            caller
                .check(now, &self.authenticator.revocations)
                .is_err_and(|refusal| refusal.status() == StatusCode::UNAUTHORIZED)
        };
        let Some((login, stated)) = sessions.iter().find(|(_, caller)| !is_over(caller)) else {
            let mut response =
                reply::page(StatusCode::OK, pages::signed_out(self.host(), &Page::Login.link(&next, [])));
            if self.just_signed_out().is_some() {
                response.headers_mut().append(SET_COOKIE, signed_out_cookie().clear(self.is_https()));
            }
            return Ok(response);
        };
        // Only a session that passes has a name from the user's row.
        let caller = self.session_of(*login).await;
        let caller = caller.as_deref().unwrap_or(stated);
        let mut response =
            reply::page(StatusCode::OK, pages::sign_out(self.host(), pages::name_of(caller), next.as_str()));
        caller.renew_cookie(response.headers_mut());
        Ok(response)
    }

    pub(super) async fn log_out(&self, body: &[u8]) -> Outcome {
        if !self.is_own_page {
            return Err(Refusal::LoginFailed("This form was sent from another site.".to_owned()).into());
        }
        let (next, sessions) = (self.next_in(&Fields(body)), self.genuine_sessions().await);
        let mut at_provider = None;
        for (login, caller) in &sessions {
            self.end_session(caller).await?;
            if let Some(provider) = self.authenticator.provider_login(login.issuer).filter(|_| at_provider.is_none()) {
                at_provider = self.logout_url(provider, self.kept_id_token(*login).as_deref()).await;
            }
        }
        let mut cookies: Vec<_> =
            self.site.issuers().flat_map(|login| login.sessions.cookie.clear(&self.head.headers)).collect();
        let hints = self
            .site
            .issuers()
            .map(hint_cookie)
            .filter(|hint| hint.read(&self.head.headers, self.is_https()).is_some());
        cookies.extend(hints.map(|hint| hint.clear(self.is_https())));
        if at_provider.is_some() {
            let next = Some(next.encoded()).filter(|next| next.len() <= MAX_VALUE);
            cookies.push(signed_out_cookie().set(
                next.as_deref().unwrap_or("/"),
                Some(SIGNED_OUT_FOR),
                self.is_https(),
            ));
        }
        let location = at_provider.unwrap_or_else(|| Page::Logout.link(&next, []));
        let response = reply::redirect(StatusCode::SEE_OTHER, &location, cookies);
        Ok(reply::of_user(response, sessions.first().and_then(|(_, caller)| caller.identity.label())))
    }

    /// If the browser is on its way back from a provider's logout: where to go after the next login.
    pub(super) fn just_signed_out(&self) -> Option<Target> {
        signed_out_cookie().read(&self.head.headers, self.is_https()).map(Target::decode)
    }

    /// Some providers need the ID token back at logout. It is large, so only the logout page is sent it.
    pub(super) fn keep_id_token(&self, login: LoginIssuer, id_token: &str) -> HeaderValue {
        let cookie = hint_cookie(login);
        match self.site.sessions.seal.seal(cookie.name(), id_token.into()) {
            sealed if sealed.len() <= MAX_VALUE => cookie.set(&sealed, None, self.is_https()),
            _ => cookie.clear(self.is_https()),
        }
    }

    fn kept_id_token(&self, login: LoginIssuer) -> Option<String> {
        let cookie = hint_cookie(login);
        let opened = self.site.sessions.seal.open(cookie.name(), cookie.read(&self.head.headers, self.is_https())?)?;
        String::from_utf8(opened.contents).ok()
    }

    async fn genuine_sessions(&self) -> Vec<(LoginIssuer<'a>, Principal)> {
        let mut sessions = Vec::new();
        for login in self.site.issuers() {
            sessions.extend(self.genuine_session(login).await.map(|caller| (login, caller)));
        }
        sessions
    }
}

fn hint_cookie(login: LoginIssuer) -> OwnCookie {
    OwnCookie::new("hint", &login.issuer.name).only_for(Page::Logout.path())
}

fn signed_out_cookie() -> OwnCookie {
    OwnCookie::new("signed", "out")
}
