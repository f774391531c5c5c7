//! The settings under `[backup]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ConfigError, within, within_time};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BackupConfig {
    pub dir: Option<PathBuf>,
    #[serde(deserialize_with = "super::spelling::command")]
    pub command: Vec<String>,
    #[serde(deserialize_with = "super::spelling::command")]
    pub remove_command: Vec<String>,
    #[serde(with = "super::time")]
    pub every: Duration,
    pub keep: usize,
}

impl Default for BackupConfig {
    fn default() -> Self {
        BackupConfig {
            dir: None,
            command: Vec::new(),
            remove_command: Vec::new(),
            every: DAY,
            keep: 7,
        }
    }
}

impl BackupConfig {
    pub fn is_on(&self) -> bool {
        self.dir.is_some() || !self.command.is_empty()
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        within_time("backup.every", self.every, Duration::from_secs(1)..=365 * DAY)?;
        within("backup.keep", self.keep, 1..=200)?;
        let lacks = |words: &[String], part| !words.is_empty() && !words.concat().contains(part);
        Err(ConfigError::Backup(match () {
            () if !self.is_on() && *self != BackupConfig::default() => {
                "no backup would be taken; set backup.dir or backup.command"
            }
            () if self.dir.as_ref().is_some_and(|dir| dir.as_os_str().is_empty()) => {
                "backup.dir is empty; name a directory"
            }
            () if lacks(&self.command, "{file}") => {
                "backup.command must have {file} in one of its words"
            }
            () if lacks(&self.remove_command, "{name}") => {
                "backup.remove_command must have {name} in one of its words"
            }
            () => return Ok(()),
        }))
    }
}
