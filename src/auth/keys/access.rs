//! Reaches a key set, at a provider or in a file.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AGE, CACHE_CONTROL};
use http::{HeaderMap, Response, Uri};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;

use super::discovery::{Discovery, Provider};
use super::jwks::{self, Entry, Exposure};
use crate::config::{Pem, Size, text};
use crate::net::fetch::Client;
use crate::net::tls;
use crate::net::url::{is_https, is_loopback, parse_url, shown};

const TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_REFRESH: Duration = Duration::from_secs(5 * 60);
/// For a provider that forbids caching, as many do by habit.
const UNCACHED_REFRESH: Duration = Duration::from_secs(60);
const MIN_REFRESH: Duration = Duration::from_secs(5);
/// The longest that a withdrawn key stays in use while its provider answers.
const MAX_REFRESH: Duration = Duration::from_secs(15 * 60);

/// How a provider may be reached.
pub struct JwksClient {
    client: Client,
    ca: Option<Vec<CertificateDer<'static>>>,
    allow_http: bool,
    max_size: Size,
    /// The last good answer of discovery.
    provider: Mutex<Option<Provider>>,
}

impl JwksClient {
    pub fn new(ca: Option<&Pem>, allow_http: bool, max_size: Size) -> Result<Self, String> {
        let client = Client::new(ca, TIMEOUT, max_size)?;
        let ca = ca.map(tls::read_certificates).transpose()?;
        Ok(Self { client, ca, allow_http, max_size, provider: Mutex::new(None) })
    }

    /// Lists the set in a file, at a URL, or behind a discovery document's URL or an issuer's.
    pub async fn list(&self, place: &str) -> Result<Vec<Entry>, String> {
        if !is_url(place) {
            return read_file(Path::new(place), self.max_size);
        }
        let url = parse_url(place)?;
        let cause = match self.key_set(&url, &url).await {
            Ok((entries, _)) => return Ok(entries),
            Err(cause) => cause,
        };
        let document = self.get(&Discovery::new(url.clone(), Vec::new())?.document, &url).await;
        let provider = document.and_then(|reply| Provider::parse(reply.body())).map_err(|_| cause)?;
        Ok(self.key_set(&provider.keys, &url).await?.0)
    }

    /// Whether `url` may be asked on the way from the `configured` one. Only a provider on this machine
    /// may point at plain HTTP on this machine.
    pub(super) fn permit(&self, url: &Uri, configured: &Uri) -> Result<(), String> {
        if is_https(url) || self.allow_http || (is_loopback(url) && is_loopback(configured)) {
            return Ok(());
        }
        let url = shown(url);
        Err(format!("anyone on the network could replace keys from {url}; use https, or set `insecure_allow_http`"))
    }

    pub(super) fn last_discovered(&self) -> Option<Provider> {
        self.provider.lock().clone()
    }

    pub(super) async fn discover(&self, discovery: &Discovery, again: bool) -> Result<Provider, String> {
        let known = self.last_discovered();
        if let Some(known) = known.clone().filter(|_| !again) {
            return Ok(known);
        }
        let url = &discovery.document;
        let provider = match self.get(url, url).await {
            Ok(reply) => discovery.read(reply.body()).map_err(|cause| format!("cannot use {}: {cause}", shown(url)))?,
            // The keys are often served from elsewhere, and may still be there.
            Err(cause) => known.ok_or(cause)?,
        };
        Ok(self.provider.lock().insert(provider).clone())
    }

    pub(super) async fn key_set(&self, url: &Uri, configured: &Uri) -> Result<(Vec<Entry>, Duration), String> {
        let reply = self.get(url, configured).await?;
        let entries = jwks::parse(reply.body(), Exposure::Public);
        Ok((entries.map_err(|cause| format!("cannot use {}: {cause}", shown(url)))?, fresh_for(reply.headers())))
    }

    async fn get(&self, url: &Uri, configured: &Uri) -> Result<Response<Bytes>, String> {
        self.client.get(url, |next| self.permit(next, configured)).await
    }
}

impl PartialEq for JwksClient {
    fn eq(&self, other: &Self) -> bool {
        (&self.ca, self.allow_http, self.max_size) == (&other.ca, other.allow_http, other.max_size)
    }
}

pub(super) fn is_url(place: &str) -> bool {
    place.contains("://")
}

pub(super) fn read_file(path: &Path, max_size: Size) -> Result<Vec<Entry>, String> {
    let entries = match text::read_bytes(path)? {
        file if file.len() > max_size.bytes() => Err(format!("it is larger than {max_size}")),
        file => jwks::parse(&file, Exposure::Private),
    };
    entries.map_err(|cause| format!("cannot use {}: {cause}", path.display()))
}

/// How long until the next refresh: what RFC 9111 gives a private cache, within our bounds.
fn fresh_for(headers: &HeaderMap) -> Duration {
    let seconds = |text: &str| text.trim_matches([' ', '"']).parse().ok().map(Duration::from_secs);
    let fields = headers.get_all(CACHE_CONTROL).iter().filter_map(|field| field.to_str().ok());
    let directives: Vec<_> = fields.flat_map(|field| field.split(',')).map(|text| text.trim().to_lowercase()).collect();
    let uncached = directives.iter().any(|directive| directive == "no-cache" || directive == "no-store");
    let age = headers.get(AGE).and_then(|age| seconds(age.to_str().ok()?)).unwrap_or_default();
    match directives.iter().find_map(|directive| seconds(directive.strip_prefix("max-age=")?)) {
        Some(Duration::ZERO) => UNCACHED_REFRESH,
        Some(max_age) => {
            max_age.saturating_sub(age).clamp(MIN_REFRESH, if uncached { UNCACHED_REFRESH } else { MAX_REFRESH })
        }
        None if uncached => UNCACHED_REFRESH,
        None => DEFAULT_REFRESH,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cache_control_guides_the_refresh_within_bounds() {
        for (cache_control, age, seconds) in [
            ("public, max-age=120, must-revalidate", "0", 120),
            ("Max-Age=\"120\"", "20", 100),
            ("max-age=1", "0", 5),
            ("max-age=60", "600", 5),
            ("max-age=31536000", "0", 900),
            ("max-age=0", "0", 60),
            ("no-cache", "0", 60),
            ("no-store, max-age=3600", "0", 60),
            ("s-maxage=10", "0", 300),
            ("max-age=-1", "soon", 300),
        ] {
            let headers =
                [(CACHE_CONTROL, cache_control), (AGE, age)].map(|(name, text)| (name, text.parse().unwrap()));
            assert_eq!(fresh_for(&HeaderMap::from_iter(headers)).as_secs(), seconds, "{cache_control}");
        }
    }

    #[test]
    fn a_distant_provider_cannot_lead_to_plain_http() {
        let permits = |allow_http, url, configured| {
            let access = JwksClient::new(None, allow_http, Size(1)).unwrap();
            access.permit(&parse_url(url).unwrap(), &parse_url(configured).unwrap()).is_ok()
        };
        assert!(permits(false, "https://keys.example", "https://id.example"));
        assert!(permits(false, "http://127.0.0.1:1", "http://localhost:2"));
        assert!(permits(true, "http://keys.example", "https://id.example"));
        assert!(!permits(false, "http://keys.example", "https://id.example"));
        assert!(!permits(false, "http://keys.example", "http://localhost"));
        assert!(!permits(false, "http://127.0.0.1", "https://id.example"));
    }
}
