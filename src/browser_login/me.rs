//! `me`: the caller and the session's end, as JSON.

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::json;

use super::visit::Visit;
use super::{pages, reply};
use crate::clock::Now;
use crate::refusal::Refusal;

impl Visit<'_> {
    pub(super) async fn describe_caller(&self) -> Response<Bytes> {
        let accepted = self.authenticator.accept(&self.site.issuer_set, self.head, self.client, Now::read()).await;
        let caller = match accepted.and_then(|accepted| accepted.ok_or(Refusal::NotAuthenticated.into())) {
            Ok(accepted) => accepted.caller,
            Err(rejection) => return reply::error(rejection),
        };
        let identity = &caller.identity;
        let ends = jiff::Timestamp::from_second(caller.validity.until as i64).ok();
        let body = json!({
            "issuer": identity.issuer,
            "user": identity.user,
            "name": pages::name_of(&caller),
            "scopes": identity.scopes,
            "claims": identity.claims,
            "expires_at": ends.map(|time| time.to_string()),
        });
        let mut response = reply::of_user(reply::json(StatusCode::OK, &body), identity.label());
        caller.renew_cookie(response.headers_mut());
        response
    }
}
