//! Reads an issuer's key settings, and reports those that are wrong, risky or without effect.

use std::path::Path;

use super::access::{JwksClient, is_url};
use super::discovery::Discovery;
use super::key::{Key, names};
use super::material::Material;
use super::pem;
use super::signer::{PrivateKey, Signer};
use super::source::{KeySource, Location, Published};
use super::tenant::ANY_TENANT;
use crate::config::{Algorithm, Issuer, Limits, Located, Place, Problems};
use crate::net::url::{is_https, is_loopback, parse_url};

/// RFC 7518, section 3.2: an HMAC key is at least as long as the hash.
const MIN_SECRET: usize = 32;

#[derive(Default)]
pub struct Settings {
    pub fixed: Vec<Key>,
    pub signer: Option<Signer>,
    pub source: Option<KeySource>,
    /// What the source holds now, if it is a file.
    pub published: Option<Published>,
}

impl Settings {
    pub fn read(issuer: &Located<Issuer>, directory: &Path, limits: &Limits, problems: &mut Problems) -> Self {
        let mut settings = Self::default();
        settings.read_fixed(issuer, problems);
        if let Some(written) = issuer.discovery.as_ref().or(issuer.jwks.as_ref()) {
            let location = location(issuer, written, directory, limits, problems);
            settings.source = location.map(|location| KeySource { location, algorithms: allowed(issuer).to_vec() });
            let first = settings.source.as_ref().and_then(KeySource::read_now);
            settings.published = first.and_then(|first| problems.take(written.place, first));
            for skipped in settings.published.iter().flat_map(|published| &published.skipped) {
                problems.warn(written.place, skipped);
            }
        }
        check_combination(issuer, problems);
        settings.check_algorithms(issuer, problems);
        settings
    }

    /// Private keys come first, so that one of them signs in preference to a secret.
    fn read_fixed(&mut self, issuer: &Issuer, problems: &mut Problems) {
        let mut add = |kid: &Option<String>, material, private: Option<PrivateKey>| {
            let is_secret = matches!(material, Material::Secret(_));
            let algorithms = if is_secret { issuer.secret_algorithms() } else { allowed(issuer) };
            let key = Key::new(kid.clone(), material).limited_to(algorithms)?;
            self.signer = self.signer.take().or_else(|| Some(Signer::new(&key, private?)));
            self.fixed.push(key);
            Ok::<_, String>(())
        };
        for (kid, path) in issuer.private_key.iter() {
            let added = pem::read_private(path).and_then(|(private, public)| add(kid, public, Some(private)));
            problems.take(path.place, added);
        }
        for (kid, secret) in issuer.secret.iter() {
            check_secret(secret.expose(), secret.place, problems);
            let key = issuer.hmac_key(secret.expose());
            let added = Material::secret(&key).and_then(|material| add(kid, material, Some(PrivateKey::Secret(key))));
            problems.take(secret.place, added);
        }
        for (kid, path) in issuer.public_key.iter() {
            let Some(found) = problems.take(path.place, pem::read_public(path)) else { continue };
            if found.ignored_certificates > 0 {
                problems.warn(path.place, "only the first certificate is used; list a file for each that signs tokens");
            }
            for material in found.keys {
                problems.take(path.place, add(kid, material, None));
            }
        }
    }

    fn check_algorithms(&self, issuer: &Issuer, problems: &mut Problems) {
        let Some(algorithms) = &issuer.algorithms else { return };
        if algorithms.is_empty() {
            return problems.error(algorithms.place, "`algorithms` is empty; leave it out to allow those that fit");
        }
        let is_remote = self.source.as_ref().is_some_and(KeySource::is_remote);
        let keys = || self.fixed.iter().chain(self.published.iter().flat_map(|published| &published.keys));
        let users_have_secrets = issuer.users.as_ref().is_some_and(|users| users.secret_column.is_some());
        let has_key = |algorithm: Algorithm| {
            let is_hmac = matches!(algorithm, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512);
            let may_come = if is_hmac { users_have_secrets } else { is_remote };
            may_come || keys().any(|key| key.takes(algorithm))
        };
        let unused: Vec<_> = algorithms.iter().copied().filter(|&algorithm| !has_key(algorithm)).collect();
        if is_remote && unused.len() == algorithms.len() {
            problems.error(algorithms.place, "HMAC needs a `secret`: symmetric keys are never taken from a URL");
        } else if !unused.is_empty() && unused.len() < algorithms.len() {
            problems.warn(algorithms.place, format!("no key of this issuer fits {}", names(&unused)));
        }
    }
}

fn location(
    issuer: &Issuer,
    written: &Located<String>,
    directory: &Path,
    limits: &Limits,
    problems: &mut Problems,
) -> Option<Location> {
    if !is_remote(issuer) {
        return Some(Location::File { path: directory.join(&written.value), max_size: limits.key_set_size });
    }
    let access = JwksClient::new(issuer.ca.as_deref(), issuer.insecure_allow_http, limits.key_set_size);
    let access = problems.take(issuer.ca.as_ref().map_or(written.place, |ca| ca.place), access);
    let (url, access) = problems.take(written.place, parse_url(written)).zip(access)?;
    problems.take(written.place, access.permit(&url, &url))?;
    if issuer.insecure_allow_http && (is_https(&url) || !is_loopback(&url)) {
        problems.warn(written.place, "with `insecure_allow_http`, anyone on the network may be able to forge tokens");
    }
    if issuer.discovery.is_some() {
        let issuers = issuer.issuer.iter().map(|name| name.value.clone()).collect();
        return Some(Location::Discovery(problems.take(written.place, Discovery::new(url, issuers))?, access));
    }
    if issuer.issuer.is_empty() {
        problems.warn(written.place, "without `issuer`, tokens of every tenant that shares these keys are accepted");
    }
    Some(Location::Url(url, access))
}

fn check_combination(issuer: &Located<Issuer>, problems: &mut Problems) {
    match (&issuer.discovery, &issuer.jwks) {
        (Some(_), Some(jwks)) => problems.error(jwks.place, "`discovery` finds the key set; remove it or `jwks`"),
        (Some(source), None) | (None, Some(source))
            if issuer.audience.is_empty() && issuer.provider_login().is_none() =>
        {
            problems.error(
                source.place,
                "`audience` is required with `discovery` or `jwks`, or tokens made for other apps would pass; \
             write `audience: any` to accept those",
            )
        }
        _ => {}
    }
    if !is_remote(issuer) {
        if let Some(ca) = &issuer.ca {
            problems.error(ca.place, "`ca` has no effect without `discovery` or a `jwks` URL");
        }
        if issuer.insecure_allow_http {
            problems.error(issuer.place, "`insecure_allow_http` has no effect without `discovery` or a `jwks` URL");
        }
    }
    for name in issuer.issuer.iter().filter(|name| name.contains(ANY_TENANT)) {
        problems.error(name.place, "no token has this issuer; list one for each tenant, with its id for `{tenantid}`");
    }
}

fn check_secret(secret: &[u8], place: Place, problems: &mut Problems) {
    if pem::is_asymmetric(secret) {
        let advice = "name its file under `public_key`, `private_key` or `jwks`";
        problems.error(place, format!("this is a key, not an HMAC secret: whoever knows it could sign; {advice}"));
    } else if secret.len() < MIN_SECRET {
        let advice = format!("use at least {MIN_SECRET} random bytes");
        problems.warn(place, format!("this secret is short, so it can be guessed from any one token; {advice}"));
    }
}

fn is_remote(issuer: &Issuer) -> bool {
    issuer.discovery.is_some() || issuer.jwks.as_ref().is_some_and(|jwks| is_url(jwks))
}

fn allowed(issuer: &Issuer) -> &[Algorithm] {
    issuer.algorithms.as_ref().map_or(&[], |algorithms| algorithms)
}
