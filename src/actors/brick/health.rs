//! The state of a brick's disk: how full it is, and what is damaged.

use std::collections::BTreeSet;

use crate::protocol::{Key, Refusal};

/// More are found again by the next read or scrub.
const MAX_DAMAGED_KEYS: usize = 256;
/// The room that new data leaves free, unless a setting says otherwise or the disk is small.
const MIN_FREE_BYTES: u64 = 128 << 20;
/// A small disk keeps one part in this many free.
const SMALL_DISK_PARTS: u64 = 50;
/// A disk is close to full with less than so many times that room.
const CLOSE_TO_FULL: u64 = 3;

#[derive(Default)]
pub struct Health {
    min_free: Option<u64>,
    pub needed_bytes: u64,
    pub free_bytes: Option<u64>,
    damaged: BTreeSet<Key>,
    /// Damage that cannot be pinned on single keys, so that only a rebuild cures it.
    pub ruin: Option<String>,
}

impl Health {
    pub fn new(min_free: Option<u64>) -> Health {
        Health { min_free, ..Health::default() }
    }

    pub fn note_space(&mut self, free_bytes: u64, disk_bytes: u64) {
        let usual = MIN_FREE_BYTES.min(disk_bytes / SMALL_DISK_PARTS);
        self.needed_bytes = self.min_free.unwrap_or(usual).max(1);
        self.free_bytes = Some(free_bytes);
    }

    /// The storage has refused a write for lack of room. This holds until the next measurement.
    pub fn note_full(&mut self) {
        self.free_bytes = Some(0);
    }

    /// Whether new data may be written. Repairs and deletes go on for as long as the storage takes them.
    pub fn check_room(&self) -> Result<(), Refusal> {
        if self.free_bytes.is_some_and(|free| free < self.needed_bytes) {
            Err(Refusal::DiskFull)
        } else {
            Ok(())
        }
    }

    /// 0 with room to spare, 1 if it is close to full, and 2 if it is full.
    pub fn tightness(&self) -> usize {
        let marks = [self.needed_bytes.saturating_mul(CLOSE_TO_FULL), self.needed_bytes];
        marks.iter().filter(|&&mark| self.free_bytes.is_some_and(|free| free < mark)).count()
    }

    pub fn note_damage(&mut self, key: Key) {
        if self.damaged.len() < MAX_DAMAGED_KEYS {
            self.damaged.insert(key);
        }
    }

    pub fn damaged(&self) -> usize {
        self.damaged.len()
    }

    pub fn take_damaged(&mut self) -> Vec<Key> {
        std::mem::take(&mut self.damaged).into_iter().collect()
    }

    pub fn note_ruin(&mut self, why: &str) {
        self.ruin.get_or_insert_with(|| why.into());
    }
}
