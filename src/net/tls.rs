//! PEM files, and TLS towards servers.

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::ca_verifier::CaVerifier;
use super::stream::Stream;
use crate::config::Pem;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// Trusts the certificates in `ca`, or the system's.
pub fn client_config(ca: Option<&Pem>, protocols: &[&[u8]]) -> Result<Arc<ClientConfig>, String> {
    build_client_config(ca, protocols, false)
}

/// The same, but a server that presents one of the certificates in `ca` is accepted under any name.
pub fn pinning_client_config(ca: Option<&Pem>, protocols: &[&[u8]]) -> Result<Arc<ClientConfig>, String> {
    build_client_config(ca, protocols, true)
}

fn build_client_config(ca: Option<&Pem>, protocols: &[&[u8]], pins: bool) -> Result<Arc<ClientConfig>, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let mut config = match ca {
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()).with_no_client_auth(),
        Some(source) => {
            let trusted = CaVerifier::new(read_certificates(source)?, pins, provider());
            let trusted = trusted.map_err(|error| format!("cannot trust {source}: {error}"))?;
            builder.dangerous().with_custom_certificate_verifier(Arc::new(trusted)).with_no_client_auth()
        }
    };
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
    Ok(Arc::new(config))
}

/// Runs the TLS handshake with `host`, which is written as in a URL.
pub async fn connect(config: Arc<ClientConfig>, host: &str, tcp: TcpStream) -> io::Result<Stream> {
    let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
    let stream = TlsConnector::from(config).connect(name, tcp).await?;
    Ok(Stream::Tls(Box::new(stream.into())))
}

pub fn read_certificates(source: &Pem) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(source.text()?.as_bytes()).collect();
    match certificates {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(format!("{source} holds no PEM certificate")),
        Err(_) => Err(format!("{source} holds a damaged PEM section")),
    }
}

/// Reads a PKCS #8, PKCS #1 or SEC 1 key.
pub fn read_private_key(source: &Pem) -> Result<PrivateKeyDer<'static>, String> {
    let pem = source.text()?;
    if pem.contains("ENCRYPTED") {
        return Err(format!("the key in {source} is encrypted; decrypt it with `openssl pkey`"));
    }
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| format!("{source} holds no PEM private key"))
}
