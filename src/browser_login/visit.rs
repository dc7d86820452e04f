//! One request from a browser, and what it says of itself.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::ACCEPT;
use http::request::Parts;
use http::{HeaderValue, Response};

use super::paths::Target;
use super::site::{BrowserLogin, LoginIssuer, Origin};
use crate::auth::session::Session;
use crate::auth::{self, Authenticator, Principal, Purpose, Rejection};
use crate::clock::Now;
use crate::observe::metrics;
use crate::refusal::Refusal;

pub type Outcome = Result<Response<Bytes>, Rejection>;

pub struct Visit<'a> {
    pub site: &'a BrowserLogin,
    pub authenticator: &'a Authenticator,
    pub head: &'a Parts,
    pub client: IpAddr,
    /// None if the request names no host, and there is no `public_url`.
    pub origin: Option<Origin>,
    /// It does not come from another site's page.
    pub is_own_page: bool,
}

/// A new session that passes, with its cookie's value.
pub struct Admitted {
    session: Session,
    value: String,
    pub caller: Arc<Principal>,
}

/// The fields of a query or of a form.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn all(&self, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
        form_urlencoded::parse(self.0).filter(move |(key, _)| key == name).map(|(_, value)| value)
    }

    pub fn get(&self, name: &str) -> Option<Cow<'a, str>> {
        self.all(name).next().filter(|value| !value.is_empty())
    }
}

impl<'a> Visit<'a> {
    pub(super) fn query(&self) -> Fields<'a> {
        Fields(self.head.uri.query().unwrap_or_default().as_bytes())
    }

    pub(super) fn origin(&self) -> Result<&Origin, Refusal> {
        self.origin.as_ref().ok_or(Refusal::BadRequest("the host is malformed"))
    }

    pub(super) fn is_https(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| origin.is_https)
    }

    pub(super) fn host(&self) -> &str {
        self.origin.as_ref().map_or("", |origin| &origin.host)
    }

    /// Where the query says to go afterwards.
    pub(super) fn next(&self) -> Target {
        self.next_in(&self.query())
    }

    pub(super) fn next_in(&self, fields: &Fields) -> Target {
        let origin = self.origin.as_ref().map_or("", |origin| &origin.url);
        fields.get("next").map(|next| Target::new(&next, origin)).unwrap_or_default()
    }

    /// Whether a person is about to see the answer. Browsers send `Sec-Fetch-Mode` only to HTTPS and to localhost.
    pub(super) fn is_navigation(&self) -> bool {
        let headers = &self.head.headers;
        let takes_html =
            || headers.get_all(ACCEPT).iter().any(|value| value.to_str().is_ok_and(|it| it.contains("text/html")));
        !self.is_script() && (headers.contains_key("sec-fetch-mode") || takes_html())
    }

    /// A page's script, or a browser that fetches ahead.
    pub(super) fn is_script(&self) -> bool {
        auth::is_script(&self.head.headers)
            || ["sec-purpose", "purpose", "x-moz"].iter().any(|name| self.head.headers.contains_key(*name))
    }

    /// The caller, if the request has a session of `login` that holds.
    pub(super) async fn session_of(&self, login: LoginIssuer<'_>) -> Option<Arc<Principal>> {
        self.check_session(login).await?.ok()
    }

    /// None if the request has no cookie of `login`.
    pub(super) async fn check_session(&self, login: LoginIssuer<'_>) -> Option<Result<Arc<Principal>, Refusal>> {
        let value = login.sessions.cookie.find(&self.head.headers)?;
        let accepted = self.authenticator.accept_session(login.alone, &value, self.client).await;
        Some(accepted.map(|accepted| accepted.caller).map_err(|rejection| rejection.refusal))
    }

    /// Seals a new session, and checks that it passes, or the browser would be sent to log in again at once.
    pub(super) async fn admit(&self, login: LoginIssuer<'_>, session: Session) -> Result<Admitted, Rejection> {
        let value = login.sessions.seal(&session)?;
        let caller = self.authenticator.accept_session(login.alone, value.as_bytes(), self.client).await?.caller;
        Ok(Admitted { session, value, caller })
    }

    /// Gives the browser's caller from now on, and the `Set-Cookie` fields for that.
    pub(super) async fn open_session(
        &self,
        login: LoginIssuer<'_>,
        Admitted { session, value, caller }: Admitted,
    ) -> Result<(Arc<Principal>, Vec<HeaderValue>), Rejection> {
        let replaced = login.sessions.cookie.find(&self.head.headers).unwrap_or_default();
        // A logout ends only the session that the browser has. So another tab's session either stays, or ends now.
        if login.sessions.open(&replaced).is_ok_and(|(earlier, _)| earlier.is_same_login(&session))
            && let Some(earlier) = self.session_of(login).await
        {
            return Ok((earlier, Vec::new()));
        }
        if let Some(earlier) = self.genuine_session(login).await {
            self.end_session(&earlier).await?;
        }
        metrics::counter("logins", "Sessions that people have begun", &[("issuer", &login.issuer.name)]).inc();
        Ok((caller, login.sessions.store(&session, &value, &replaced)))
    }

    /// The session that the request carries, whether or not it would pass. Neither a provider nor a database is asked.
    pub(super) async fn genuine_session(&self, login: LoginIssuer<'_>) -> Option<Principal> {
        let value = login.sessions.cookie.find(&self.head.headers)?;
        let presented = self.authenticator.present(&value, Purpose::Revocation, self.client, Now::read());
        login.alone.verify_session(presented).await.ok()
    }

    pub(super) async fn end_session(&self, caller: &Principal) -> Result<(), Refusal> {
        let revocations = &self.authenticator.revocations;
        match caller.check(Now::read(), revocations) {
            Err(Refusal::Revoked | Refusal::Session(_)) => Ok(()),
            _ => revocations.revoke(&caller.subject).await.map(drop),
        }
    }
}
