//! `backchannel-logout`: a provider says that a session or a user has logged out (Back-Channel Logout 1.0).

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::json;

use super::reply;
use super::visit::{Fields, Visit};
use crate::refusal::Refusal;

impl Visit<'_> {
    pub(super) async fn take_logout_token(&self, body: &[u8]) -> Response<Bytes> {
        match self.log_out_everywhere(&Fields(body).get("logout_token").unwrap_or_default()).await {
            Ok(()) => reply::json(StatusCode::OK, &json!({})),
            Err(refusal) => {
                let error =
                    if refusal.status().is_server_error() { "temporarily_unavailable" } else { "invalid_request" };
                let body = json!({"error": error, "error_description": refusal.detail(), "code": refusal.code()});
                reply::refused(reply::json(refusal.status(), &body), refusal.into())
            }
        }
    }

    /// Several issuers may be the same client of one provider.
    async fn log_out_everywhere(&self, token: &str) -> Result<(), Refusal> {
        let mut outcome = Err(Refusal::LoginFailed("No issuer here signs people in at a provider.".to_owned()));
        for provider in self.site.issuers().filter_map(|login| self.authenticator.provider_login(login.issuer)) {
            let own = provider.log_out(token, self.site.sessions.lifetime.as_secs_f64()).await;
            // A success stands, and so does trouble, which the provider may try again.
            if outcome.as_ref().is_err_and(|refusal| own.is_ok() || !refusal.status().is_server_error()) {
                outcome = own;
            }
        }
        outcome
    }
}
