//! The right to forward one request, and what the app is told with it.

use std::time::Duration;

use futures_util::future::OptionFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, Uri, header};

use super::body::Content;
use super::decision::{Context, Findings};
use super::policy::{Policy, Reading};
use super::record::Record;
use super::route::{Endpoint, Target};
use super::snapshot::Snapshot;
use super::stream_watch::{OpenStream, StreamAuthWatch, user_key};
use super::targets::Targets;
use super::versions::API_VERSION;
use super::{cors, forward_auth};
use crate::auth::{Accepted, remove_query, session};
use crate::config::{FieldName, Mode};
use crate::net::names::same_name;
use crate::proxy::{
    self, AddedFields, ClientRequest, ForwardOptions, Forwarded, METHOD_OVERRIDES, PublicBase, RequestFlags, RequestId,
};
use crate::refusal::Refusal;
use crate::token_endpoints;

static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// Most gRPC calls are over sooner, and never need a task to watch them.
const GRPC_WATCH_DELAY: Duration = Duration::from_millis(100);

/// `'d` is the decision's life, and `'s` the snapshot's.
pub struct Permit<'d, 's> {
    pub(super) context: &'d Context<'s>,
    pub(super) policy: &'d Policy<'s>,
    pub(super) findings: &'d Findings<'s>,
    pub(super) targets: Targets<'d, 's>,
}

/// Header values that were read from the request before it was changed.
type CopiedValues<'s> = Vec<(&'s FieldName, Vec<u8>)>;

impl<'s> Permit<'_, 's> {
    pub fn target(&self) -> &'s Target {
        self.targets.serving
    }

    /// Whether the gateway answers this preflight itself.
    pub fn answers_preflight(&self) -> bool {
        self.findings.is_preflight && self.policy.cors.answers_preflights()
    }

    pub(super) async fn forward(
        &self,
        request: &mut ClientRequest,
        record: &mut Record,
    ) -> Result<Response<Content>, Refusal> {
        record.decided(self.findings);
        if self.context.mode == Mode::ForwardAuth {
            return forward_auth::allow(self, &mut request.head).map(|response| response.map(Content::Own));
        }
        if self.answers_preflight() {
            return Ok(self.policy.cors.answer_preflight(&request.head.headers).map(Content::Own));
        }
        let (target, is_preflight) = (self.target(), self.findings.is_preflight);
        if let Some(endpoint) = &target.endpoint {
            return Box::pin(self.answer_endpoint(endpoint, request, record)).await;
        }
        let upstream = target.upstream.as_ref().ok_or(Refusal::NoRoute)?;
        // Any request may be answered with an event stream.
        let mut as_sent = (!is_preflight && (self.policy.watches_streams || self.asks_for_stream(&request.head)))
            .then(|| request.head.clone());
        let subprotocol =
            self.received().is_websocket.then(|| self.policy.issuer_set().fallback_subprotocol(&request.head));
        let replaces_fields = self.targets.all.iter().any(|(_, target)| target.replaces_fields);
        let public_base = self.policy.route.rewrite_redirects.then(|| Box::new(self.public_base(&request.head)));
        let mut added = AddedFields::new(replaces_fields);
        self.rewrite_with(&mut request.head, record.request_id(), &mut added);
        let options = ForwardOptions {
            flags: self.received(),
            client_ip: self.context.client.ip,
            added: added.into_fields(),
            timeout: self.policy.timeout(upstream),
            public_base,
            max_body: self.policy.max_body,
            limits: &self.context.snapshot.limits,
            reserved: &target.reserved,
        };
        request.body.take_if(|_| is_preflight);
        // A gRPC client may stream for as long as it likes before the app answers.
        let mut grpc_watch = self.watch(as_sent.take_if(|_| options.flags.is_grpc), Some(GRPC_WATCH_DELAY));
        let mut reply = tokio::select! {
            biased;
            reply = proxy::forward(upstream, request, &options, &mut record.sent_at) => reply?,
            Some(refusal) = OptionFuture::from(grpc_watch.as_mut()) => return Err(refusal),
        };
        if let Some(marker) = subprotocol.flatten().filter(|_| matches!(reply.body(), Forwarded::WebSocket(_))) {
            reply.headers_mut().entry(header::SEC_WEBSOCKET_PROTOCOL).or_insert(marker);
        }
        if is_preflight {
            return Ok(cors::only_preflight_fields(reply.into_parts().0).map(Content::Own));
        }
        Ok(reply.map(|forwarded| match forwarded {
            Forwarded::Body(body) => Content::Reply(body, grpc_watch),
            Forwarded::EventStream(body) => Content::Reply(body, grpc_watch.or_else(|| self.watch(as_sent, None))),
            Forwarded::WebSocket(tunnel) => Content::WebSocket(tunnel, self.watch(as_sent, None)),
        }))
    }

    async fn answer_endpoint(
        &self,
        endpoint: &Endpoint,
        ClientRequest { head, body, .. }: &mut ClientRequest,
        record: &mut Record,
    ) -> Result<Response<Content>, Refusal> {
        let Snapshot { limits, authenticator, .. } = self.context.snapshot;
        let max_body = self.policy.max_body.map_or(limits.login_body, |max_body| max_body.min(limits.login_body));
        let body = match body.take() {
            Some(body) => proxy::read_whole(*body, max_body, limits).await?,
            None => Default::default(),
        };
        let (caller, client) = (self.accepted().map(|accepted| &*accepted.caller), self.context.client.ip);
        let mut response = match endpoint {
            Endpoint::Token(endpoints, kind) => {
                let is_own_page = |reading: &Reading| self.context.is_own_page(head, reading.route.cors.as_deref());
                let may_set_cookies = self.policy.readings.iter().all(is_own_page);
                let request = token_endpoints::Request { head, body, client, caller, may_set_cookies };
                endpoints.answer(*kind, request, authenticator).await
            }
            Endpoint::Page(page) => self.context.visit(head).ok_or(Refusal::NoRoute)?.answer(*page, body).await,
        };
        if let Some(user) = response.extensions_mut().remove() {
            record.name_user(user);
        }
        if let Some(refusal) = response.extensions().get() {
            record.refused(refusal);
        }
        Ok(response.map(Content::Own))
    }

    /// The caller whose token was accepted. Nobody, if the request passes only because its routes are on trial.
    fn accepted(&self) -> Option<&Accepted<'s>> {
        let is_vouched_for = self.findings.waived.is_none() || self.policy.guards.iter().any(|guard| guard.enforce);
        self.findings.accepted.as_ref().filter(|_| is_vouched_for)
    }

    /// The caller whom the app is told of. Nobody, if a route on trial does not take that issuer.
    fn told(&self) -> Option<&Accepted<'s>> {
        let suits_all = |it: &Accepted| self.policy.guards.iter().all(|guard| guard.accepts(&it.caller.identity));
        self.accepted().filter(|accepted| self.findings.waived.is_none() || suits_all(accepted))
    }

    fn received(&self) -> RequestFlags {
        if self.findings.is_preflight { self.context.received.as_preflight() } else { self.context.received }
    }

    /// Turns the client's request into the one that the app gets.
    pub fn rewrite(&self, request: &mut Parts) {
        self.rewrite_with(request, &RequestId::of(&request.headers), &mut AddedFields::in_place());
        self.mark_secrets(&mut request.headers);
    }

    fn rewrite_with(&self, request: &mut Parts, request_id: &RequestId, added: &mut AddedFields) {
        // What was not checked goes first, so that no header is filled from it.
        self.remove_unchecked_tokens(request);
        self.remove_own_cookies(&mut request.headers);
        if self.findings.is_preflight {
            disarm(request, self.policy);
        }
        let copied = self.copy_values(request);
        if !self.policy.forward_token && self.accepted().is_some() {
            self.remove_tokens(request, None);
        }
        self.remove_reserved(&mut request.headers);
        if let Some(value) = self.provider_authorization() {
            request.headers.insert(header::AUTHORIZATION, value.clone());
        }
        if self.policy.route.matcher.strip_prefix {
            self.strip_prefix(request);
        }
        self.context.client.introduce(&mut request.headers, request_id, self.received(), added);
        self.add_configured_headers(&mut request.headers, &copied, added);
    }

    /// Tells whether there was any.
    pub(super) fn remove_own_cookies(&self, headers: &mut HeaderMap) -> bool {
        self.context.snapshot.browser_login.is_some() && session::remove_own_cookies(headers)
    }

    /// The provider's access token, where the session's issuer forwards it.
    pub(super) fn provider_authorization(&self) -> Option<&HeaderValue> {
        self.told()?.caller.browser.as_ref()?.authorization.as_ref().filter(|_| self.policy.forward_token)
    }

    /// Removes a bad token, or all but the accepted one. Tells whether there was any.
    pub(super) fn remove_unchecked_tokens(&self, request: &mut Parts) -> bool {
        match self.accepted() {
            Some(accepted) => self.remove_tokens(request, Some(&accepted.caller.token)),
            None if self.findings.bad_token.is_some() => self.remove_tokens(request, None),
            // A trial run changes nothing that the app reads.
            None => {
                let enforced = self.policy.guards.iter().filter(|guard| guard.enforce);
                enforced.filter(|guard| guard.issuer_set.remove_other_spellings(&mut request.headers)).count() > 0
            }
        }
    }

    fn remove_tokens(&self, request: &mut Parts, kept: Option<&[u8]>) -> bool {
        let guards = &self.policy.guards;
        guards.iter().filter(|guard| guard.issuer_set.remove_tokens(request, kept)).count() > 0
    }

    pub(super) fn remove_reserved(&self, headers: &mut HeaderMap) {
        for (_, target) in &self.targets.all {
            target.reserved.remove_from(headers, self.context.client.is_proxied);
        }
    }

    /// The configured headers on their own, for a proxy to set.
    pub(super) fn user_headers(&self, request: &Parts) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.add_configured_headers(&mut headers, &self.copy_values(request), &mut AddedFields::in_place());
        self.mark_secrets(&mut headers);
        headers
    }

    fn copy_values(&self, request: &Parts) -> CopiedValues<'s> {
        let mut values = Vec::new();
        for (index, (reading, target)) in self.targets.all.iter().enumerate() {
            let facts = self.context.facts(reading, request, self.told());
            values.extend(target.headers.read_request(&facts).filter(|(name, _)| self.targets.sets(index, name)));
        }
        values
    }

    fn add_configured_headers(&self, headers: &mut HeaderMap, copied: &CopiedValues, added: &mut AddedFields) {
        let caller = self.told().map(|accepted| &accepted.caller.header_values);
        for (index, (_, target)) in self.targets.all.iter().enumerate() {
            for (name, value) in target.headers.prebuilt(caller).filter(|(name, _)| self.targets.sets(index, name)) {
                added.set(headers, name, value);
            }
        }
        for (name, value) in copied {
            added.set(headers, name, value);
        }
        if let Some(version) = self.targets.all.iter().find_map(|(_, target)| target.version.as_ref()) {
            added.set(headers, &API_VERSION, version.as_bytes());
        }
    }

    fn mark_secrets(&self, headers: &mut HeaderMap) {
        self.targets.all.iter().for_each(|(_, target)| target.headers.mark_secrets(headers));
    }

    /// `request` is still as the client sent it.
    fn public_base(&self, request: &Parts) -> PublicBase {
        let matcher = &self.policy.route.matcher;
        let prefix = if matcher.strip_prefix { matcher.split_prefix(request.uri.path()).0 } else { "" };
        PublicBase::new(self.context.client.origin(&request.headers), prefix)
    }

    fn strip_prefix(&self, request: &mut Parts) {
        let (prefix, rest) = self.policy.route.matcher.split_prefix(request.uri.path());
        let outer = request.headers.get(&FORWARDED_PREFIX).map_or(&[][..], HeaderValue::as_bytes);
        if let Ok(prefix) = HeaderValue::try_from([outer, prefix.as_bytes()].concat()) {
            request.headers.insert(&FORWARDED_PREFIX, prefix);
        }
        let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        // Parts of a valid target make a valid target.
        request.uri = Uri::try_from(format!("/{}{query}", rest.get(1..).unwrap_or_default())).unwrap_or_default();
    }

    /// Such a request is kept even without `end_streams`, which a reload may turn on.
    fn asks_for_stream(&self, request: &Parts) -> bool {
        let RequestFlags { is_websocket, is_grpc, .. } = self.context.received;
        is_websocket
            || is_grpc
            || request.headers.get(header::ACCEPT).is_some_and(|accepted| accepted == "text/event-stream")
    }

    fn watch(&self, request: Option<Parts>, delay: Option<Duration>) -> Option<StreamAuthWatch> {
        let Context { snapshot, client, received, .. } = self.context;
        let caller = self.accepted().map(|accepted| &accepted.caller);
        let stream = OpenStream {
            request: request?,
            peer: client.peer.clone(),
            received: *received,
            told: caller.map(user_key),
            caller: caller.filter(|_| self.policy.end_streams).cloned(),
            judged_by: snapshot.serial,
            services: snapshot.services.clone(),
        };
        Some(StreamAuthWatch::new(stream, delay))
    }
}

/// Leaves a preflight no credentials, no body, and no way to name another method.
fn disarm(request: &mut Parts, policy: &Policy) {
    for reading in &policy.readings {
        reading.route.issuer_set.remove_tokens(request, None);
    }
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
