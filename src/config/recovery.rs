//! The settings under `[recovery]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ConfigError, within, within_time};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// What the anomaly detector does about a slow brick.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DetectorMode {
    On,
    Observe,
    Off,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecoveryConfig {
    pub detector: DetectorMode,
    pub anomaly_threshold: usize,
    #[serde(deserialize_with = "super::spelling::truth")]
    pub learn: bool,
    #[serde(with = "super::time")]
    pub warm_up: Duration,
    pub max_restarts: usize,
    #[serde(with = "super::time")]
    pub restart_window: Duration,
    #[serde(with = "super::time")]
    pub quarantine: Duration,
    #[serde(with = "super::time")]
    pub rejuvenate_after: Option<Duration>,
    #[serde(deserialize_with = "super::spelling::command")]
    pub restart_command: Vec<String>,
    #[serde(deserialize_with = "super::spelling::command")]
    pub grow_command: Vec<String>,
    #[serde(with = "super::time::or_never")]
    pub lost_after: Option<Duration>,
    #[serde(with = "super::time")]
    pub command_interval: Duration,
    #[serde(deserialize_with = "super::spelling::truth")]
    pub allow_faults: Option<bool>,
}

impl Default for RecoveryConfig {
    fn default() -> Self {
        RecoveryConfig {
            detector: DetectorMode::On,
            anomaly_threshold: 2,
            learn: true,
            warm_up: Duration::from_secs(4),
            max_restarts: 10,
            restart_window: Duration::from_secs(300),
            quarantine: Duration::from_secs(240),
            rejuvenate_after: None,
            restart_command: Vec::new(),
            grow_command: Vec::new(),
            lost_after: Some(Duration::from_secs(600)),
            command_interval: Duration::from_secs(300),
            allow_faults: None,
        }
    }
}

impl RecoveryConfig {
    pub fn faults_allowed(&self) -> bool {
        self.allow_faults == Some(true)
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        within("recovery.anomaly_threshold", self.anomaly_threshold, 1..=30)?;
        within("recovery.max_restarts", self.max_restarts, 1..=10_000)?;
        within_time("recovery.warm_up", self.warm_up, Duration::ZERO..=YEAR)?;
        let times = [
            ("restart_window", Some(self.restart_window)),
            ("quarantine", Some(self.quarantine)),
            ("rejuvenate_after", self.rejuvenate_after),
            ("lost_after", self.lost_after),
            ("command_interval", Some(self.command_interval)),
        ];
        for (key, time) in times {
            time.map_or(Ok(()), |time| {
                within_time(&format!("recovery.{key}"), time, Duration::from_secs(1)..=YEAR)
            })?;
        }
        Ok(())
    }
}
