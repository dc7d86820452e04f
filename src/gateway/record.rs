//! What is logged and counted of one request. It is written when dropped, so none is missed.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{Method, StatusCode, Uri};
use tokio::time::Instant;

use super::decision::Findings;
use crate::auth::Principal;
use crate::clock::{self, Now, uptime};
use crate::config::LogFormat;
use crate::identity::UserLabel;
use crate::observe::access::{self, Line};
use crate::observe::traffic::{self, Outcome};
use crate::proxy::RequestId;
use crate::refusal::Refusal;

/// By custom, the status of a request whose client left before the answer.
const CLIENT_LEFT: u16 = 499;

pub struct Record(Box<Entry>);

pub struct Entry {
    /// When the request left for the app.
    pub sent_at: Option<Instant>,
    /// Of the response's body.
    pub bytes: u64,
    started: Now,
    is_decided: bool,
    id: RequestId,
    outcome: Outcome,
    /// Absent while the access log is off.
    details: Option<Details>,
}

struct Details {
    format: LogFormat,
    client: IpAddr,
    request: Option<(Method, Uri)>,
    route: Option<Arc<str>>,
    caller: Option<Arc<Principal>>,
    /// Where there is no caller: whose credential was refused, or who logged in.
    user: Option<UserLabel>,
    cause: Option<String>,
}

impl Record {
    pub fn open(request: &Parts, client: IpAddr, now: Now, log: Option<LogFormat>) -> Self {
        let line = log.map(|_| (request.method.clone(), request.uri.clone()));
        Self::new(RequestId::of(&request.headers), line, client, now, log)
    }

    pub fn unread(client: IpAddr, log: Option<LogFormat>) -> Self {
        Self::new(RequestId::new(), None, client, Now::read(), log)
    }

    fn new(
        id: RequestId,
        request: Option<(Method, Uri)>,
        client: IpAddr,
        started: Now,
        log: Option<LogFormat>,
    ) -> Self {
        let details =
            log.map(|format| Details { format, client, request, route: None, caller: None, user: None, cause: None });
        let outcome = Outcome { status: CLIENT_LEFT, ..Outcome::default() };
        Self(Box::new(Entry { sent_at: None, bytes: 0, started, is_decided: false, id, outcome, details }))
    }

    pub fn request_id(&self) -> &RequestId {
        &self.id
    }

    /// Only the first call counts: a request with a permit is noted before the wait for the app.
    pub fn decided(&mut self, findings: &Findings) {
        let Entry { outcome, details, started, is_decided, .. } = &mut *self.0;
        if std::mem::replace(is_decided, true) {
            return;
        }
        let Findings { route, accepted, waived, bad_token, ended_session, refused_user, .. } = findings;
        outcome.in_gateway = uptime().saturating_sub(started.uptime);
        outcome.meter = route.map(|route| route.meter).unwrap_or_default();
        outcome.cache_hit = accepted.as_ref().map(|accepted| accepted.from_cache);
        outcome.waived = waived.as_ref().map(Refusal::code);
        if let Some(details) = details {
            details.route = route.map(|route| route.name.clone());
            details.caller = accepted.as_ref().map(|accepted| accepted.caller.clone());
            details.user = refused_user.as_deref().cloned();
            details.cause = waived.as_ref().or(bad_token.as_ref()).or(ended_session.as_ref()).map(Refusal::to_string);
        }
    }

    pub fn name_user(&mut self, user: UserLabel) {
        if let Some(details) = &mut self.details {
            details.user = Some(user);
        }
    }

    pub fn refused(&mut self, refusal: &Refusal) {
        self.outcome.code = Some(refusal.code());
        if let Some(details) = &mut self.details {
            details.cause = Some(refusal.to_string());
        }
    }

    pub fn answered(&mut self, status: StatusCode) {
        self.outcome.status = status.as_u16();
        self.outcome.in_upstream = self.sent_at.map(|sent_at| clock::instant() - sent_at);
    }
}

impl std::ops::Deref for Record {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.0
    }
}

impl std::ops::DerefMut for Record {
    fn deref_mut(&mut self) -> &mut Entry {
        &mut self.0
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        traffic::count(&self.outcome);
        let Some(details) = &self.details else { return };
        let identity = details.caller.as_ref().map(|caller| &caller.identity);
        let of_caller = identity.map(|identity| (&*identity.issuer, identity.user.as_deref()));
        let (issuer, user) =
            of_caller.or(details.user.as_ref().map(|label| (&*label.issuer, Some(&*label.user)))).unzip();
        let (method, path) = details.request.as_ref().map_or(("-", "-"), |(method, uri)| (method.as_str(), uri.path()));
        let line = Line {
            unix_time: self.started.unix,
            id: self.id.as_bytes(),
            client: details.client,
            method,
            path,
            route: details.route.as_deref(),
            issuer,
            user: user.flatten(),
            bytes: self.bytes,
            total: uptime().saturating_sub(self.started.uptime),
            cause: details.cause.as_deref(),
            outcome: &self.outcome,
        };
        access::write(&line, details.format);
    }
}
