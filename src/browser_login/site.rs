//! The settings of browser login, compiled.

use std::sync::Arc;

use http::Uri;

use crate::auth::session::{IssuerSessions, Sessions};
use crate::auth::{Issuer, IssuerSet, IssuerSets};
use crate::config::{Config, Problems};
use crate::net::url::{is_https, parse_url};
use crate::proxy::PublicOrigin;

pub struct BrowserLogin {
    /// All the issuers that have `login`.
    pub issuer_set: Arc<IssuerSet>,
    pub(super) sessions: Arc<Sessions>,
    /// A set for each of them alone, in the same order.
    alone: Vec<Arc<IssuerSet>>,
    public_urls: Vec<Origin>,
}

/// An issuer that has `login`.
#[derive(Clone, Copy)]
pub struct LoginIssuer<'a> {
    pub issuer: &'a Arc<Issuer>,
    pub sessions: &'a IssuerSessions,
    pub alone: &'a IssuerSet,
}

/// Where a browser reaches the gateway.
#[derive(Clone)]
pub struct Origin {
    /// As a browser writes `Origin`.
    pub url: String,
    pub host: String,
    pub is_https: bool,
}

impl BrowserLogin {
    /// None when no issuer has `login`.
    pub fn compile(
        config: &Config,
        issuers: &[Arc<Issuer>],
        sets: &mut IssuerSets,
        problems: &mut Problems,
    ) -> Option<Arc<Self>> {
        let public_urls =
            config.public_url.iter().filter_map(|url| problems.take(url.place, Origin::parse(url))).collect();
        let issuers: Vec<_> = issuers.iter().filter(|issuer| issuer.sessions.is_some()).cloned().collect();
        let Some(sessions) = issuers.first().and_then(|issuer| issuer.sessions.as_ref()) else {
            config
                .public_url
                .iter()
                .take(1)
                .for_each(|url| problems.warn(url.place, "no issuer has `login`, so this has no effect"));
            return None;
        };
        Some(Arc::new(Self {
            sessions: sessions.shared.clone(),
            alone: issuers.iter().map(|issuer| sets.get(vec![issuer.clone()])).collect(),
            issuer_set: sets.get(issuers),
            public_urls,
        }))
    }

    pub(super) fn issuers(&self) -> impl Iterator<Item = LoginIssuer<'_>> {
        let pairs = self.issuer_set.issuers.iter().zip(&self.alone);
        pairs.filter_map(|(issuer, alone)| Some(LoginIssuer { issuer, sessions: issuer.sessions.as_ref()?, alone }))
    }

    /// The `public_url` that is nearest to the request's own origin, or else that origin.
    pub fn origin(&self, asked: Option<PublicOrigin>) -> Option<Origin> {
        let asked =
            asked.map(|origin| Origin { url: origin.to_string(), is_https: origin.is_https, host: origin.host });
        let nearness = |known: &&Origin| {
            let is = |same: fn(&Origin, &Origin) -> bool| asked.as_ref().is_some_and(|asked| same(asked, known));
            (is(|a, b| a.url == b.url), is(|a, b| a.authority() == b.authority()), is(|a, b| a.host == b.host))
        };
        self.public_urls.iter().rev().max_by_key(nearness).cloned().or(asked)
    }
}

impl Origin {
    fn parse(text: &str) -> Result<Self, String> {
        let url: Uri = parse_url(text)?;
        if url.path() != "/" || url.query().is_some() {
            return Err("give only the scheme, the host and the port; the gateway's pages are at the root".to_owned());
        }
        let (is_https, host) = (is_https(&url), url.host().unwrap_or_default().to_ascii_lowercase());
        let port = url.port_u16().filter(|port| *port != if is_https { 443 } else { 80 });
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        Ok(Self { url: format!("{}://{host}{port}", if is_https { "https" } else { "http" }), host, is_https })
    }

    fn authority(&self) -> Option<&str> {
        self.url.split_once("://").map(|(_, authority)| authority)
    }
}
