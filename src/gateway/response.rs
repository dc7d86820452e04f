//! The gateway's own responses, and what it adds to the app's.

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};

use super::body::{Answer, Content};
use super::cors::Cors;
use super::grpc;
use super::record::Record;
use crate::auth::IssuerSet;
use crate::config::Mode;
use crate::preset::Preset;
use crate::refusal::Refusal;
use crate::route::host_name;

/// How a request is to be answered, whatever the answer.
#[derive(Default)]
pub struct Manner<'s> {
    pub(super) issuer_set: Option<&'s IssuerSet>,
    /// With the request's `Origin`.
    pub(super) cors: Option<(&'s Cors, Option<HeaderValue>)>,
    pub(super) is_grpc: bool,
}

impl Manner<'_> {
    pub(super) fn finish(
        self,
        outcome: Result<Response<Content>, Refusal>,
        mode: Mode,
        mut record: Record,
    ) -> Response<Answer> {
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
        if let Some((cors, origin)) = self.cors {
            cors.mark(origin, response.headers_mut());
        }
        record.answered(response.status());
        response.map(|content| Answer { content, record, is_grpc: self.is_grpc })
    }

    pub fn refusal(&self, refusal: &Refusal) -> Response<Bytes> {
        let (reply, challenge) = self
            .issuer_set
            .map_or_else(|| (Preset::of(None).reply(refusal), None), |issuer_set| issuer_set.word(refusal));
        let mut response = Response::new(reply.body);
        *response.status_mut() = reply.status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.extend(challenge.map(|challenge| (header::WWW_AUTHENTICATE, challenge)));
        match refusal {
            Refusal::Throttled { wait, .. } => headers.insert(header::RETRY_AFTER, (*wait).into()),
            Refusal::MethodNotAllowed { allow } => headers.insert(header::ALLOW, allow.clone()),
            _ => None,
        };
        response
    }
}

pub(super) fn redirect_to_https(request: &Parts, tls_port: u16) -> Result<Response<Content>, Refusal> {
    let field = request.headers.get(header::HOST).map_or(&[][..], HeaderValue::as_bytes);
    let host = host_name(field).filter(|host| !host.is_empty()).ok_or(Refusal::BadRequest("the host is malformed"))?;
    // A client that came by the standard port leaves by it too, whatever ports are mapped in between.
    let has_port = field.len() > host.len() + 1 && !field.ends_with(b":80");
    let port = if has_port && tls_port != 443 { format!(":{tls_port}") } else { String::new() };
    let location = format!("https://{host}{port}{}", request.uri);
    let response = Response::builder().status(StatusCode::PERMANENT_REDIRECT).header(header::LOCATION, location);
    response.body(Content::Own(Bytes::new())).map_err(|_| Refusal::BadRequest("the target is malformed"))
}
