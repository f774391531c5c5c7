//! The running counts that are stored with every commit.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use super::{Change, StorageError};
use crate::protocol::{Head, Key, KeyCounts, Kind, TABLES, Version};

/// What an engine holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub commits: u64,
    /// Tombstones too.
    pub records: u64,
    /// Of keys and values.
    pub bytes: u64,
    pub keys: KeyCounts,
}

impl Totals {
    pub(super) const BYTES: usize = 8 * (3 + TABLES);

    /// The totals once `changes` are committed.
    pub(super) fn after(mut self, changes: &[Change]) -> Totals {
        self.commits += 1;
        for Change { key, record, replaces } in changes {
            self.count(key, &record.head(), 1);
            self.count(key, replaces, -1);
        }
        self
    }

    pub(super) fn count(&mut self, key: &Key, head: &Head, sign: i64) {
        let add =
            |total: &mut u64, amount: i64| *total = total.saturating_add_signed(sign * amount);
        if head.version != Version::ZERO {
            add(&mut self.records, 1);
            add(&mut self.bytes, key.name().len() as i64 + i64::from(head.value_bytes));
            let live = head.kind != Kind::Tombstone && key.is_users();
            add(&mut self.keys[usize::from(key.table().number())], live.into());
        }
    }

    pub(super) fn put(&self, buffer: &mut Vec<u8>) {
        let numbers = [self.commits, self.records, self.bytes].into_iter().chain(self.keys);
        numbers.for_each(|number| buffer.put_u64(number));
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<Totals, StorageError> {
        if bytes.len() < Totals::BYTES {
            return Err(StorageError::Damaged("the stored totals are too short".into()));
        }
        let [commits, records, size] = std::array::from_fn(|_| bytes.get_u64());
        Ok(Totals { commits, records, bytes: size, keys: std::array::from_fn(|_| bytes.get_u64()) })
    }
}
