//! A cluster's own certificate authority, in a directory:
//!
//! | Entry | Holds |
//! |---|---|
//! | `ca.crt`, `ca.key` | the CA |
//! | `NAME/` | for each node, the CA's certificate and its own with its key |
//! | `admin/` | the same for an operator |
//! | `client/` | the CA's certificate alone |

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};

use super::certificates::{CA_FILE, CERTIFICATE_FILE, KEY_FILE, NODE_NAME, read_pem};
use super::{CertificateError, Files, Purpose};

pub const ADMIN: &str = "admin";
pub const CLIENT: &str = "client";
const CA_KEY_FILE: &str = "ca.key";
const DAY: Duration = Duration::from_secs(24 * 3600);
/// The CA outlasts any certificate. No certificate has a recent start, so a slow clock does no harm.
pub const MAX_DAYS: u32 = 36_500;

pub struct Authority {
    dir: PathBuf,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
    pub is_new: bool,
}

/// Why a CA cannot be opened, or cannot issue a certificate.
#[derive(Debug, thiserror::Error)]
pub enum AuthorityError {
    #[error("cannot make a certificate: {0}")]
    Signing(#[from] rcgen::Error),
    #[error(transparent)]
    Reading(#[from] CertificateError),
    #[error("cannot write {}: {error}", .path.display())]
    Writing { path: PathBuf, error: std::io::Error },
    #[error("{} is not a key", .0.display())]
    NotKey(PathBuf),
    #[error(
        "{} has {CA_FILE} but no {CA_KEY_FILE}; put that back, or start a new CA in another --dir",
        .0.display()
    )]
    KeyMissing(PathBuf),
    #[error("the CA in {} was not made by `dstore certs`; choose another --dir", .0.display())]
    Foreign(PathBuf),
}

fn params(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams, AuthorityError> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_after = (SystemTime::now() + DAY * days).into();
    Ok(params)
}

impl Authority {
    /// Opens the CA in `dir`, or makes one.
    pub fn open(dir: &Path) -> Result<Authority, AuthorityError> {
        let (known, known_key) = (read_pem(&dir.join(CA_FILE))?, read_pem(&dir.join(CA_KEY_FILE))?);
        let key = match (&known_key, &known) {
            (Some(key), _) => {
                KeyPair::from_pem(key).map_err(|_| AuthorityError::NotKey(dir.join(CA_KEY_FILE)))?
            }
            (None, None) => KeyPair::generate()?,
            (None, Some(_)) => {
                return Err(AuthorityError::KeyMissing(dir.into()));
            }
        };
        // Named after its key, so that two CAs can be trusted side by side while one replaces the other.
        let name = format!("DStore CA {:016x}", xxhash_rust::xxh3::xxh3_64(key.public_key_raw()));
        let mut params = params(&name, Vec::new(), 2 * MAX_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        if known_key.is_none() {
            store(dir, CA_KEY_FILE, &key.serialize_pem())?;
        }
        let is_new = known.is_none();
        let certificate = known.map_or_else(
            || {
                let made = params.self_signed(&key)?.pem();
                store(dir, CA_FILE, &made).map(|()| made)
            },
            Ok,
        )?;
        Ok(Authority { dir: dir.into(), certificate, issuer: Issuer::new(params, key), is_new })
    }

    /// Whether `name` has its files already.
    pub fn has(&self, name: &str) -> bool {
        self.dir.join(name).join(if name == CLIENT { CA_FILE } else { CERTIFICATE_FILE }).exists()
    }

    /// Makes the directory of a node, which clients may also call by any of `hosts`; or of
    /// [`ADMIN`] or [`CLIENT`].
    pub fn issue(&self, name: &str, hosts: &[String], days: u32) -> Result<(), AuthorityError> {
        let dir = self.dir.join(name);
        if name == CLIENT {
            return store(&dir, CA_FILE, &self.certificate);
        }
        let is_node = name != ADMIN;
        let always = [NODE_NAME, name, "localhost", "127.0.0.1", "::1"].map(String::from);
        let hosts = always.into_iter().chain(hosts.iter().cloned()).filter(|_| is_node);
        let mut params = params(name, hosts.collect(), days)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.extended_key_usages.extend(is_node.then_some(ExtendedKeyUsagePurpose::ServerAuth));
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        let [ca, key] = [self.certificate.clone(), key.serialize_pem()];
        if is_node {
            let [ca, certificate, key] = [&ca, &certificate, &key].map(|text| Some(text.clone()));
            Files { ca, certificate, key }
                .load(Purpose::Node)
                .map_err(|_| AuthorityError::Foreign(self.dir.clone()))?;
        }
        // The certificate comes last, since it marks the directory as complete.
        store(&dir, CA_FILE, &ca)?;
        store(&dir, KEY_FILE, &key)?;
        store(&dir, CERTIFICATE_FILE, &certificate)
    }
}

/// Writes a file whole or not at all, and for its owner alone.
fn store(dir: &Path, name: &str, text: &str) -> Result<(), AuthorityError> {
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let mut draft = tempfile::NamedTempFile::new_in(dir)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(dir.join(name))?;
        fs::File::open(dir)?.sync_all()
    };
    write().map_err(|error| AuthorityError::Writing { path: dir.join(name), error })
}
