//! The state of a brick's disk: how full it is, and what is damaged.

use std::collections::BTreeSet;

use crate::protocol::{Key, Refusal};

/// More are found again by the next read or scrub.
const MAX_DAMAGED_KEYS: usize = 256;
/// The room that is kept unless a setting says otherwise, or a quarter of a small disk.
const RESERVE_BYTES: u64 = 128 << 20;

#[derive(Default)]
pub struct Health {
    min_free: Option<u64>,
    reserve_bytes: u64,
    pub free_bytes: Option<u64>,
    damaged: BTreeSet<Key>,
    pub ruin: Option<String>,
}

impl Health {
    pub fn new(min_free: Option<u64>) -> Health {
        Health { min_free, ..Health::default() }
    }

    pub fn note_space(&mut self, free_bytes: u64, disk_bytes: u64) {
        self.reserve_bytes = self.min_free.unwrap_or(RESERVE_BYTES.min(disk_bytes / 4));
        self.free_bytes = Some(free_bytes);
    }

    /// `new` data must leave the reserve alone. The repairs that reads need may use half of it.
    pub fn check_room(&self, new: bool) -> Result<(), Refusal> {
        let needed = if new { self.reserve_bytes } else { self.reserve_bytes / 2 };
        if self.free_bytes.is_some_and(|free| free < needed) {
            Err(Refusal::DiskFull)
        } else {
            Ok(())
        }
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
