//! TLS towards a database, with the modes that PostgreSQL's and MySQL's clients share.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, SupportedProtocolVersion};

use super::endpoint::Endpoint;
use super::p521::P521;
use super::url::UrlOption;
use super::verifier::Verifier;
use crate::net::stream::Stream;
use crate::net::tls;

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum TlsMode {
    Disable,
    Allow,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// Files are read for each connection, so that renewed ones count.
#[derive(Debug, Default)]
pub struct Tls {
    pub mode: TlsMode,
    /// With these, the server's chain is checked in every mode.
    pub roots: Option<PemSource>,
    pub certificate: Option<PemSource>,
    pub key: Option<PemSource>,
    pub without_tls12: bool,
    pub without_tls13: bool,
    pub without_sni: bool,
    pub protocol: Option<&'static [u8]>,
}

#[derive(Debug, PartialEq)]
pub enum PemSource {
    File(PathBuf),
    Text(String),
}

impl Tls {
    /// Whether to use TLS, for each attempt in turn.
    pub fn attempts(&self, endpoint: &Endpoint) -> &'static [bool] {
        match (endpoint, self.mode) {
            (Endpoint::Unix(_), _) | (_, TlsMode::Disable) => &[false],
            (_, TlsMode::Allow) => &[false, true],
            (_, TlsMode::Prefer) => &[true, false],
            _ => &[true],
        }
    }

    /// `option` names the mode, for the error.
    pub fn check(&self, option: &str, roots_option: &str) -> Result<(), String> {
        if self.mode == TlsMode::VerifyCa && self.roots.is_none() {
            return Err(format!("in `database`, this `{option}` needs `{roots_option}`"));
        }
        if self.without_tls12 && self.without_tls13 {
            return Err("`database` allows neither TLSv1.2 nor TLSv1.3".to_owned());
        }
        Ok(())
    }

    pub async fn handshake(&self, endpoint: &Endpoint, stream: Stream) -> io::Result<Stream> {
        let (Endpoint::Tcp { name, .. }, Stream::Tcp(tcp)) = (endpoint, stream) else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        tls::connect(self.config(name).map_err(io::Error::other)?, name, tcp).await
    }

    fn config(&self, host: &str) -> Result<Arc<ClientConfig>, String> {
        let roots = match &self.roots {
            Some(roots) => Some(roots.certificates()?),
            None => (self.mode == TlsMode::VerifyFull).then(|| rustls_native_certs::load_native_certs().certs),
        };
        let verifier = Verifier::new(roots, (self.mode == TlsMode::VerifyFull).then_some(host));
        let versions: [(&SupportedProtocolVersion, _); 2] =
            [(&rustls::version::TLS13, self.without_tls13), (&rustls::version::TLS12, self.without_tls12)];
        let versions: Vec<_> = versions.iter().filter(|(_, without)| !without).map(|(version, _)| *version).collect();
        let mut provider = Arc::unwrap_or_clone(tls::provider());
        provider.kx_groups.push(&P521);
        let builder = ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&versions);
        let builder = builder.map_err(|error| error.to_string())?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.certificate {
            Some(certificate) => builder.with_client_cert_resolver(Arc::new(self.identity(certificate)?)),
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = !self.without_sni;
        config.alpn_protocols.extend(self.protocol.map(<[u8]>::to_vec));
        Ok(Arc::new(config))
    }

    /// rustls's usual way parses the certificate, and refuses one of version 1.
    fn identity(&self, certificate: &PemSource) -> Result<SingleCertAndKey, String> {
        let source = self.key.as_ref().unwrap_or(certificate);
        let key = PrivateKeyDer::from_pem_slice(&source.read()?).ok();
        let key = key.and_then(|key| tls::provider().key_provider.load_private_key(key).ok());
        let key = key.ok_or_else(|| format!("{} holds no unencrypted private key", source.name()))?;
        Ok(CertifiedKey::new(certificate.certificates()?, key).into())
    }
}

impl PemSource {
    /// A relative path starts at `base`.
    pub fn new(option: &UrlOption, base: &Path) -> Option<Self> {
        let is_text = option.value.trim_start().starts_with("-----BEGIN");
        Some(if is_text { Self::Text(option.value.clone()) } else { Self::File(base.join(&option.value)) })
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let certificates = CertificateDer::pem_slice_iter(&self.read()?).collect::<Result<Vec<_>, _>>().ok();
        certificates.filter(|all| !all.is_empty()).ok_or_else(|| format!("{} holds no PEM certificate", self.name()))
    }

    fn read(&self) -> Result<Vec<u8>, String> {
        match self {
            Self::File(path) => fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display())),
            Self::Text(text) => Ok(text.clone().into_bytes()),
        }
    }

    fn name(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Text(_) => "the PEM text in the URL".to_owned(),
        }
    }
}
