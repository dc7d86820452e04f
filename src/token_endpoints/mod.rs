//! The token endpoints, for issuers that let the gateway answer them.

mod actions;
mod cookies;
mod extras;
mod failure;
mod form;
mod mint;
mod reply;
mod settings;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response};

pub use mint::{Grant, Minter, Role};

use self::actions::{Action, Success};
use self::cookies::{Change, Cookies};
use self::failure::EndpointError;
use self::form::Form;
use self::settings::Fields;
use crate::auth::{Authenticator, Issuer, IssuerSet, IssuerSets, Principal};
use crate::clock::Now;
use crate::config::endpoints::Extras;
use crate::config::{self, Located, Problems};
use crate::identity::UserLabel;
use crate::preset::EndpointKind;

/// One issuer's endpoints.
pub struct Endpoints {
    issuer: Arc<Issuer>,
    /// Only for its `WWW-Authenticate`.
    issuer_set: Arc<IssuerSet>,
    paths: Vec<(EndpointKind, Located<String>)>,
    minter: Minter,
    fields: Fields,
    response: Extras,
    cookies: Cookies,
}

pub struct Request<'a> {
    pub head: &'a Parts,
    pub body: Bytes,
    pub client: IpAddr,
    /// Who was authenticated, where [`Endpoints::needs_caller`].
    pub caller: Option<&'a Principal>,
    /// False for another site's page, which could otherwise log a visitor in to an account of its choice.
    pub may_set_cookies: bool,
}

impl Endpoints {
    /// None for an issuer with no `endpoints`.
    pub fn compile(issuer: &Arc<Issuer>, config: &config::Issuer, problems: &mut Problems) -> Option<Arc<Self>> {
        let written = config.endpoints.as_ref()?;
        let minter = Minter::new(issuer, problems);
        let fields = Fields::new(issuer.preset, config, written, problems);
        settings::check(issuer, config, written, &minter, problems);
        Some(Arc::new(Self {
            issuer: issuer.clone(),
            issuer_set: IssuerSets::default().get(vec![issuer.clone()]),
            paths: settings::paths(written).map(|(kind, path)| (kind, path.clone())).collect(),
            cookies: Cookies::compile(written, minter.lifetime, problems),
            minter,
            fields,
            response: written.response.clone(),
        }))
    }

    pub fn paths(&self) -> impl Iterator<Item = (EndpointKind, &Located<String>)> {
        self.paths.iter().map(|(kind, path)| (*kind, path))
    }

    /// Whether requests must be authenticated by this issuer before they are answered.
    pub fn needs_caller(&self, kind: EndpointKind) -> bool {
        kind == EndpointKind::Impersonate
            || (kind == EndpointKind::Logout && self.issuer.preset.issuing.logout_needs_caller)
    }

    /// For the log, the response's extensions have the `Refusal` and the `UserLabel`, if there are any.
    pub async fn answer(
        &self,
        kind: EndpointKind,
        request: Request<'_>,
        authenticator: &Authenticator,
    ) -> Response<Bytes> {
        if request.head.method == Method::OPTIONS {
            return reply::options(kind);
        }
        let mut user = None;
        let mut response = match self.perform(kind, &request, authenticator, &mut user).await {
            Ok(mut success) => {
                if !request.may_set_cookies {
                    success.cookies = Change::None;
                }
                reply::success(self, kind, &success, &request.head.headers)
            }
            Err(failure) => reply::failure(self, kind, failure),
        };
        if let Some(user) = user {
            response.extensions_mut().insert(user);
        }
        response
    }

    async fn perform(
        &self,
        kind: EndpointKind,
        request: &Request<'_>,
        authenticator: &Authenticator,
        user: &mut Option<UserLabel>,
    ) -> Result<Success, EndpointError> {
        let Request { head, client, caller, .. } = *request;
        if !reply::is_acceptable(&head.headers) {
            return Err(EndpointError::NotAcceptable);
        }
        if head.method != Method::POST {
            return Err(EndpointError::Method(head.method.clone()));
        }
        let form = Form::read(&head.headers, request.body.clone()).await?;
        let action =
            Action { endpoints: self, authenticator, form, client, caller, now: Now::read(), user: OnceLock::new() };
        let outcome = match kind {
            EndpointKind::Obtain => action.obtain().await,
            EndpointKind::Refresh => action.refresh().await,
            EndpointKind::Verify => action.verify().await,
            EndpointKind::Logout => action.logout().await,
            EndpointKind::Impersonate => action.impersonate().await,
        };
        *user = action.user.into_inner();
        outcome
    }
}
