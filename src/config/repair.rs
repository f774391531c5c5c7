//! The settings under `[repair]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ConfigError, Size, within, within_time};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RepairConfig {
    #[serde(with = "super::time")]
    pub interval: Duration,
    #[serde(with = "super::time")]
    pub purge_after: Duration,
    pub move_rate: Size,
    pub rebuild_rate: Size,
    pub scrub_rate: Size,
    pub piece: Size,
}

impl Default for RepairConfig {
    fn default() -> Self {
        RepairConfig {
            interval: Duration::from_secs(10),
            purge_after: Duration::from_secs(60),
            move_rate: Size(4 << 20),
            rebuild_rate: Size(128 << 20),
            scrub_rate: Size(1 << 20),
            piece: Size(32 << 20),
        }
    }
}

impl RepairConfig {
    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let times = Duration::from_millis(10)..=Duration::from_secs(365 * 24 * 3600);
        within_time("repair.interval", self.interval, times.clone())?;
        within_time("repair.purge_after", self.purge_after, times)?;
        let sizes = [
            ("move_rate", self.move_rate),
            ("rebuild_rate", self.rebuild_rate),
            ("scrub_rate", self.scrub_rate),
            ("piece", self.piece),
        ];
        sizes.into_iter().try_for_each(|(key, size)| {
            within(&format!("repair.{key}"), size, Size(1 << 10)..=Size::MAX)
        })
    }
}
