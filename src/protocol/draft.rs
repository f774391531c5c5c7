//! One key as a pure function sees and changes it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::planted::Bug;
use super::{ClusterTime, Head, Kind, Record, Version};

/// What a live key holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub kind: Kind,
    pub value: Bytes,
    pub expires_at_ms: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Draft {
    entry: Option<Entry>,
    /// The length of the value, which a read of the head alone leaves out of the entry.
    pub value_bytes: usize,
    /// Stands for the state that it started from: zero for a key with no record, and the same for as
    /// long as nobody writes the key. It has no order.
    pub version: Version,
    /// Stands for the floors by which it was read. A key that has no record in two reads with equal
    /// floors has had none in between.
    pub floors: u64,
    pub time: ClusterTime,
    pub changed: bool,
    /// It was deleted, perhaps while it was absent already.
    pub deleted: bool,
    /// The largest value that can be stored.
    pub max_value_bytes: usize,
    /// Some node may run a release that knows no trees.
    pub must_stay_flat: bool,
}

/// The state of a key, by which a later change shows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seen {
    version: Version,
    was_live: bool,
}

impl Seen {
    pub fn of(draft: &Draft) -> Seen {
        Seen { version: draft.version, was_live: draft.entry.is_some() }
    }

    /// Whether nothing at all has happened to the key since it was read by these `floors`.
    pub fn has_lasted(self, floors: u64, now: &Draft) -> bool {
        self == Seen::of(now) && (self.version != Version::ZERO || floors == now.floors)
    }

    /// A key that was dead and has since been purged has not changed.
    pub fn is_unchanged(self, now: &Draft) -> bool {
        let same_version = now.version == self.version || now.version == Version::ZERO;
        (now.entry.is_some() == self.was_live && same_version) || Bug::WatchIsIgnored.is_planted()
    }
}

impl Draft {
    pub fn new(head: Head, value: Bytes, time: ClusterTime, max_value_bytes: usize) -> Draft {
        let Head { version, kind, expires_at_ms, value_bytes } = head;
        let version = Version { writer: version.identity(), ..Version::ZERO };
        let entry = head.is_live(time.early_ms()).then_some(Entry { kind, value, expires_at_ms });
        let value_bytes = if entry.is_some() { value_bytes as usize } else { 0 };
        let (floors, changed, deleted, must_stay_flat) = Default::default();
        Draft {
            entry,
            value_bytes,
            version,
            floors,
            time,
            changed,
            deleted,
            max_value_bytes,
            must_stay_flat,
        }
    }

    pub fn entry(&self) -> Option<&Entry> {
        self.entry.as_ref()
    }

    /// Replaces the key. An entry that has expired already deletes it.
    pub fn set(&mut self, entry: Option<Entry>) {
        let entry =
            entry.filter(|entry| entry.expires_at_ms.is_none_or(|at| at > self.time.early_ms()));
        self.changed |= self.entry.is_some() || entry.is_some();
        self.deleted |= entry.is_none();
        self.value_bytes = entry.as_ref().map_or(0, |entry| entry.value.len());
        self.entry = entry;
    }

    /// Replaces the value, and keeps the expiry.
    pub fn set_value(&mut self, kind: Kind, value: Bytes) {
        let expires_at_ms = self.entry.as_ref().and_then(|entry| entry.expires_at_ms);
        self.set(Some(Entry { kind, value, expires_at_ms }));
    }

    pub fn into_record(self, version: Version) -> Record {
        match self.entry {
            Some(Entry { kind, value, expires_at_ms }) => {
                Record { version, kind, expires_at_ms, value }
            }
            None => Record { version, ..Record::ABSENT },
        }
    }
}
