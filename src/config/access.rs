//! The settings that decide who gets in.

use std::path::Path;

use super::Config;
use super::error::{AccessError, ConfigError};
use super::text::read_text;
use crate::protocol::Secret;

/// So that a login fits in what a stranger may send.
const MAX_PASSWORD_BYTES: usize = 1 << 10;
const MAX_PASSWORDS: usize = 4;
/// Only a program or a browser has to remember it.
const MIN_ADMIN_PASSWORD_BYTES: usize = 16;

/// The secret that the setting `key` has, or that the file of `{key}_file` does.
pub fn read_secret(
    key: &'static str,
    given: Option<Secret>,
    file: Option<&Path>,
) -> Result<Option<Secret>, ConfigError> {
    let (secret, source) = match (given, file) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => return Err(AccessError::GivenTwice { key }.into()),
        (Some(secret), None) => (secret, key.to_owned()),
        (None, Some(file)) => {
            let source = format!("the {key}_file {}", file.display());
            (Secret::new(read_text(file, &source)?), source)
        }
    };
    if let Err(error) = secret.check() {
        return Err(AccessError::Ambiguous { name: source, error: error.into() }.into());
    } else if secret.passwords().any(|password| password.trim() != password) {
        tracing::warn!(
            "in {source}, a space at the start or end of a line is part of the password"
        );
    }
    let is_fit = (1..=MAX_PASSWORDS).contains(&secret.passwords().count())
        && secret.passwords().all(|password| password.len() <= MAX_PASSWORD_BYTES);
    is_fit.then_some(Some(secret)).ok_or_else(|| {
        let (max_bytes, max_count) = (MAX_PASSWORD_BYTES, MAX_PASSWORDS);
        AccessError::UnfitPasswords { name: source, max_bytes, max_count }.into()
    })
}

impl Config {
    /// Replaces the names of password files with what they hold.
    pub fn read_secrets(&mut self) -> Result<(), ConfigError> {
        let read = |key, given: &mut Option<Secret>, file: &mut Option<std::path::PathBuf>| {
            read_secret(key, given.take(), file.take().as_deref()).map(|secret| *given = secret)
        };
        read("password", &mut self.password, &mut self.password_file)?;
        read("admin_password", &mut self.admin_password, &mut self.admin_password_file)?;
        self.read_users_secrets()
    }

    /// What a port that other hosts can reach would lack.
    pub fn unguarded(&self) -> Option<&'static str> {
        match (&self.password, &self.certs) {
            _ if self.bind.to_canonical().is_loopback() => None,
            (Some(_), Some(_)) => None,
            (None, Some(_)) => Some("a client password (--password-file or DSTORE_PASSWORD)"),
            (Some(_), None) => Some("certificates (--certs; `dstore certs` makes them)"),
            (None, None) => Some(
                "a client password (--password-file or DSTORE_PASSWORD) and certificates \
                 (--certs; `dstore certs` makes them)",
            ),
        }
    }

    /// Nodes in processes of their own cannot use the client password, which makes no admin.
    pub fn check_peers_can_log_in(&self) -> Result<(), ConfigError> {
        match (&self.password, &self.certs, &self.admin_password) {
            (Some(_), None, None) => Err(AccessError::PeersCannotLogIn.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn check_access(&self) -> Result<(), AccessError> {
        if let Some(lacking) = self.unguarded().filter(|_| !self.insecure) {
            return Err(AccessError::Unguarded { bind: self.bind, lacking });
        }
        for admin in self.admin_password.iter().flat_map(Secret::passwords) {
            if admin.len() < MIN_ADMIN_PASSWORD_BYTES {
                return Err(AccessError::ShortAdminPassword {
                    min_bytes: MIN_ADMIN_PASSWORD_BYTES,
                });
            } else if self.password.as_ref().is_some_and(|client| client.accepts(admin.as_bytes()))
            {
                return Err(AccessError::SamePasswords);
            }
        }
        let wants_tls = self.redis_tls || self.http_tls;
        match (wants_tls, &self.public_certs, &self.certs) {
            (true, None, None) => Err(AccessError::TlsWithoutCertificate),
            (false, Some(_), _) => Err(AccessError::UnusedCertificate),
            _ => Ok(()),
        }
    }
}
