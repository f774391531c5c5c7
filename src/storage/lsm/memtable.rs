//! The commits of one journal, sorted in memory until they are flushed.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};

use bytes::Bytes;

use super::entry::{Encoded, Entry};
use crate::protocol::{Key, Position};
use crate::storage::{StorageError, Totals};

/// What the map takes for an entry, beside the frame that its key and value point into.
const ENTRY_BYTES: u64 = 192;

#[derive(Clone, Default)]
pub struct Memtable {
    pub entries: BTreeMap<Key, Entry>,
    /// The size of the commits, which is about the most that a flush writes.
    pub bytes: u64,
    /// The totals after the last commit.
    pub totals: Totals,
    changes: u64,
}

/// A commit, decoded outside the lock that readers take.
pub struct Batch {
    entries: Vec<(Key, Entry)>,
    bytes: u64,
    totals: Totals,
}

impl Batch {
    pub fn decode(totals: Totals, frame: &Bytes) -> Result<Batch, StorageError> {
        let (mut rest, mut entries) = (&frame[..], Vec::new());
        while !rest.is_empty() {
            let encoded = Encoded::take(&mut rest)?;
            entries.push((encoded.key(frame)?, encoded.entry(frame, &[])?));
        }
        Ok(Batch { entries, bytes: (frame.len() + Totals::BYTES) as u64, totals })
    }
}

impl Memtable {
    pub fn apply(&mut self, batch: Batch) {
        self.bytes += batch.bytes;
        self.changes += batch.entries.len() as u64;
        self.totals = batch.totals;
        for (key, entry) in batch.entries {
            match self.entries.entry(key) {
                Vacant(place) => drop(place.insert(entry)),
                // Only the first change of a key replaces something that is in the tables.
                Occupied(mut old) => {
                    old.insert(Entry { replaces_large: old.get().replaces_large, ..entry });
                }
            }
        }
    }

    /// Bounds both its memory and the time that it takes to replay.
    pub fn weight(&self) -> u64 {
        self.bytes + self.changes * ENTRY_BYTES
    }

    pub fn from(&self, position: Position) -> impl Iterator<Item = (Key, Entry)> {
        let entries = self.entries.range(Key::before_all_at(position)..);
        entries.map(|(key, entry)| (key.clone(), entry.clone()))
    }
}
