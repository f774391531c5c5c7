//! The settings under `[brick]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ConfigError, Size, time, within, within_time};

const SECTOR_BYTES: usize = 512;
/// One kind of background work takes at most one part in so many of a put queue.
const BACKGROUND_PARTS: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BrickConfig {
    pub engine: Option<Engine>,
    pub record_size: Size,
    pub min_free: Option<Size>,
    pub read_workers: usize,
    pub ts_workers: usize,
    pub put_workers: usize,
    pub read_queue: usize,
    pub ts_queue: usize,
    pub put_queue: usize,
    pub queue_memory: Size,
    pub version_cache: Size,
    pub value_cache: Size,
    pub block_cache: Size,
    #[serde(with = "time")]
    pub timestamp_tolerance: Duration,
}

/// How a brick stores its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    Lsm,
    Fixed,
}

impl Default for BrickConfig {
    fn default() -> Self {
        BrickConfig {
            engine: None,
            record_size: Size(4 << 10),
            min_free: None,
            read_workers: 2,
            ts_workers: 1,
            put_workers: 1,
            read_queue: 8192,
            ts_queue: 8192,
            put_queue: 8192,
            queue_memory: Size(64 << 20),
            version_cache: Size(32 << 20),
            value_cache: Size(128 << 20),
            block_cache: Size(32 << 20),
            timestamp_tolerance: Duration::ZERO,
        }
    }
}

impl BrickConfig {
    /// How many puts one kind of background work may have on their way. More would crowd out the
    /// clients' calls. The other bricks' queues are taken to be as long as this one's.
    pub fn background_puts(&self) -> usize {
        (self.put_queue / BACKGROUND_PARTS).max(1)
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let queues = [
            ("read", self.read_workers, self.read_queue),
            ("ts", self.ts_workers, self.ts_queue),
            ("put", self.put_workers, self.put_queue),
        ];
        for (queue, workers, length) in queues {
            within(&format!("brick.{queue}_workers"), workers, 1..=256)?;
            within(&format!("brick.{queue}_queue"), length, 1..=1 << 20)?;
        }
        within("brick.record_size", self.record_size, Size(SECTOR_BYTES)..=Size(1 << 20))?;
        if !self.record_size.0.is_multiple_of(SECTOR_BYTES) {
            let bytes = self.record_size.0;
            return Err(ConfigError::UnalignedRecords { bytes, sector_bytes: SECTOR_BYTES });
        }
        within("brick.queue_memory", self.queue_memory, Size(1 << 10)..=Size::MAX)?;
        within("brick.version_cache", self.version_cache, Size(0)..=Size::MAX)?;
        within("brick.value_cache", self.value_cache, Size(0)..=Size::MAX)?;
        within("brick.block_cache", self.block_cache, Size(0)..=Size::MAX)?;
        let tolerance_range = Duration::ZERO..=Duration::from_secs(1);
        within_time("brick.timestamp_tolerance", self.timestamp_tolerance, tolerance_range)
    }
}
