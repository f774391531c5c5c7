//! The calls that a Dlib has made, which travel in its node's beacon.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What a node has done for its clients since it started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    /// Reads of one key.
    pub get: CallStatistics,
    /// Plain writes and deletes.
    pub put: CallStatistics,
    /// Atomic updates.
    pub update: CallStatistics,
    /// The reads that brought a copy up to date before they returned.
    pub read_repairs: u64,
    /// The keys that its brick had missed, and has fetched.
    pub background_repairs: u64,
}

/// The calls of one kind, by their outcomes and by how long they took.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CallStatistics {
    /// They succeeded.
    pub ok: u64,
    /// They were wrong, as with a value over the limit.
    pub invalid: u64,
    /// They failed, and were not applied.
    pub unavailable: u64,
    /// They may or may not have been applied.
    pub unknown: u64,
    /// The time that all took together.
    pub total_us: u64,
    /// How many fell under each of [`BOUNDS_US`](Self::BOUNDS_US) and no lower one, and then under none.
    pub latencies: [u64; 16],
}

impl CallStatistics {
    /// The upper bounds of [`latencies`](Self::latencies).
    pub const BOUNDS_US: [u64; 15] = [
        100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
        1_000_000, 2_500_000, 5_000_000,
    ];

    pub(crate) fn time(&mut self, took: Duration) {
        let took_us = took.as_micros() as u64;
        self.total_us = self.total_us.saturating_add(took_us);
        self.latencies[Self::BOUNDS_US.partition_point(|&bound| bound < took_us)] += 1;
    }
}

impl Traffic {
    pub(crate) fn calls(&self) -> [(&'static str, &CallStatistics); 3] {
        [("get", &self.get), ("put", &self.put), ("update", &self.update)]
    }
}
