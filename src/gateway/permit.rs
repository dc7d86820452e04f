//! The right to forward one request, and what the app is told with it.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, Uri, header};

use super::body::Content;
use super::cors;
use super::record::Record;
use super::route::{Endpoint, Route, Target};
use super::snapshot::Snapshot;
use super::stream_watch::StreamAuthWatch;
use super::versions::API_VERSION;
use crate::auth::{IssuerSet, Principal, remove_query};
use crate::config::FieldName;
use crate::net::names::same_name;
use crate::proxy::{self, Added, Client, Forwarded, Inbound, METHOD_OVERRIDES, Received, RequestId, Terms};
use crate::refusal::Refusal;
use crate::token_endpoints;

static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

pub struct Permit<'s> {
    pub(super) snapshot: &'s Snapshot,
    pub route: &'s Route,
    pub target: &'s Target,
    pub(super) client: Client<'s>,
    pub(super) received: Received,
    /// With the gate that accepted them.
    pub(super) caller: Option<(Arc<Principal>, &'s IssuerSet)>,
    /// Header values that were read from the request.
    pub(super) read_values: Vec<(&'s FieldName, Vec<u8>)>,
    pub is_preflight: bool,
}

impl Permit<'_> {
    /// Whether the gateway answers this preflight itself.
    pub fn answers_preflight(&self) -> bool {
        self.is_preflight && self.route.cors.is_some()
    }

    pub(super) async fn forward(
        &self,
        request: &mut Inbound,
        record: &mut Record,
    ) -> Result<Response<Content>, Refusal> {
        if let Some(cors) = self.route.cors.as_ref().filter(|_| self.is_preflight) {
            return Ok(cors.answer_preflight(&request.head.headers).map(Content::Own));
        }
        if let Some(endpoint) = &self.target.endpoint {
            return Box::pin(self.answer_login(endpoint, request, record)).await;
        }
        let upstream = self.target.upstream.as_ref().ok_or(Refusal::NoRoute)?;
        let mut added = if self.target.replaces_fields { Added::in_place() } else { Added::as_lines() };
        self.rewrite_with(&mut request.head, record.request_id(), &mut added);
        let Snapshot { limits, reserved, .. } = self.snapshot;
        let terms = Terms { received: self.received, added, max_body: self.route.max_body, limits, reserved };
        request.body.take_if(|_| self.is_preflight);
        let reply = proxy::forward(upstream, request, &terms, &mut record.sent_at).await?;
        if self.is_preflight {
            return Ok(cors::only_preflight_fields(reply.into_parts().0).map(Content::Own));
        }
        Ok(reply.map(|forwarded| match forwarded {
            Forwarded::Body(body) => Content::Reply(body, None),
            Forwarded::EventStream(body) => Content::Reply(body, self.watch()),
            Forwarded::WebSocket(tunnel) => Content::WebSocket(tunnel, self.watch()),
        }))
    }

    async fn answer_login(
        &self,
        (endpoints, kind): &Endpoint,
        Inbound { head, body, .. }: &mut Inbound,
        record: &mut Record,
    ) -> Result<Response<Content>, Refusal> {
        let Snapshot { limits, authenticator, .. } = self.snapshot;
        let body = match body.take() {
            Some(body) => proxy::read_whole(*body, limits.login_body, limits).await?,
            None => Default::default(),
        };
        let caller = self.caller.as_ref().map(|(caller, _)| &**caller);
        let response = endpoints
            .answer(*kind, token_endpoints::Request { head, body, client: self.client.ip, caller }, authenticator)
            .await;
        if let Some(refusal) = response.extensions().get() {
            record.refused(refusal);
        }
        Ok(response.map(Content::Own))
    }

    /// Turns the client's request into the one that the app gets.
    pub fn rewrite(&self, request: &mut Parts) {
        self.rewrite_with(request, &RequestId::of(&request.headers), &mut Added::in_place());
        self.target.headers.mark_secrets(&mut request.headers);
    }

    fn rewrite_with(&self, request: &mut Parts, request_id: &RequestId, added: &mut Added) {
        if let Some((caller, issuer_set)) = &self.caller {
            issuer_set.remove_tokens(request, self.route.forward_token.then_some(&caller.token));
        }
        if self.is_preflight {
            disarm(request, &self.route.issuer_set);
        }
        self.snapshot.reserved.remove_from(&mut request.headers, self.client.is_proxied);
        if self.route.matcher.strip_prefix {
            self.strip_prefix(request);
        }
        self.client.introduce(&mut request.headers, request_id, self.received, added);
        self.tell_of_caller(&mut request.headers, added);
    }

    pub(super) fn add_user_headers(&self, headers: &mut HeaderMap) {
        self.tell_of_caller(headers, &mut Added::in_place());
        self.target.headers.mark_secrets(headers);
    }

    fn tell_of_caller(&self, headers: &mut HeaderMap, added: &mut Added) {
        for (name, value) in self.target.headers.prebuilt(self.caller.as_ref().map(|(caller, _)| &caller.header_values))
        {
            added.set(headers, name, value);
        }
        for (name, value) in &self.read_values {
            added.set(headers, name, value);
        }
        if let Some(version) = &self.target.version {
            added.set(headers, &API_VERSION, version.as_bytes());
        }
    }

    fn strip_prefix(&self, request: &mut Parts) {
        let (prefix, rest) = self.route.matcher.split_prefix(request.uri.path());
        let outer = request.headers.get(&FORWARDED_PREFIX).map_or(&[][..], HeaderValue::as_bytes);
        if let Ok(prefix) = HeaderValue::try_from([outer, prefix.as_bytes()].concat()) {
            request.headers.insert(&FORWARDED_PREFIX, prefix);
        }
        let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        // Parts of a valid target make a valid target.
        request.uri = Uri::try_from(format!("/{}{query}", rest.get(1..).unwrap_or_default())).unwrap_or_default();
    }

    fn watch(&self) -> Option<StreamAuthWatch> {
        let (caller, _) = self.caller.as_ref().filter(|_| self.route.end_streams && self.route.enforce)?;
        Some(StreamAuthWatch::new(caller.clone(), self.snapshot.services.revocations.clone()))
    }
}

/// Leaves a preflight no credentials, no body, and no way to name another method.
fn disarm(request: &mut Parts, issuer_set: &IssuerSet) {
    issuer_set.remove_tokens(request, None);
    remove_query(request, "_method", None);
    let overrides =
        request.headers.keys().filter(|name| METHOD_OVERRIDES.iter().any(|known| same_name(name.as_str(), known)));
    let mut unwanted =
        vec![header::AUTHORIZATION, header::COOKIE, header::CONTENT_LENGTH, header::CONTENT_TYPE, header::TRAILER];
    unwanted.extend(overrides.cloned());
    for name in unwanted {
        request.headers.remove(name);
    }
}
