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
    #[serde(with = "super::time::or_never")]
    pub rebalance_after: Option<Duration>,
    #[serde(deserialize_with = "super::spelling::truth")]
    pub relieve_disks: bool,
    #[serde(with = "super::time::or_never")]
    pub keep_damaged: Option<Duration>,
    pub move_rate: Option<Size>,
    pub rebuild_rate: Size,
    pub scrub_rate: Size,
    pub piece: Size,
}

impl Default for RepairConfig {
    fn default() -> Self {
        RepairConfig {
            interval: Duration::from_secs(10),
            purge_after: Duration::from_secs(60),
            rebalance_after: Some(Duration::from_secs(300)),
            relieve_disks: true,
            keep_damaged: Some(Duration::from_secs(7 * 24 * 3600)),
            move_rate: None,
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
        within_time("repair.purge_after", self.purge_after, times.clone())?;
        for (key, time) in
            [("rebalance_after", self.rebalance_after), ("keep_damaged", self.keep_damaged)]
        {
            time.map_or(Ok(()), |time| within_time(&format!("repair.{key}"), time, times.clone()))?;
        }
        let sizes = [
            ("move_rate", self.move_rate.unwrap_or(Size::MAX)),
            ("rebuild_rate", self.rebuild_rate),
            ("scrub_rate", self.scrub_rate),
            ("piece", self.piece),
        ];
        sizes.into_iter().try_for_each(|(key, size)| {
            within(&format!("repair.{key}"), size, Size(1 << 10)..=Size::MAX)
        })
    }
}
