//! A directory of certificates, read again whenever it changes.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{WantsClientCert, WebPkiServerVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, SupportedProtocolVersion,
    WantsVerifier,
};
use serde::{Deserialize, Serialize};

use super::error::CertificateError;

/// The names that a Kubernetes TLS secret uses.
pub const CA_FILE: &str = "ca.crt";
pub const CERTIFICATE_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";
/// Every node's certificate has this name, so that the bridge does not depend on addresses.
pub const NODE_NAME: &str = "dstore-node";

const MAX_FILE_BYTES: u64 = 1 << 20;
const RELOAD_PERIOD: Duration = Duration::from_millis(500);

/// Who uses a directory, and so what it must have.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// The CA; and for an operator, a certificate with its key.
    Caller,
    /// All three.
    Node,
    /// A certificate of any CA with its key, for Redis clients and HTTP.
    Public,
}

/// The contents of the three files, as far as they exist.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Files {
    pub(super) ca: Option<String>,
    pub(super) certificate: Option<String>,
    pub(super) key: Option<String>,
}

/// The text of a PEM file, if there is such a file.
pub(super) fn read_pem(path: &Path) -> Result<Option<String>, CertificateError> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)) {
        Ok(_) => Ok(Some(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(CertificateError::Unreadable { path: path.into(), error }),
    }
}

pub(super) fn certificates(
    name: &str,
    text: Option<&str>,
) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
    let text = text.ok_or_else(|| CertificateError::Missing { file: name.into() })?;
    let found = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| CertificateError::NotPem { file: name.into() })
}

pub(super) fn roots(
    name: &str,
    text: Option<&str>,
) -> Result<Arc<RootCertStore>, CertificateError> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates(name, text)?) {
        (0, _) => Err(CertificateError::NoUsableRoot { file: name.into() }),
        _ => Ok(Arc::new(roots)),
    }
}

/// Named each time, since an application that links us may have several.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn client(
    roots: Arc<RootCertStore>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, CertificateError> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder?.with_root_certificates(roots))
}

fn server(
    versions: &[&'static SupportedProtocolVersion],
) -> Result<ConfigBuilder<ServerConfig, WantsVerifier>, CertificateError> {
    let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(versions);
    Ok(builder?)
}

impl Files {
    pub(super) fn read(dir: &Path) -> Result<Files, CertificateError> {
        let read = |name| read_pem(&dir.join(name));
        Ok(Files { ca: read(CA_FILE)?, certificate: read(CERTIFICATE_FILE)?, key: read(KEY_FILE)? })
    }

    fn roots(&self) -> Result<Arc<RootCertStore>, CertificateError> {
        roots(CA_FILE, self.ca.as_deref())
    }

    fn chain(&self) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
        certificates(CERTIFICATE_FILE, self.certificate.as_deref())
    }

    fn key(&self) -> Result<PrivateKeyDer<'static>, CertificateError> {
        let text =
            self.key.as_ref().ok_or_else(|| CertificateError::Missing { file: KEY_FILE.into() })?;
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| CertificateError::NotKey { file: KEY_FILE.into() })
    }

    /// Whether other nodes would take the certificate at `time`, from either end of a connection.
    fn check_node(&self, time: UnixTime) -> Result<(), CertificateError> {
        let (chain, roots) = (self.chain()?, self.roots()?);
        let check = || -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
            let (own, issuers, name) = (&chain[0], &chain[1..], ServerName::try_from(NODE_NAME)?);
            let as_server =
                WebPkiServerVerifier::builder_with_provider(roots.clone(), provider()).build()?;
            as_server.verify_server_cert(own, issuers, &name, &[], time)?;
            let as_client =
                WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build()?;
            Ok(as_client.verify_client_cert(own, issuers, time).map(drop)?)
        };
        check().map_err(CertificateError::NotOfNode)
    }

    pub(super) fn load(self, purpose: Purpose) -> Result<Loaded, CertificateError> {
        let unfit = CertificateError::Mismatch;
        let (mut dialing, mut bridge, mut public) = (None, None, None);
        if purpose != Purpose::Public {
            let builder = client(self.roots()?)?;
            let mut config = match (&self.certificate, &self.key) {
                (None, None) => builder.with_no_client_auth(),
                _ => builder.with_client_auth_cert(self.chain()?, self.key()?).map_err(unfit)?,
            };
            // All nodes share one name, and a certificate is to be checked at every connection.
            config.resumption = rustls::client::Resumption::disabled();
            dialing = Some(Arc::new(config));
        }
        if purpose == Purpose::Node {
            self.check_node(UnixTime::now())?;
            // A caller without a certificate may still give the client password.
            let callers = WebPkiClientVerifier::builder_with_provider(self.roots()?, provider())
                .allow_unauthenticated();
            let callers = callers.build()?;
            let builder = server(&[&rustls::version::TLS13])?;
            let builder = builder.with_client_cert_verifier(callers);
            let mut config = builder.with_single_cert(self.chain()?, self.key()?).map_err(unfit)?;
            config.send_tls13_tickets = 0;
            bridge = Some(Arc::new(config));
        }
        if purpose != Purpose::Caller {
            let builder = server(rustls::DEFAULT_VERSIONS)?.with_no_client_auth();
            public = Some(Arc::new(
                builder.with_single_cert(self.chain()?, self.key()?).map_err(unfit)?,
            ));
        }
        Ok(Loaded {
            files: self,
            at: UnixTime::now(),
            expires_at: OnceLock::new(),
            dialing,
            bridge,
            public,
        })
    }
}

/// Each part is there for the purposes that need it.
pub(super) struct Loaded {
    files: Files,
    at: UnixTime,
    expires_at: OnceLock<u64>,
    dialing: Option<Arc<ClientConfig>>,
    bridge: Option<Arc<ServerConfig>>,
    public: Option<Arc<ServerConfig>>,
}

/// The last contents of a directory that worked. New connections use them; open ones stay.
pub struct Certificates(RwLock<Loaded>);

impl Certificates {
    /// Starts from `first`, or else from what the directory has now.
    pub fn watch(
        dir: &Path,
        purpose: Purpose,
        first: Option<Files>,
    ) -> Result<Arc<Self>, CertificateError> {
        let loaded =
            first.map_or_else(|| Files::read(dir), Ok)?.load(purpose).map_err(|error| {
                CertificateError::InDirectory { dir: dir.into(), error: Box::new(error) }
            })?;
        let certificates = Arc::new(Certificates(RwLock::new(loaded)));
        let (watched, dir) = (Arc::downgrade(&certificates), dir.to_owned());
        // A thread, so that a slow disk delays no request.
        let thread = std::thread::Builder::new().name("dstore-certs".into());
        thread.spawn(move || reload(&watched, dir, purpose)).map_err(CertificateError::Thread)?;
        Ok(certificates)
    }

    pub fn files(&self) -> Files {
        self.0.read().files.clone()
    }

    /// The last Unix second in which a node's certificate is valid. Found by asking the verifier,
    /// so that its issuers count too.
    pub fn expires_at(&self) -> u64 {
        let loaded = self.0.read();
        let is_valid = |second| {
            loaded.files.check_node(UnixTime::since_unix_epoch(Duration::from_secs(second))).is_ok()
        };
        let further = |last: u64, bit: u32| {
            if is_valid(last + (1 << bit)) { last + (1 << bit) } else { last }
        };
        *loaded.expires_at.get_or_init(|| (0..32).rev().fold(loaded.at.as_secs(), further))
    }

    pub fn has_identity(&self) -> bool {
        self.0.read().files.certificate.is_some()
    }

    /// For calling a bridge, with the name that its certificate must have.
    pub fn dialing(&self) -> Option<(Arc<ClientConfig>, &'static str)> {
        Some((self.0.read().dialing.clone()?, NODE_NAME))
    }

    pub fn bridge(&self) -> Option<Arc<ServerConfig>> {
        self.0.read().bridge.clone()
    }

    /// For Redis clients and HTTP.
    pub fn public(&self) -> Option<Arc<ServerConfig>> {
        self.0.read().public.clone()
    }
}

fn reload(watched: &Weak<Certificates>, dir: PathBuf, purpose: Purpose) -> Option<()> {
    // Files are replaced one by one, so a fault is reported only once it has lasted.
    let (mut failures, dir_name) = (0, dir.display());
    loop {
        std::thread::sleep(RELOAD_PERIOD);
        let (certificates, files) = (watched.upgrade()?, Files::read(&dir));
        if files.as_ref().is_ok_and(|files| *files == certificates.0.read().files) {
            failures = 0;
            continue;
        }
        match files.and_then(|files| files.load(purpose)) {
            Ok(loaded) => {
                *certificates.0.write() = loaded;
                tracing::info!("reloaded the certificates in {dir_name}");
            }
            Err(why) if failures == 1 => {
                failures += 1;
                tracing::warn!("keeping the former certificates, since in {dir_name} {why}");
            }
            Err(_) => failures = 2.min(failures + 1),
        }
    }
}
