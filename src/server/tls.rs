//! TLS towards clients.

use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::client::verify_server_name;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, ServerConfig};

use crate::config::{Certificate, List, Located, Problems};
use crate::net::tls::{provider, read_certificates, read_private_key};

/// A listener's certificates. The first serves the clients that no other fits.
#[derive(Debug)]
pub struct Certificates(Vec<Arc<CertifiedKey>>);

/// A listener's TLS settings. Renewing the certificates keeps the rest, so sessions still resume.
pub struct Tls {
    pub config: Arc<ServerConfig>,
    resolver: Arc<Resolver>,
}

#[derive(Debug)]
struct Resolver(ArcSwap<Certificates>);

impl Certificates {
    pub fn load(pairs: &Located<List<Located<Certificate>>>, problems: &mut Problems) -> Self {
        if pairs.is_empty() {
            problems.error(pairs.place, "`tls` needs a `cert` and its `key`");
        }
        Self(pairs.iter().filter_map(|pair| problems.take(pair.place, load_pair(pair))).map(Arc::new).collect())
    }
}

fn load_pair(pair: &Certificate) -> Result<CertifiedKey, String> {
    let (cert, key) = (&pair.cert, &pair.key);
    let chain = read_certificates(&pair.cert)?;
    let signer = provider().key_provider.load_private_key(read_private_key(&pair.key)?);
    let certified = CertifiedKey::new(chain, signer.map_err(|error| format!("cannot use the key in {key}: {error}"))?);
    match certified.keys_match() {
        Ok(()) | Err(rustls::Error::InconsistentKeys(InconsistentKeys::Unknown)) => Ok(certified),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(format!("the key in {key} does not match the first certificate in {cert}"))
        }
        Err(error) => Err(format!("cannot use the certificate in {cert}: {error}")),
    }
}

impl Tls {
    pub fn new(certificates: Arc<Certificates>) -> Result<Self, rustls::Error> {
        let resolver = Arc::new(Resolver(ArcSwap::new(certificates)));
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(resolver.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
        Ok(Self { config: Arc::new(config), resolver })
    }

    pub fn renew(&self, certificates: Arc<Certificates>) {
        self.resolver.0.store(certificates);
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let certificates = self.0.load();
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let has_name = |pair: &&Arc<CertifiedKey>| {
            let parsed = pair.end_entity_cert().and_then(ParsedCertificate::try_from);
            name.as_ref().zip(parsed.ok()).is_some_and(|(name, parsed)| verify_server_name(&parsed, name).is_ok())
        };
        let mut usable =
            certificates.0.iter().filter(|pair| pair.key.choose_scheme(hello.signature_schemes()).is_some());
        usable.clone().find(has_name).or_else(|| usable.next()).cloned()
    }
}
