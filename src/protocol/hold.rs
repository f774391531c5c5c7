//! A hold: a lasting promise, by which a slot leaves a key to the steward and gives no plain vote.
//!
//! It is a fourth record at the key's position, with its ballot for a version, so it is moved, rebuilt
//! and repaired like any other. Its release is the tombstone of the next step.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Head, Kind, Record, Version};

/// The most that a hold or its release stores beside the key.
pub const HOLD_BYTES: usize = 24;

/// Travels as an array, so its fields are frozen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub ballot: Version,
    /// The hash of the name of the steward's node.
    pub node: u64,
}

/// What a slot shows as it grants a hold. Travels as an array, so its fields are frozen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Granted {
    pub head: Head,
    /// Empty unless it was asked for.
    pub value: Bytes,
    pub promise: Version,
    pub accepted: Record,
}

impl Hold {
    pub fn node_id(name: &str) -> u64 {
        xxh3_64(name.as_bytes())
    }

    pub fn record(self) -> Record {
        let value = Bytes::copy_from_slice(&self.node.to_be_bytes());
        Record { version: self.ballot, kind: Kind::String, expires_at_ms: None, value }
    }

    /// The hold in a stored record, unless that is a release.
    pub fn of(record: &Record) -> Option<Hold> {
        let node = record.value.clone().try_get_u64().ok()?;
        Hold::is_in_force(&record.head()).then_some(Hold { ballot: record.version, node })
    }

    pub fn is_in_force(head: &Head) -> bool {
        head.kind != Kind::Tombstone
    }

    /// The record that ends this hold on a slot whose key has at least the version `needed`. No other
    /// hold sorts between the two.
    pub fn release(self, needed: Version) -> Record {
        let mut value = Vec::with_capacity(HOLD_BYTES);
        [needed.time, needed.writer, needed.step].into_iter().for_each(|part| value.put_u64(part));
        Record { version: self.ballot.next_step(), value: value.into(), ..Record::ABSENT }
    }

    /// The version that a slot must have before it takes `record` in the place of a hold.
    pub fn needed_for(record: &Record) -> Version {
        let mut value = &record.value[..];
        let [time, writer, step] = std::array::from_fn(|_| value.try_get_u64().unwrap_or(0));
        if record.kind == Kind::Tombstone { Version { time, writer, step } } else { Version::ZERO }
    }
}

impl Head {
    /// How the brick with this id lists a held key. No two slots agree on it, so that a Dlib of any
    /// release goes on to read the key.
    pub fn of_held_key(brick: u64) -> Head {
        let version = Version { time: u64::MAX, writer: brick, step: 0 };
        Head { version, kind: Kind::String, ..Head::ABSENT }
    }

    pub fn is_of_held_key(&self) -> bool {
        self.version.time == u64::MAX
    }
}
