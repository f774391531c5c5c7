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
use super::{Files, Purpose};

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

fn failed(error: rcgen::Error) -> String {
    format!("cannot make a certificate: {error}")
}

fn params(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams, String> {
    let mut params = CertificateParams::new(hosts).map_err(failed)?;
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_after = (SystemTime::now() + DAY * days).into();
    Ok(params)
}

impl Authority {
    /// Opens the CA in `dir`, or makes one.
    pub fn open(dir: &Path) -> Result<Authority, String> {
        let (known, known_key) = (read_pem(&dir.join(CA_FILE))?, read_pem(&dir.join(CA_KEY_FILE))?);
        let key = match (&known_key, &known) {
            (Some(key), _) => KeyPair::from_pem(key)
                .map_err(|_| format!("{} is not a key", dir.join(CA_KEY_FILE).display()))?,
            (None, None) => KeyPair::generate().map_err(failed)?,
            (None, Some(_)) => {
                return Err(format!(
                    "{} has {CA_FILE} but no {CA_KEY_FILE}; put that back, or start a new CA in another --dir",
                    dir.display()
                ));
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
                let made = params.self_signed(&key).map_err(failed)?.pem();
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
    pub fn issue(&self, name: &str, hosts: &[String], days: u32) -> Result<(), String> {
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
        let key = KeyPair::generate().map_err(failed)?;
        let certificate = params.signed_by(&key, &self.issuer).map_err(failed)?.pem();
        let [ca, key] = [self.certificate.clone(), key.serialize_pem()];
        if is_node {
            let [ca, certificate, key] = [&ca, &certificate, &key].map(|text| Some(text.clone()));
            Files { ca, certificate, key }.load(Purpose::Node).map_err(|_| {
                let dir = self.dir.display();
                format!("the CA in {dir} was not made by `dstore certs`; choose another --dir")
            })?;
        }
        // The certificate comes last, since it marks the directory as complete.
        store(&dir, CA_FILE, &ca)?;
        store(&dir, KEY_FILE, &key)?;
        store(&dir, CERTIFICATE_FILE, &certificate)
    }
}

/// Writes a file whole or not at all, and for its owner alone.
fn store(dir: &Path, name: &str, text: &str) -> Result<(), String> {
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let mut draft = tempfile::NamedTempFile::new_in(dir)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(dir.join(name))?;
        fs::File::open(dir)?.sync_all()
    };
    write().map_err(|error| format!("cannot write {}: {error}", dir.join(name).display()))
}
