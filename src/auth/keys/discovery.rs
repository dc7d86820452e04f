//! OpenID Connect Discovery 1.0 and RFC 8414: who a provider says it is, and where its keys are.

use std::sync::Arc;

use http::Uri;
use serde_json::Value;

use super::jwks::{parse_json, quoted};
use super::tenant::{ANY_TENANT, fits};
use crate::net::url::{parse_url, shown};

const WELL_KNOWN: [&str; 2] = ["/.well-known/openid-configuration", "/.well-known/oauth-authorization-server"];

#[derive(PartialEq)]
pub struct Discovery {
    pub document: Uri,
    /// The configured values of `issuer`. Without any, the document's URL says who the provider must be.
    issuers: Vec<String>,
}

/// What a discovery document says.
#[derive(Clone)]
pub struct Provider {
    pub issuer: String,
    pub keys: Uri,
    /// All of it, for the members that a login needs.
    pub document: Arc<Value>,
}

impl Discovery {
    /// `url` is the issuer's, or the document's own.
    pub fn new(url: Uri, issuers: Vec<String>) -> Result<Self, String> {
        if WELL_KNOWN.iter().any(|name| url.path().contains(name)) || url.path().ends_with(".json") {
            return Ok(Self { document: url, issuers });
        }
        let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
        let document = parse_url(&format!("{}{}{query}", shown(&url).trim_end_matches('/'), WELL_KNOWN[0]))?;
        Ok(Self { document, issuers })
    }

    pub fn read(&self, document: &[u8]) -> Result<Provider, String> {
        let provider = Provider::parse(document)?;
        self.check(&provider.issuer)?;
        Ok(provider)
    }

    fn check(&self, discovered: &str) -> Result<(), String> {
        let name = quoted(discovered);
        if self.issuers.iter().any(|issuer| fits(discovered, issuer)) {
            return Ok(());
        }
        if !self.issuers.is_empty() {
            return Err(format!("it names the issuer {name}, but `issuer` is {}", self.issuers.join(", ")));
        }
        if discovered.contains(ANY_TENANT) {
            return Err(format!("it serves every tenant; under `issuer`, list {name} for each that you accept"));
        }
        let asked = WELL_KNOWN.iter().fold(shown(&self.document), |url, name| url.replacen(name, "", 1));
        if asked.trim_end_matches('/') == discovered.trim_end_matches('/') {
            return Ok(());
        }
        Err(format!("it names the issuer {name}, not {asked}; if that is right, set `issuer` to it"))
    }
}

impl Provider {
    pub fn parse(document: &[u8]) -> Result<Self, String> {
        let document = parse_json(document)?;
        let member = |name| {
            let text = document[name].as_str().filter(|text| !text.is_empty());
            text.ok_or_else(|| format!("it is not a discovery document: it has no `{name}`"))
        };
        let keys = parse_url(member("jwks_uri")?).map_err(|cause| format!("its `jwks_uri`: {cause}"))?;
        Ok(Self { issuer: member("issuer")?.to_owned(), keys, document: Arc::new(document) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn discovery(url: &str, issuers: &[&str]) -> Discovery {
        Discovery::new(parse_url(url).unwrap(), issuers.iter().map(|&issuer| issuer.to_owned()).collect()).unwrap()
    }

    #[test]
    fn the_issuer_url_and_the_documents_lead_to_the_same_provider() {
        for url in
            ["https://id.example/a", "https://id.example/a/", "https://id.example/a/.well-known/openid-configuration"]
        {
            let discovery = discovery(url, &[]);
            assert_eq!(discovery.document, "https://id.example/a/.well-known/openid-configuration");
            assert_eq!(discovery.check("https://id.example/a"), Ok(()));
            assert_eq!(discovery.check("https://id.example/a/"), Ok(()));
            assert!(discovery.check("https://id.example/b").is_err());
        }
        let inserted = discovery("https://id.example/.well-known/oauth-authorization-server/a", &[]);
        assert_eq!(inserted.check("https://id.example/a"), Ok(()));
    }

    #[test]
    fn a_configured_issuer_must_match_to_the_letter() {
        let discovery = discovery("https://internal.example", &["https://id.example"]);
        assert_eq!(discovery.check("https://id.example"), Ok(()));
        assert!(discovery.check("https://id.example/").is_err());
        assert!(discovery.check("https://internal.example").is_err());
    }
}
