//! `callback`: the provider sends the browser back with a code, or with an error.

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{Response, StatusCode};

use super::attempt::{Attempt, Retry, State};
use super::pages::{self, Action};
use super::paths::{Page, Target};
use super::reply;
use super::site::LoginIssuer;
use super::visit::{Outcome, Visit};
use crate::auth::session::{Session, SessionKind};
use crate::auth::{Principal, ProviderLogin, Rejection, describe_error};
use crate::refusal::Refusal;

const NO_COOKIE: &str = "This browser did not send back the cookie that began the sign-in. \
                         Allow cookies for this site, and finish signing in within 15 minutes.";

/// A callback whose `state` is the gateway's own.
struct Callback<'a> {
    visit: &'a Visit<'a>,
    login: LoginIssuer<'a>,
    provider: ProviderLogin<'a>,
    state: State,
    next: Target,
}

impl Visit<'_> {
    pub(super) async fn finish_login(&self) -> Outcome {
        let state = self.read_state();
        let login =
            state.as_ref().and_then(|state| self.site.issuers().find(|login| *login.issuer.name == state.issuer));
        let provider = login.and_then(|login| self.authenticator.provider_login(login.issuer));
        let (Some(state), Some(login), Some(provider)) = (state, login, provider) else {
            return Err(
                failed("This sign-in was not begun here: its `state` is missing, damaged or another site's.").into()
            );
        };
        let attempt = self.read_attempt(&state);
        let next = attempt.as_ref().map_or_else(|| state.next(), Attempt::next);
        let callback = Callback { visit: self, login, provider, state, next };
        let outcome = match &attempt {
            Some(attempt) => callback.complete(attempt).await,
            // Anybody can make such a link, so neither its code nor its error is believed.
            None => callback.recover(failed(NO_COOKIE)).await,
        };
        let again = Action::try_again(&callback.next, Some(&login.issuer.name));
        let mut response = outcome.unwrap_or_else(|rejection| self.fail(rejection, &again));
        if attempt.is_some() {
            response.headers_mut().append(SET_COOKIE, callback.state.cookie().clear(self.is_https()));
        }
        Ok(response)
    }
}

impl Callback<'_> {
    async fn complete(&self, attempt: &Attempt) -> Outcome {
        let (visit, query) = (self.visit, self.visit.query());
        self.check_iss(query.get("iss").as_deref(), query.get("error").is_none()).await?;
        if let Some(error) = query.get("error") {
            let error = describe_error(&error, query.get("error_description").as_deref());
            return Err(failed(&format!("The provider did not sign you in: {error}.")).into());
        }
        let code = query.get("code").ok_or_else(|| failed("The provider sent neither a code nor an error."))?;
        // Begun first, so that it falls under a logout that the provider sends during the exchange.
        let mut session =
            Session::new(SessionKind::Provider(Box::default()), visit.site.sessions.lifetime, false, visit.is_https());
        let (grant, id_token) =
            match self.provider.redeem(&code, &visit.redirect_uri()?, &attempt.verifier, &attempt.nonce).await? {
                Ok(redeemed) => redeemed,
                Err(cause) => {
                    return self.recover(failed(&format!("The provider refused its own code: {cause}."))).await;
                }
            };
        let (name, has_auth_time) = (grant.display_name.clone(), grant.claims.contains_key("auth_time"));
        session.kind = SessionKind::Provider(grant.into());
        let admitted = visit.admit(self.login, session).await;
        // The user may have been cut off after they last gave the provider a password.
        let may_be_stale = match &admitted {
            Ok(admitted) => !has_auth_time && self.has_cut_off(&admitted.caller),
            Err(rejection) => matches!(rejection.refusal, Refusal::Revoked),
        };
        match admitted {
            _ if may_be_stale && self.state.retry != Retry::Fresh => {
                visit.send_to_provider(self.provider, &self.next, Retry::Fresh).await
            }
            Ok(admitted) => {
                let (caller, mut cookies) = visit.open_session(self.login, admitted).await?;
                cookies.push(visit.keep_id_token(self.login, &id_token));
                Ok(reply::go_on(StatusCode::FOUND, &self.next, &caller, cookies))
            }
            Err(rejection) if rejection.refusal.status().is_server_error() => Err(rejection),
            Err(rejection) => Ok(self.refuse_account(rejection, name.as_deref())),
        }
    }

    fn has_cut_off(&self, caller: &Principal) -> bool {
        let revocations = &self.visit.authenticator.revocations;
        caller.identity.user.as_deref().is_some_and(|user| revocations.names_user(&self.login.issuer.name, user))
    }

    /// To try again would only bring the same account back.
    fn refuse_account(&self, mut rejection: Rejection, name: Option<&str>) -> Response<Bytes> {
        if let Refusal::Token(fault) = &rejection.refusal {
            rejection.refusal = failed(&format!("This account cannot sign in here: {fault}."));
        }
        let link = Page::Login.link(&self.next, [&*self.login.issuer.name]) + "&prompt=login";
        let page =
            pages::refusal(self.visit.host(), &rejection.refusal, name, &Action::Link("Use another account", link));
        reply::refused(reply::page(rejection.refusal.status(), page), rejection)
    }

    /// For a callback that is stale, replayed or foreign: goes on with a session, or else starts again once.
    async fn recover(&self, cause: Refusal) -> Outcome {
        match self.visit.session_of(self.login).await {
            Some(caller) => Ok(reply::go_on(StatusCode::FOUND, &self.next, &caller, Vec::new())),
            None if self.state.retry == Retry::No && !self.visit.is_script() => {
                self.visit.send_to_provider(self.provider, &self.next, Retry::Once).await
            }
            None => Err(cause.into()),
        }
    }

    /// RFC 9207: another provider's answer must not be redeemed at this one.
    async fn check_iss(&self, stated: Option<&str>, is_success: bool) -> Result<(), Refusal> {
        let provider = self.provider.provider().await?;
        let is_own =
            |iss: &str| iss == provider.issuer || self.login.issuer.config.issuer.iter().any(|own| **own == iss);
        match stated {
            Some(iss) if !is_own(iss) => {
                Err(failed("The answer's `iss` names another provider than the one that was asked."))
            }
            None if is_success && provider.document["authorization_response_iss_parameter_supported"] == true => {
                Err(failed("The answer has no `iss`, although this provider always sends one."))
            }
            _ => Ok(()),
        }
    }
}

fn failed(cause: &str) -> Refusal {
    Refusal::LoginFailed(cause.to_owned())
}
