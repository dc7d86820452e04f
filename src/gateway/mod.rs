//! A request's life: route, authenticate, authorize, throttle, forward.
//!
//! [`Decision`] takes the first four steps and yields a [`Permit`]. Only a permit can take the fifth.

mod body;
mod cors;
mod decision;
mod endpoints;
pub mod forward_auth;
mod grpc;
mod lint;
mod permit;
mod record;
mod response;
mod route;
mod snapshot;
mod stream_watch;
mod versions;

use http::Response;
use http::request::Parts;

pub use body::{Answer, Content};
pub use decision::Decision;
pub use permit::Permit;
use record::Record;
use response::Manner;
pub use route::Route;
pub use snapshot::{Services, Snapshot};

use crate::clock::Now;
use crate::config::Mode;
use crate::proxy::{self, Client, Inbound, Peer};
use crate::refusal::Refusal;
use crate::throttle::RateLimitFields;

/// What a listener does with its requests.
#[derive(Clone, Copy)]
pub struct Entrance {
    pub mode: Mode,
    /// Send plain requests to HTTPS on this port.
    pub redirect_to: Option<u16>,
}

impl Snapshot {
    /// `rate_limit` is filled in beside the response, since HTTP/1 writes those fields without a header map.
    pub async fn serve<'s>(
        &'s self,
        request: &mut Inbound,
        peer: &'s Peer,
        Entrance { mode, redirect_to }: Entrance,
        rate_limit: &mut RateLimitFields<'s>,
    ) -> Response<Answer> {
        let (head, now) = (&mut request.head, Now::read());
        let received = self.receive(head, peer, mode);
        let client = Client::new(peer, &head.headers, &self.trusted_proxies);
        let mut record = Record::open(head, client.ip, now, self.access_log);
        if let Some(port) = redirect_to.filter(|_| !client.used_https(&head.headers)) {
            let redirect = received.and_then(|_| response::redirect_to_https(head, port));
            return Manner::default().finish(redirect, mode, record);
        }

        let (outcome, manner) = {
            let mut decision = Decision::new(self, head, client, received.as_ref().copied().unwrap_or_default(), now);
            let outcome = match received {
                Ok(_) => decision.decide(mode).await,
                Err(refusal) => Err(refusal),
            };
            let accepted = decision.accepted().map(|(_, accepted)| accepted);
            record.decided(decision.main_route(), accepted, decision.waived.as_ref());
            std::mem::swap(rate_limit, &mut decision.rate_limit);
            (outcome, decision.manner())
        };
        let response = match (&outcome, mode) {
            (Ok(permit), Mode::Proxy) => permit.forward(request, &mut record).await,
            (Ok(permit), Mode::ForwardAuth) => {
                forward_auth::allow(permit, &mut request.head).map(|response| response.map(Content::Own))
            }
            (Err(refusal), _) => Err(refusal.clone()),
        };
        // An unread body decides whether the connection can go on.
        request.body = None;
        manner.finish(response, mode, record)
    }

    /// The answer to a request whose head could not be read.
    pub fn refuse_unread(&self, refusal: Refusal, peer: &Peer) -> Response<Answer> {
        Manner::default().finish(Err(refusal), Mode::Proxy, Record::unread(peer.ip(), self.access_log))
    }

    /// Brings a request into the one form that rules and apps see.
    pub fn receive(&self, request: &mut Parts, peer: &Peer, mode: Mode) -> Result<proxy::Received, Refusal> {
        // HTTP/2 bounds a head's size but not its number of fields.
        if request.headers.len() > usize::from(*self.limits.head_fields) {
            return Err(Refusal::HeadTooLarge { limit: "head_fields" });
        }
        match mode {
            Mode::Proxy => proxy::receive(request),
            Mode::ForwardAuth => forward_auth::receive(request, peer, &self.trusted_proxies),
        }
    }
}
