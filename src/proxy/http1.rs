//! Exchanges over an HTTP/1 connection to the app.

use http::request::Parts;
use http::{Response, header};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;

use super::failure::AttemptError;
use super::hop;
use super::upload::Upload;
use crate::http1::{Client, Received};
use crate::net::body::IncomingBody;
use crate::net::describe;

pub struct Http1Connection {
    pub client: Client<Upload>,
    /// The last reply could have no body. Some apps send one all the same, and it may still be on its way.
    pub may_get_stray_body: bool,
}

impl Http1Connection {
    pub fn on_reply(&mut self, request: &Parts, reply: Response<Incoming>) -> Response<IncomingBody> {
        let announces_body = || {
            reply.headers().get(header::CONTENT_LENGTH).is_some_and(|length| length != "0")
                || reply.headers().contains_key(header::TRANSFER_ENCODING)
        };
        self.may_get_stray_body = hop::has_no_body(&request.method, reply.status()) && announces_body();
        reply.map(IncomingBody::Http1)
    }

    pub fn on_error(&self, mut error: TrySendError<http::Request<Upload>>) -> AttemptError {
        if let Some(request) = error.take_message() {
            return AttemptError::Unsent(request.into_body());
        }
        let cause = match error.into_error() {
            error if error.is_parse_too_large() => {
                "the reply's head is past limits.head_fields, or past 256 KiB".to_owned()
            }
            error => describe(&error),
        };
        match self.client.received() {
            Received::Nothing => AttemptError::Disconnected(cause),
            // Bytes that are left over from the last reply are not the start of this one.
            Received::Other if self.may_get_stray_body => AttemptError::Disconnected(cause),
            Received::Reply | Received::Other => AttemptError::BadReply(cause),
        }
    }
}
