//! Why settings cannot be used. Each message names the setting and the way out.

use std::io;
use std::net::IpAddr;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    /// `name` is what the user knows the file as, such as "the config a.toml".
    #[error("cannot read {name}: {error}")]
    Unreadable { name: String, error: io::Error },
    #[error("{name}, which is over 1 MiB, cannot be one; check the path")]
    FileTooLarge { name: String },
    #[error("{name}, {error}")]
    Malformed { name: String, error: TextError },
    #[error("the variable {name}: {error}")]
    Variable { name: String, error: serde_json::Error },
    #[error("{key} is {value}; use {least} to {most}")]
    OutOfRange { key: String, value: String, least: String, most: String },
    #[error(transparent)]
    Name(#[from] NameError),
    #[error("{key}: {error}")]
    NameIn { key: &'static str, error: NameError },
    #[error("users.{}: {error}", name.escape_debug())]
    User { name: String, error: UserError },
    #[error("dir is empty; name a directory")]
    EmptyDir,
    #[error("{0}")]
    Backup(&'static str),
    #[error(transparent)]
    Quorum(Box<dyn std::error::Error + Send + Sync>),
    #[error(
        "cluster.{key} is {set}, but this cluster was founded with {fixed}; \
         remove the setting, and use `dstore replicas` to change the number of copies"
    )]
    FixedAtFounding { key: &'static str, set: u8, fixed: usize },
    #[error(
        "brick.record_size is {bytes} bytes; use a multiple of {sector_bytes}, \
         so that a torn write harms no neighbour"
    )]
    UnalignedRecords { bytes: usize, sector_bytes: usize },
    #[error(transparent)]
    Access(#[from] AccessError),
}

/// What is wrong with the text of a file.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TextError {
    #[error("line {line}: not UTF-8 text; save the file as UTF-8")]
    Encoding { line: usize },
    /// `excerpt` is empty if the line may hold a password.
    #[error("line {line}{excerpt}: {}{}", .error.message(), retype(*.look_alike))]
    Toml {
        line: usize,
        excerpt: String,
        error: Box<toml::de::Error>,
        look_alike: Option<&'static str>,
    },
}

fn retype(look_alike: Option<&str>) -> String {
    look_alike.map(|what| format!("; retype the line, which has {what}")).unwrap_or_default()
}

/// The name of a node or a zone would not be plain text in a log, a table or a command.
#[derive(Debug, thiserror::Error)]
#[error("the name {name:?} is not allowed; use 1 to {max_bytes} letters, digits and -._:")]
pub struct NameError {
    pub name: String,
    pub max_bytes: usize,
}

/// What is wrong with the settings that decide who gets in.
#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error("both {key} and {key}_file are set; remove one")]
    GivenTwice { key: &'static str },
    #[error(
        "{name} must have a password of up to {max_bytes} bytes, \
         or up to {max_count} on lines of their own"
    )]
    UnfitPasswords { name: String, max_bytes: usize, max_count: usize },
    #[error("{name}: {error}")]
    Ambiguous { name: String, error: Box<dyn std::error::Error + Send + Sync> },
    #[error(
        "with a client password, nodes need credentials of their own; \
         give --certs or --admin-password-file"
    )]
    PeersCannotLogIn,
    #[error(
        "listening on {bind} needs {lacking}; or, on a network where everybody may read, \
         change and stop everything, give --insecure"
    )]
    Unguarded { bind: IpAddr, lacking: &'static str },
    #[error("admin_password is too short; use {min_bytes} characters or more")]
    ShortAdminPassword { min_bytes: usize },
    #[error("admin_password is the same as password; make them differ")]
    SamePasswords,
    #[error("redis_tls and http_tls need a certificate; set certs or public_certs")]
    TlsWithoutCertificate,
    #[error("public_certs is not used; set redis_tls or http_tls to true")]
    UnusedCertificate,
}

/// What is wrong with a named user.
#[derive(Debug, thiserror::Error)]
pub enum UserError {
    #[error(
        "that user is the one of the setting `password`, and may do everything; choose another name"
    )]
    Default,
    #[error(
        "without the setting `password`, anybody could do everything as the default user; set that too"
    )]
    OpenDefault,
    #[error("it needs a password or a password_file")]
    NoPassword,
    #[error(transparent)]
    Password(Box<ConfigError>),
    #[error("its password is also the client password or the admin's; make them differ")]
    SharedPassword,
    #[error(
        "{0:?} does not look like one pattern; write each by itself and without Redis's ~, % or &, \
         as in [\"cart:*\", \"session:*\"], and ? for such a character in a name"
    )]
    Pattern(String),
    #[error("its patterns are over {max_bytes} bytes; use fewer")]
    LongPatterns { max_bytes: usize },
    #[error("databases are numbered 0 to 15")]
    NoSuchDatabase,
}

impl UserError {
    pub(super) fn of(self, name: &str) -> ConfigError {
        ConfigError::User { name: name.into(), error: self }
    }
}
