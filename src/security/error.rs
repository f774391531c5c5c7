//! Why certificates cannot be read, used or made.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum CertificateError {
    #[error("cannot read {}: {error}", .path.display())]
    Unreadable { path: PathBuf, error: io::Error },
    #[error("there is no {file}")]
    Missing { file: String },
    #[error("{file} is not a certificate in PEM form")]
    NotPem { file: String },
    #[error("{file} has no usable certificate")]
    NoUsableRoot { file: String },
    #[error("{file} is not an unencrypted key in PEM form")]
    NotKey { file: String },
    #[error("tls.crt is not a node's certificate of the CA in ca.crt ({0})")]
    NotOfNode(Box<dyn std::error::Error + Send + Sync>),
    #[error("tls.key and tls.crt do not work together ({0})")]
    Mismatch(rustls::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Verifier(#[from] rustls::server::VerifierBuilderError),
    #[error(
        "cannot use the certificates in {}: {error}; name a directory that `dstore certs` made",
        .dir.display()
    )]
    InDirectory { dir: PathBuf, error: Box<CertificateError> },
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}
