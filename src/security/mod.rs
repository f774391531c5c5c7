//! Passwords, certificates and TLS, for the bridge, the gateway and HTTP alike.

#[cfg(feature = "server")]
pub mod authority;
mod certificates;
mod error;
#[cfg(feature = "server")]
pub mod foreign;
mod pending_logins;
mod stream;

use std::sync::Arc;

pub use self::certificates::{Certificates, Files, Purpose};
pub use self::error::CertificateError;
pub use self::pending_logins::{PendingLogin, PendingLogins};
pub use self::stream::{Accepted, Stream};
use crate::protocol::{Role, Secret};

/// What a process proves itself with, and checks its callers against.
#[derive(Clone, Default)]
pub struct Credentials {
    pub password: Option<Secret>,
    pub admin_password: Option<Secret>,
    pub certificates: Option<Arc<Certificates>>,
}

impl Credentials {
    /// What a caller is by the password that it gives, if it gives one.
    pub fn role(&self, given: Option<&[u8]>) -> Option<Role> {
        let is_given = |secret: &Option<Secret>| {
            secret.as_ref().zip(given).is_some_and(|(secret, given)| secret.accepts(given))
        };
        match (is_given(&self.admin_password), is_given(&self.password)) {
            (true, _) => Some(Role::Admin),
            (_, true) => Some(Role::Client),
            _ if self.password.is_some() => None,
            _ if self.admin_password.is_some() => given.is_none().then_some(Role::Client),
            _ if self.certificates.is_some() => Some(Role::Client),
            _ => Some(Role::Admin),
        }
    }

    /// The password to give on the bridge. Where there are certificates, only they make an admin.
    pub fn login(&self) -> Option<&Secret> {
        match &self.certificates {
            Some(certificates) if certificates.has_identity() => None,
            Some(_) => self.password.as_ref().or(self.admin_password.as_ref()),
            None => self.admin_password.as_ref().or(self.password.as_ref()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the system gives no random numbers")]
pub struct NoRandomness;

/// A password that nobody can guess.
pub fn random_secret() -> Result<Secret, NoRandomness> {
    let drawn = ring::rand::generate::<[u8; 24]>(&ring::rand::SystemRandom::new());
    let bytes = drawn.map_err(|_| NoRandomness)?.expose();
    Ok(Secret::new(bytes.map(|byte| format!("{byte:02x}")).concat()))
}
