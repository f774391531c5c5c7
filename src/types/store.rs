//! For tests: keys and pages in memory, which runs are given one by one as the steward would.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Place;
use crate::protocol::workspace::{Overlay, Stored, Workspace};
use crate::protocol::{ClusterTime, Key, Record, Table, Version};

pub struct Store {
    pub records: BTreeMap<Key, Record>,
    pub now_ms: u64,
    /// Below a page's size, this makes trees high.
    pub max_value_bytes: usize,
    /// Of the last call: how often it ran, and how many records it used and changed.
    pub runs: usize,
    pub used: usize,
    pub changed: usize,
    random: fastrand::Rng,
}

impl Store {
    pub fn new(max_value_bytes: usize) -> Store {
        let (records, runs, used, changed) = Default::default();
        let random = fastrand::Rng::with_seed(1);
        Store { records, now_ms: 1_000_000, max_value_bytes, runs, used, changed, random }
    }

    pub fn key(name: &str) -> Key {
        Key::new(Table::default(), Bytes::copy_from_slice(name.as_bytes())).expect("a short name")
    }

    pub fn on<R>(&mut self, name: &str, mut work: impl FnMut(&mut Place<'_>) -> R) -> R {
        self.run(|keys| Place::within(keys, &Store::key(name), true, &mut work))
    }

    /// Repeats `work` until it has lacked nothing, and stores what it has then changed.
    pub fn run<R>(&mut self, mut work: impl FnMut(&mut Workspace) -> R) -> R {
        let (overlay, now_us) = (Overlay::default(), self.now_ms * 1000);
        let time = ClusterTime { early_us: now_us, late_us: now_us };
        self.runs = 0;
        loop {
            self.runs += 1;
            let mut keys = Workspace::new(Some(overlay.clone()), time, self.max_value_bytes);
            keys.entropy = self.random.u64(..);
            let result = work(&mut keys);
            let (is_complete, used) = (keys.is_complete(), keys.into_used());
            (self.used, self.changed) = (used.len(), 0);
            for (key, used) in used {
                let record = self.records.get(&key).cloned().unwrap_or(Record::ABSENT);
                if let Some(wants_value) = used.lacks {
                    let (head, is_empty) = (record.head(), record.value.is_empty());
                    let value = (wants_value || is_empty).then_some(record.value);
                    let stored = Stored { head, value, floor_us: 0, is_usable: true };
                    overlay.write().insert(key, stored);
                } else if is_complete && used.draft.changed {
                    self.changed += 1;
                    let version = Version { time: 1, ..record.version }.next_step();
                    match used.draft.entry() {
                        Some(_) => self.records.insert(key, used.draft.into_record(version)),
                        None => self.records.remove(&key),
                    };
                }
            }
            if is_complete {
                return result;
            }
        }
    }

    #[cfg(test)]
    pub fn pages(&self) -> usize {
        self.records.keys().filter(|key| key.is_page()).count()
    }

    /// Frees the pages that no root names, as repair does.
    #[cfg(test)]
    pub fn collect(&mut self) {
        for tree in
            self.records.keys().filter_map(Key::tree).collect::<std::collections::BTreeSet<_>>()
        {
            if self.run(|keys| super::tree::is_abandoned(keys, tree)) {
                self.records.retain(|key, _| key.tree() != Some(tree));
            }
        }
    }
}
