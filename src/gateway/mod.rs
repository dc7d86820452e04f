//! A request's life: route, authenticate, authorize, throttle, forward. [`handle`] shows the five steps.

mod authenticate;
mod body;
mod browser;
mod client_fields;
mod cors;
mod decision;
mod endpoints;
pub mod forward_auth;
mod grpc;
mod lint;
mod permit;
mod policy;
mod record;
mod response;
mod route;
mod snapshot;
mod stream_watch;
mod targets;
#[cfg(test)]
mod tests;
mod versions;

use http::Response;
use http::request::Parts;

pub use body::{Content, ResponseBody};
pub use decision::{Context, Decision};
pub use permit::Permit;
pub use policy::Reading;
use record::Record;
use response::ResponseContext;
pub use route::Route;
pub use snapshot::{Services, Snapshot};

use crate::browser_login::Page;
use crate::clock::Now;
use crate::config::{Mode, RequestFrom};
use crate::proxy::{self, Client, ClientRequest, Peer};
use crate::refusal::Refusal;
use crate::throttle::RateLimitFields;

/// The five steps. Each yields what the next one needs, and only a permit forwards.
async fn handle(
    decision: &mut Decision<'_>,
    request: &mut ClientRequest,
    record: &mut Record,
) -> Result<Response<Content>, Refusal> {
    let routed = decision.route(&request.head)?;
    let authenticated = routed.authenticate(&request.head).await?;
    let authorized = authenticated.authorize(&request.head)?;
    let permit = authorized.throttle(&request.head).await?;
    permit.forward(request, record).await
}

/// What a listener does with its requests.
#[derive(Clone, Copy)]
pub struct ListenerMode {
    pub mode: Mode,
    pub request_from: RequestFrom,
    /// Send plain requests to HTTPS on this port.
    pub redirect_to: Option<u16>,
}

impl Snapshot {
    /// `rate_limit` is filled in beside the response, since a header map would lose the spelling of its names.
    pub async fn serve<'s>(
        &'s self,
        request: &mut ClientRequest,
        peer: &'s Peer,
        ListenerMode { mode, request_from, redirect_to }: ListenerMode,
        rate_limit: &mut RateLimitFields<'s>,
    ) -> Response<ResponseBody> {
        let (head, now) = (&mut request.head, Now::read());
        // A proxy that asks about other requests passes on those for the login pages.
        let is_page = mode == Mode::ForwardAuth
            && self.browser_login.is_some()
            && Page::ALL.iter().any(|page| page.path() == head.uri.path());
        let (mode, request_from) = if is_page { (Mode::Proxy, RequestFrom::XForwarded) } else { (mode, request_from) };
        let received =
            forward_auth::translate(&mut head.headers, request_from).and_then(|()| self.receive(head, peer, mode));
        let client = Client::new(peer, &head.headers, &self.trusted_proxies);
        let mut record = Record::open(head, client.ip, now, self.access_log);
        if let Some(port) = redirect_to.filter(|_| !client.used_https(&head.headers)) {
            let redirect = received.and_then(|_| response::redirect_to_https(head, &client, port));
            return ResponseContext::default().finish(redirect, mode, record);
        }

        let context = Context { snapshot: self, client, received: received.clone().unwrap_or_default(), mode, now };
        let mut decision = Decision::new(context, head);
        let outcome = match received {
            Ok(_) => handle(&mut decision, request, &mut record).await,
            Err(refusal) => Err(refusal),
        };
        record.decided(&decision.findings);
        if let Err(refusal) = &outcome {
            Box::pin(decision.prepare_refusal(refusal, &request.head)).await;
        }
        std::mem::swap(rate_limit, &mut decision.findings.rate_limit);
        // An unread body decides whether the connection can go on.
        request.body = None;
        let mut response = decision.findings.response.finish(outcome, mode, record);
        if let Some(accepted) = decision.findings.accepted.filter(|accepted| accepted.caller.browser.is_some()) {
            accepted.caller.renew_cookie(response.headers_mut());
            if mode == Mode::ForwardAuth {
                forward_auth::number_cookies(response.headers_mut());
            }
        }
        response
    }

    /// The answer to a request whose head could not be read.
    pub fn refuse_unread(&self, refusal: Refusal, peer: &Peer) -> Response<ResponseBody> {
        ResponseContext::default().finish(Err(refusal), Mode::Proxy, Record::unread(peer.ip(), self.access_log))
    }

    /// Brings a request into the one form that rules and apps see.
    pub fn receive(&self, request: &mut Parts, peer: &Peer, mode: Mode) -> Result<proxy::RequestFlags, Refusal> {
        // HTTP/2 bounds a head's size but not its number of fields.
        if request.headers.len() > self.limits.request_fields() {
            return Err(Refusal::HeadTooLarge { limit: "head_fields" });
        }
        match mode {
            Mode::Proxy => proxy::receive(request),
            Mode::ForwardAuth => forward_auth::receive(request, peer, &self.trusted_proxies),
        }
    }
}
