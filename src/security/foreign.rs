//! TLS toward another product, such as the Redis server that an import reads.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};

use super::certificates::{certificates, provider, read_pem, roots};
use super::error::CertificateError;

#[derive(Default)]
pub struct ForeignTls {
    /// A file with CAs to trust, or with the server's own certificate. Without it, any server is trusted.
    pub trusted: Option<PathBuf>,
    /// The files of our certificate and of its key, for a server that wants one.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl ForeignTls {
    pub fn config(&self) -> Result<Arc<ClientConfig>, CertificateError> {
        let read = |file: &PathBuf| read_pem(file).map(|text| (file.display().to_string(), text));
        let mut verifier = Verifier { of_cas: None, known: Vec::new() };
        if let Some((name, text)) = self.trusted.as_ref().map(read).transpose()? {
            let roots = roots(&name, text.as_deref())?;
            verifier.of_cas =
                Some(WebPkiServerVerifier::builder_with_provider(roots, provider()).build()?);
            verifier.known = certificates(&name, text.as_deref())?;
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let Some((certificate, key)) = &self.identity else {
            return Ok(Arc::new(builder.with_no_client_auth()));
        };
        let ((name, chain), (file, key)) = (read(certificate)?, read(key)?);
        let chain = certificates(&name, chain.as_deref())?;
        let key = key.ok_or_else(|| CertificateError::Missing { file: file.clone() })?;
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| CertificateError::NotKey { file })?;
        // Not compared with the key: that would refuse the version 1 certificates that `openssl x509` makes.
        let identity = CertifiedKey::new(chain, provider().key_provider.load_private_key(key)?);
        Ok(Arc::new(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))))
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` if nothing is checked.
    of_cas: Option<Arc<WebPkiServerVerifier>>,
    /// A server that has one of these very certificates, and its key, is trusted under any name. A
    /// self-signed one would fail the usual check, since it calls itself a CA.
    known: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match &self.of_cas {
            Some(usual) if !self.known.contains(own) => {
                usual.verify_server_cert(own, issuers, name, ocsp, now)
            }
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match &self.of_cas {
            Some(usual) => usual.verify_tls12_signature(message, own, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        match &self.of_cas {
            Some(usual) => usual.verify_tls13_signature(message, own, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
