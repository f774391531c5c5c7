//! When a journal is sealed and its commits are flushed.
//!
//! A flush holds up the syncs of its disk. Replicas get the same writes, so at one fixed size they
//! would all flush at once, and no quorum could go around that. Each draws its own sizes instead.

use std::ops::RangeInclusive;

use crate::protocol::BrickId;

/// A journal is full at either size. They bound what a restart replays, whatever the amount of
/// data. While the last one is still being flushed, it may grow to twice as much.
pub const JOURNAL_BYTES: u64 = 16 << 20;
const JOURNAL_ENTRIES: u64 = 24_000;
/// Smaller flushes would be more work for compaction.
const SEALED_AT_PERCENT: RangeInclusive<u64> = 70..=100;

pub fn percent_full(bytes: u64, entries: usize) -> u64 {
    (100 * bytes / JOURNAL_BYTES).max(100 * entries as u64 / JOURNAL_ENTRIES)
}

pub struct Sealing {
    random: fastrand::Rng,
    /// How full the journal that is being written should get.
    pub at_percent: u64,
}

impl Sealing {
    pub fn new(brick: BrickId) -> Sealing {
        let mut sealing = Sealing { random: fastrand::Rng::with_seed(brick.0), at_percent: 0 };
        sealing.draw();
        sealing
    }

    pub fn draw(&mut self) {
        self.at_percent = self.random.u64(SEALED_AT_PERCENT);
    }
}
