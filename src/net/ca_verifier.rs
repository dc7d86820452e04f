//! Verifies servers against the certificates of a `ca` file.
//!
//! `openssl req -x509` marks a self-signed certificate as an authority, and webpki lets no server present
//! one of those. Here a server may, if that very certificate is in the file.

use std::error::Error;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};

#[derive(Debug)]
pub struct CaVerifier {
    certificates: Vec<CertificateDer<'static>>,
    /// A server that presents one of `certificates` need not have the expected name.
    pins: bool,
    webpki: Arc<WebPkiServerVerifier>,
}

impl CaVerifier {
    pub fn new(
        certificates: Vec<CertificateDer<'static>>,
        pins: bool,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self, Box<dyn Error>> {
        let mut roots = RootCertStore::empty();
        certificates.iter().try_for_each(|certificate| roots.add(certificate.clone()))?;
        Ok(Self {
            certificates,
            pins,
            webpki: WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build()?,
        })
    }
}

impl ServerCertVerifier for CaVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let verdict = self.webpki.verify_server_cert(presented, intermediates, name, ocsp, now);
        // webpki checks the dates first, so none of these errors hides an expired certificate.
        let is_excused = match &verdict {
            Err(rustls::Error::InvalidCertificate(error)) if self.certificates.contains(presented) => match error {
                CertificateError::Other(cause) => cause.to_string() == "CaUsedAsEndEntity",
                CertificateError::UnknownIssuer
                | CertificateError::NotValidForName
                | CertificateError::NotValidForNameContext { .. } => true,
                _ => false,
            },
            _ => false,
        };
        if !is_excused {
            return verdict;
        }
        if !self.pins {
            verify_server_name(&presented.try_into()?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.webpki.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.webpki.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}
