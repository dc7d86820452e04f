//! The gateway's own responses, and what it adds to the app's.

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};

use super::body::{Content, ResponseBody};
use super::cors::CorsPolicy;
use super::decision::Context;
use super::grpc;
use super::record::Record;
use crate::auth::{Asker, IssuerSet};
use crate::config::Mode;
use crate::preset::Preset;
use crate::proxy::{self, Client};
use crate::refusal::Refusal;

/// What shapes the response to a request, whether it passes or not.
#[derive(Default)]
pub struct ResponseContext<'s> {
    /// Whose clients a refusal is worded for.
    issuer_set: Option<&'s IssuerSet>,
    cors: CorsPolicy<'s>,
    /// The request's `Origin`, where `cors` needs it.
    origin: Option<HeaderValue>,
    is_grpc: bool,
    /// Only set for a refusal.
    pub(super) asker: Asker,
    /// Has a browser ask again, as if from this site.
    pub(super) refresh: Option<HeaderValue>,
    /// What a person gets in place of the refusal.
    pub(super) page: Option<Box<Response<Bytes>>>,
}

impl<'s> ResponseContext<'s> {
    pub(super) fn unrouted(context: &Context<'s>, request: &Parts) -> Self {
        let mut response = Self { is_grpc: context.received.is_grpc, ..Self::default() };
        response.set_cors(&context.snapshot.default_cors.as_deref().into(), request);
        response
    }

    pub(super) fn set_route(&mut self, issuer_set: &'s IssuerSet, cors: &CorsPolicy<'s>, request: &Parts) {
        self.issuer_set = Some(issuer_set);
        self.set_cors(cors, request);
    }

    fn set_cors(&mut self, cors: &CorsPolicy<'s>, request: &Parts) {
        self.cors = cors.clone();
        if cors.is_on() && self.origin.is_none() {
            self.origin = request.headers.get(header::ORIGIN).cloned();
        }
    }

    pub(super) fn finish(
        self,
        outcome: Result<Response<Content>, Refusal>,
        mode: Mode,
        mut record: Record,
    ) -> Response<ResponseBody> {
        let mut response = outcome.unwrap_or_else(|refusal| {
            record.refused(&refusal);
            let mut response =
                if self.is_grpc && mode == Mode::Proxy { grpc::refusal(&refusal) } else { self.refusal(&refusal) };
            let id = HeaderValue::from_bytes(record.request_id().as_bytes());
            response.headers_mut().extend(id.map(|id| (HeaderName::from_static("x-request-id"), id)));
            if mode == Mode::ForwardAuth {
                // nginx's `auth_request` can pass on a refusal's header fields, but not its body.
                let body = HeaderValue::from_maybe_shared(response.body().clone());
                response.headers_mut().extend(body.map(|body| (HeaderName::from_static("x-refusal"), body)));
            }
            response.map(Content::Own)
        });
        self.cors.mark(self.origin, response.headers_mut());
        record.answered(response.status());
        // Only in a gRPC reply does a client look for a failure in the trailers.
        let is_grpc = self.is_grpc && response.headers().get(header::CONTENT_TYPE).is_some_and(proxy::is_grpc);
        response.map(|content| ResponseBody { content, record, is_grpc })
    }

    pub fn refusal(&self, refusal: &Refusal) -> Response<Bytes> {
        if let Some(page) = &self.page {
            return Response::clone(page);
        }
        let (reply, challenges) = self.issuer_set.map_or_else(
            || (Preset::of(None).reply(refusal), Vec::new()),
            |issuer_set| issuer_set.word(refusal, self.asker),
        );
        let mut response = Response::new(reply.body);
        *response.status_mut() = reply.status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        for challenge in challenges {
            headers.append(header::WWW_AUTHENTICATE, challenge);
        }
        headers.extend(refusal.field().into_iter().chain(self.refresh.clone().map(|value| (header::REFRESH, value))));
        response
    }
}

pub(super) fn redirect_to_https(request: &Parts, client: &Client, tls_port: u16) -> Result<Response<Content>, Refusal> {
    let origin = client.origin(&request.headers).ok_or(Refusal::BadRequest("the host is malformed"))?;
    // A client that came by the standard port leaves by it too, whatever ports are mapped in between.
    let port = if origin.host_has_port() && tls_port != 443 { format!(":{tls_port}") } else { String::new() };
    let location = format!("https://{}{port}{}", origin.host, request.uri);
    let response = Response::builder().status(StatusCode::PERMANENT_REDIRECT).header(header::LOCATION, location);
    response.body(Content::Own(Bytes::new())).map_err(|_| Refusal::BadRequest("the target is malformed"))
}
