//! What a transfer has done.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Item;
use crate::protocol::Kind;

const MAX_REASONS: usize = 32;
const EXAMPLE_BYTES: usize = 60;

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub strings: u64,
    pub hashes: u64,
    /// Of their keys and values.
    pub bytes: u64,
    /// Keys that had expired, and keys that existed and were to be kept. Neither were written.
    pub expired: u64,
    pub kept: u64,
    /// By what they are.
    pub left_out: BTreeMap<String, LeftOut>,
    /// What else may be missing.
    pub warnings: Vec<&'static str>,
}

#[derive(Debug, Serialize)]
pub struct LeftOut {
    pub keys: u64,
    /// The start of one key, in printable ASCII.
    pub example: String,
}

impl Report {
    pub fn keys(&self) -> u64 {
        self.strings + self.hashes
    }

    pub fn count(&mut self, item: &Item) {
        match item.entry.kind {
            Kind::String => self.strings += 1,
            Kind::Hash => self.hashes += 1,
            Kind::Tombstone => return,
        }
        self.bytes += (item.key.len() + item.entry.value.len()) as u64;
    }

    pub fn leave_out(&mut self, what: &str, key: &[u8]) {
        let example = || key[..key.len().min(EXAMPLE_BYTES)].escape_ascii().to_string();
        let has_room = self.left_out.len() < MAX_REASONS || self.left_out.contains_key(what);
        let reason =
            self.left_out.entry(if has_room { what } else { "keys of other types" }.into());
        reason.or_insert_with(|| LeftOut { keys: 0, example: example() }).keys += 1;
    }

    /// Adds what the source has left out.
    pub fn absorb(&mut self, source: Report) {
        self.warnings.extend(source.warnings);
        for (what, LeftOut { keys, example }) in source.left_out {
            self.left_out.entry(what).or_insert(LeftOut { keys: 0, example }).keys += keys;
        }
    }
}
