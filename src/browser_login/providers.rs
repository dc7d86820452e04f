//! The addresses that send a browser to an OpenID provider.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use http::{StatusCode, Uri};

use super::attempt::Retry;
use super::paths::{Page, Target};
use super::reply;
use super::visit::{Outcome, Visit};
use crate::auth::ProviderLogin;
use crate::refusal::Refusal;

impl Visit<'_> {
    pub(super) fn redirect_uri(&self) -> Result<String, Refusal> {
        Ok(format!("{}{}", self.origin()?.url, Page::Callback.path()))
    }

    /// The authorization request (OpenID Connect Core 1.0, section 3.1.2.1).
    pub(super) async fn send_to_provider(&self, login: ProviderLogin<'_>, next: &Target, retry: Retry) -> Outcome {
        let endpoint = login.client.required_endpoint(&login.provider().await?, "authorization_endpoint");
        let (endpoint, redirect_uri) = (endpoint.map_err(Refusal::ProviderFailed)?, self.redirect_uri()?);
        let (attempt, state, cookies) = self.begin_attempt(&login.issuer.name, next, retry);
        let challenge = BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, attempt.verifier.as_bytes()));
        let mut parameters = vec![
            ("response_type", "code"),
            ("client_id", &login.client.settings.client_id),
            ("redirect_uri", &redirect_uri),
            ("scope", &login.client.scopes),
            ("state", &state),
            ("nonce", &attempt.nonce),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ];
        parameters.extend(login.client.settings.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        if retry == Retry::Fresh {
            parameters.retain(|(name, _)| !["prompt", "max_age"].contains(name));
            parameters.extend([("prompt", "login"), ("max_age", "0")]);
        }
        Ok(reply::redirect(StatusCode::FOUND, &with_query(&endpoint, &parameters), cookies))
    }

    /// RP-Initiated Logout 1.0, section 2. None if the provider has no logout, or cannot be reached.
    pub(super) async fn logout_url(&self, login: ProviderLogin<'_>, id_token: Option<&str>) -> Option<String> {
        let endpoint = login.client.endpoint(&login.provider().await.ok()?, "end_session_endpoint")?.ok()?;
        let back = format!("{}{}", self.origin.as_ref()?.url, after_logout(login));
        let mut parameters =
            vec![("client_id", &*login.client.settings.client_id), ("post_logout_redirect_uri", &back)];
        parameters.extend(id_token.map(|token| ("id_token_hint", token)));
        Some(with_query(&endpoint, &parameters))
    }
}

pub fn after_logout(login: ProviderLogin<'_>) -> &str {
    login.client.settings.after_logout.as_deref().map_or("/", String::as_str)
}

/// An endpoint may have a query of its own.
fn with_query(endpoint: &Uri, parameters: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    format!("{endpoint}{}{query}", if endpoint.query().is_some() { '&' } else { '?' })
}
