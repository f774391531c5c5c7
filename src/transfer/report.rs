//! What a transfer has done.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use super::{HIGH_DATABASE, Item};
use crate::protocol::Kind;

const MAX_REASONS: usize = 32;
pub const MAX_NAMES: usize = 1 << 22;
const MAX_WARNINGS: usize = 32;
const MORE_WARNINGS: &str = "there is more to say of other keys, as above";
const EXAMPLE_BYTES: usize = 60;

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub strings: u64,
    pub hashes: u64,
    pub lists: u64,
    pub sets: u64,
    pub sorted_sets: u64,
    pub streams: u64,
    /// Of their keys and values.
    pub bytes: u64,
    /// Keys that had expired, and keys that existed and were to be kept. Neither were written.
    pub expired: u64,
    pub kept: u64,
    /// By what they are.
    pub left_out: BTreeMap<String, LeftOut>,
    /// The hashes of the names of those that would belong in a table, up to [`MAX_NAMES`].
    #[serde(skip)]
    pub left_out_names: HashSet<u64>,
    /// What else may be missing.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct LeftOut {
    pub keys: u64,
    /// The start of one key, in printable ASCII.
    pub example: String,
}

fn example(key: &[u8]) -> String {
    key[..key.len().min(EXAMPLE_BYTES)].escape_ascii().to_string()
}

impl Report {
    pub fn keys(&self) -> u64 {
        self.strings + self.hashes + self.lists + self.sets + self.sorted_sets + self.streams
    }

    pub fn count(&mut self, item: &Item) {
        match item.content.kind() {
            Kind::Tombstone => return,
            Kind::String => self.strings += 1,
            Kind::Hash | Kind::HashTree | Kind::ExpiringHash => self.hashes += 1,
            Kind::List => self.lists += 1,
            Kind::Set => self.sets += 1,
            Kind::SortedSet => self.sorted_sets += 1,
            Kind::Stream => self.streams += 1,
        }
        self.bytes += item.bytes() as u64;
    }

    /// `what` goes on from the name of the key.
    pub fn warn_of(&mut self, key: &[u8], what: &str) {
        match self.warnings.len() {
            ..MAX_WARNINGS => self.warnings.push(format!("\"{}\" {what}", example(key))),
            MAX_WARNINGS => self.warnings.push(MORE_WARNINGS.into()),
            _ => {}
        }
    }

    pub fn warn_of_changes(&mut self, key: &[u8]) {
        let what = "was changed while it was read in pieces, so the copy is not of one moment; \
            that of a list may lack or repeat elements";
        self.warn_of(key, what);
    }

    pub fn leave_out(&mut self, what: &str, key: &[u8]) {
        if what != HIGH_DATABASE && self.left_out_names.len() < MAX_NAMES {
            self.left_out_names.insert(xxh3_64(key));
        }
        let has_room = self.left_out.len() < MAX_REASONS || self.left_out.contains_key(what);
        let reason =
            self.left_out.entry(if has_room { what } else { "keys of other types" }.into());
        reason.or_insert_with(|| LeftOut { keys: 0, example: example(key) }).keys += 1;
    }

    /// Whether a key of that name has been left out of any table.
    pub fn lacks(&self, key: &[u8]) -> bool {
        !self.left_out_names.is_empty() && self.left_out_names.contains(&xxh3_64(key))
    }

    /// Adds what the source has left out.
    pub fn absorb(&mut self, source: Report) {
        self.left_out_names.extend(source.left_out_names);
        self.warnings.extend(source.warnings);
        for (what, LeftOut { keys, example }) in source.left_out {
            self.left_out.entry(what).or_insert(LeftOut { keys: 0, example }).keys += keys;
        }
    }
}
