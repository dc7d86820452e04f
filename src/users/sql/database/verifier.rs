//! Judges a database's certificate as the OpenSSL in psql and the MariaDB client does.
//!
//! The recipes in both databases' manuals make certificates that webpki refuses: of version 1, marked as an authority,
//! or with the host only in the common name.

use std::net::IpAddr;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, CertificatePolicies, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::spki::{AlgorithmIdentifierOwned, ObjectIdentifier};

use crate::net::tls;

const MAX_CHAIN: usize = 8;
const SERVER_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");

/// Any other that is marked critical refuses the certificate.
const KNOWN_EXTENSIONS: [ObjectIdentifier; 6] = [
    BasicConstraints::OID,
    CertificatePolicies::OID,
    ExtendedKeyUsage::OID,
    KeyUsage::OID,
    NameConstraints::OID,
    SubjectAltName::OID,
];

#[derive(Debug)]
pub struct Verifier {
    /// Without them, any certificate will do.
    roots: Option<Vec<CertificateDer<'static>>>,
    /// The name that the certificate must have.
    host: Option<String>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(PartialEq)]
struct Certificate(CertificateInner<Raw>);

impl Verifier {
    pub fn new(roots: Option<Vec<CertificateDer<'static>>>, host: Option<&str>) -> Self {
        Self { roots, host: host.map(str::to_owned), algorithms: tls::provider().signature_verification_algorithms }
    }

    /// The way from `leaf` up to a self-signed certificate among `roots`.
    fn chain<'a>(
        &self,
        leaf: &'a Certificate,
        roots: &'a [Certificate],
        sent: &'a [Certificate],
        now: UnixTime,
    ) -> Result<Vec<&'a Certificate>, CertificateError> {
        let (mut chain, mut last) = (vec![leaf], leaf);
        last.check(now)?;
        let serves_tls =
            |usage: KeyUsage| usage.digital_signature() || usage.key_encipherment() || usage.key_agreement();
        if !leaf.extension::<KeyUsage>()?.is_none_or(serves_tls) {
            return Err(CertificateError::InvalidPurpose);
        }
        while !(last.is_self_issued() && roots.contains(last)) {
            let below = chain.len() - 1;
            let judge = |issuer: &'a Certificate| match issuer.may_issue(below, roots.contains(issuer)) {
                true => issuer.check(now).map(|()| issuer),
                false => Err(CertificateError::InvalidPurpose),
            };
            let signers = roots.iter().chain(sent).filter(|issuer| last.is_signed_by(issuer, self.algorithms.all));
            // The first that is sound, or else the first one's fault.
            let issuer = signers.map(judge).min_by_key(Result::is_err).filter(|_| chain.len() < MAX_CHAIN);
            last = issuer.unwrap_or(Err(CertificateError::UnknownIssuer))?;
            chain.push(last);
        }
        Ok(chain)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(root_files) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let parse = |all: &[CertificateDer]| all.iter().flat_map(Certificate::parse).collect::<Vec<_>>();
        let (leaf, roots, sent) = (Certificate::parse(presented)?, parse(root_files), parse(intermediates));
        let chain = self.chain(&leaf, &roots, &sent, now)?;
        // webpki knows how to apply these, to alternative names.
        let is_constrained = chain.iter().any(|link| !matches!(link.extension::<NameConstraints>(), Ok(None)));
        if is_constrained {
            let der = |link: &&Certificate| link.0.to_der().map(CertificateDer::from);
            let mut issuers: Vec<_> = chain[1..].iter().flat_map(der).collect();
            let mut anchors = RootCertStore::empty();
            anchors.add_parsable_certificates(issuers.pop());
            let (presented, algorithms) = (presented.try_into()?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&presented, &anchors, &issuers, now, algorithms)?;
        }
        match &self.host {
            Some(host) if !leaf.names(host, !is_constrained)? => Err(CertificateError::NotValidForName.into()),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = of_scheme.flat_map(|(_, algorithms)| algorithms.iter());
        match Certificate::parse(certificate)?.has_signed(message, signed.signature(), algorithms) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = Certificate::parse(certificate)?.0.tbs_certificate().subject_public_key_info().to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The certificate's hash for channel binding (RFC 5929, section 4.1).
pub fn end_point_hash(der: &CertificateDer) -> Option<Vec<u8>> {
    use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
    let hash = match Certificate::parse(der).ok()?.0.signature_algorithm().oid.to_string().as_str() {
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &SHA512,
        _ => &SHA256,
    };
    Some(digest(hash, der).as_ref().to_vec())
}

impl Certificate {
    fn parse(der: &CertificateDer) -> Result<Self, CertificateError> {
        CertificateInner::from_der(der).map(Self).map_err(|_| CertificateError::BadEncoding)
    }

    /// What holds for every link of a chain.
    fn check(&self, now: UnixTime) -> Result<(), CertificateError> {
        let fields = self.0.tbs_certificate();
        let mut extensions = fields.extensions().into_iter().flatten();
        if now.as_secs() < fields.validity().not_before.to_unix_duration().as_secs() {
            Err(CertificateError::NotValidYet)
        } else if now.as_secs() > fields.validity().not_after.to_unix_duration().as_secs() {
            Err(CertificateError::Expired)
        } else if extensions.any(|extension| extension.critical && !KNOWN_EXTENSIONS.contains(&extension.extn_id)) {
            Err(CertificateError::UnhandledCriticalExtension)
        } else if self.extension::<ExtendedKeyUsage>()?.is_some_and(|purposes| !purposes.0.contains(&SERVER_AUTH)) {
            Err(CertificateError::InvalidPurpose)
        } else {
            Ok(())
        }
    }

    fn is_self_issued(&self) -> bool {
        self.0.tbs_certificate().issuer() == self.0.tbs_certificate().subject()
    }

    /// Whether it is an authority, with `below` others between it and the server.
    fn may_issue(&self, below: usize, is_trusted: bool) -> bool {
        let is_authority = match self.extension::<BasicConstraints>() {
            Ok(Some(limits)) => limits.ca && limits.path_len_constraint.is_none_or(|most| below <= most.into()),
            // A root of version 1 has no way to say so.
            Ok(None) => is_trusted && self.is_self_issued() && self.0.tbs_certificate().extensions().is_none(),
            Err(_) => false,
        };
        is_authority && self.extension::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|it| it.key_cert_sign()))
    }

    fn is_signed_by(&self, issuer: &Self, algorithms: &[&'static dyn SignatureVerificationAlgorithm]) -> bool {
        let fields = self.0.tbs_certificate();
        let stated = algorithms.iter().filter(|it| is_identified(fields.signature(), it.signature_alg_id().as_ref()));
        fields.issuer() == issuer.0.tbs_certificate().subject()
            && fields.to_der().is_ok_and(|signed| issuer.has_signed(&signed, self.0.signature().raw_bytes(), stated))
    }

    fn has_signed<'a>(
        &self,
        message: &[u8],
        signature: &[u8],
        algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    ) -> bool {
        let key = self.0.tbs_certificate().subject_public_key_info();
        let mut fitting = algorithms.filter(|it| is_identified(&key.algorithm, it.public_key_alg_id().as_ref()));
        fitting.any(|it| it.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok())
    }

    /// libpq's rule: the common name counts unless there is an alternative name of the host's own kind.
    fn names(&self, host: &str, heeds_common_name: bool) -> Result<bool, CertificateError> {
        let address = host.parse().ok().map(|address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let mut heeds_common_name = heeds_common_name;
        for name in self.extension::<SubjectAltName>()?.into_iter().flat_map(|names| names.0) {
            let (fits, is_address) = match name {
                GeneralName::DnsName(name) => (fits(name.as_str(), host), false),
                GeneralName::IpAddress(octets) => (Some(octets.as_bytes()) == address.as_deref(), true),
                _ => continue,
            };
            if fits {
                return Ok(true);
            }
            heeds_common_name &= is_address != address.is_some();
        }
        let common_name = self.0.tbs_certificate().subject().common_name().ok().flatten();
        Ok(heeds_common_name && common_name.is_some_and(|name| fits(&name.value(), host)))
    }

    fn extension<T: for<'a> Decode<'a> + AssociatedOid>(&self) -> Result<Option<T>, CertificateError> {
        let found = self.0.tbs_certificate().get_extension::<T>().map_err(|_| CertificateError::BadEncoding)?;
        Ok(found.map(|(_, extension)| extension))
    }
}

/// rustls's identifiers lack the two bytes that open the sequence.
fn is_identified(algorithm: &AlgorithmIdentifierOwned, identifier: &[u8]) -> bool {
    algorithm.to_der().is_ok_and(|der| der.get(2..) == Some(identifier))
}

/// `*` stands for the whole first label.
fn fits(pattern: &str, host: &str) -> bool {
    let by_wildcard = pattern.strip_prefix("*.").zip(host.split_once('.'));
    pattern.eq_ignore_ascii_case(host)
        || by_wildcard.is_some_and(|(domain, (label, rest))| !label.is_empty() && domain.eq_ignore_ascii_case(rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_one_label() {
        let hosts = ["db.Example.com", "a.db.example.com", "example.com", ".example.com"];
        assert_eq!(hosts.map(|host| fits("*.example.com", host)), [true, false, false, false]);
    }
}
