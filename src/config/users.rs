//! The named users of the Redis port. The gateway knows the commands, and so checks the rules for those.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::error::{ConfigError, UserError};
use super::{Config, check_name, read_secret, spelling};
use crate::protocol::{Secret, TABLES};

const MAX_USERS: usize = 1024;
/// Each key of each command is matched against the patterns.
const MAX_PATTERN_BYTES: usize = 4 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UserConfig {
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    #[serde(deserialize_with = "spelling::list")]
    pub commands: Vec<String>,
    #[serde(deserialize_with = "spelling::texts")]
    pub keys: Vec<String>,
    #[serde(deserialize_with = "spelling::optional_texts")]
    pub channels: Option<Vec<String>>,
    pub databases: Option<Vec<u8>>,
}

impl Default for UserConfig {
    fn default() -> Self {
        UserConfig {
            password: None,
            password_file: None,
            commands: vec!["@all".into()],
            keys: vec!["*".into()],
            channels: None,
            databases: None,
        }
    }
}

/// Whether it is more likely a list, or a rule of Redis's own, than one pattern.
fn is_mistaken(pattern: &str) -> bool {
    pattern.starts_with(['~', '&', '%'])
        || pattern.contains(char::is_whitespace)
        || pattern.contains("*,")
        || matches!(pattern, "allkeys" | "allchannels")
}

impl UserConfig {
    pub fn channels(&self) -> &[String] {
        self.channels.as_ref().unwrap_or(&self.keys)
    }

    fn check(&self, config: &Config) -> Result<(), UserError> {
        let own = self.password.as_ref().ok_or(UserError::NoPassword)?;
        let others = || config.password.iter().chain(&config.admin_password);
        let patterns = || self.keys.iter().chain(self.channels.iter().flatten());
        if own.passwords().any(|own| others().any(|other| other.accepts(own.as_bytes()))) {
            Err(UserError::SharedPassword)
        } else if let Some(pattern) = patterns().find(|pattern| is_mistaken(pattern)) {
            Err(UserError::Pattern(pattern.clone()))
        } else if patterns().map(|pattern| pattern.len() + 1).sum::<usize>() > MAX_PATTERN_BYTES {
            Err(UserError::LongPatterns { max_bytes: MAX_PATTERN_BYTES })
        } else if self.databases.iter().flatten().any(|&number| usize::from(number) >= TABLES) {
            Err(UserError::NoSuchDatabase)
        } else {
            Ok(())
        }
    }
}

impl Config {
    pub(super) fn read_users_secrets(&mut self) -> Result<(), ConfigError> {
        for (name, user) in &mut self.users {
            let read =
                read_secret("password", user.password.take(), user.password_file.take().as_deref());
            let in_user = |error| UserError::Password(Box::new(error)).of(name);
            user.password = read.map_err(in_user)?;
        }
        Ok(())
    }

    pub(super) fn check_users(&self) -> Result<(), ConfigError> {
        super::within("the number of users", self.users.len(), 0..=MAX_USERS)?;
        for (name, user) in &self.users {
            check_name(name).map_err(|error| ConfigError::NameIn { key: "users", error })?;
            let checked = match &self.password {
                _ if name == "default" => Err(UserError::Default),
                None => Err(UserError::OpenDefault),
                Some(_) => user.check(self),
            };
            checked.map_err(|error| error.of(name))?;
        }
        Ok(())
    }
}
