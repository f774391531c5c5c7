//! Keys and their place in the keyspace.

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How many tables (Redis's databases) there are.
pub const TABLES: usize = 16;
/// No configuration allows a longer key.
pub const KEY_CEILING_BYTES: usize = 32 << 10;

/// A key's hash with its bits reversed, so that a hash suffix is one contiguous range.
pub type Position = u64;

/// A table number below [`TABLES`].
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(try_from = "u8")]
pub struct Table(u8);

impl Table {
    pub fn number(self) -> u8 {
        self.0
    }
}

impl TryFrom<u8> for Table {
    type Error = String;

    fn try_from(number: u8) -> Result<Self, String> {
        if usize::from(number) < TABLES {
            Ok(Table(number))
        } else {
            Err(format!("there is no table {number}; use 0 to {}", TABLES - 1))
        }
    }
}

/// A table and a byte string. Keys sort in storage order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "(Table, Bytes)")]
pub struct Key {
    position: Position,
    table: Table,
    name: Bytes,
}

impl Key {
    pub fn new(table: Table, name: Bytes) -> Result<Key, String> {
        if name.len() > KEY_CEILING_BYTES {
            return Err(format!(
                "the key has {} bytes, over any limit that limits.max_key can set; shorten it",
                name.len()
            ));
        }
        let position = xxh3_64_with_seed(&name, table.0.into()).reverse_bits();
        Ok(Key { position, table, name })
    }

    /// A bound for searches, which sorts before every key at `position`.
    pub fn before_all_at(position: Position) -> Key {
        Key { position, table: Table(0), name: Bytes::new() }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn table(&self) -> Table {
        self.table
    }

    pub fn name(&self) -> &Bytes {
        &self.name
    }

    /// A key of table 0.
    #[cfg(test)]
    pub fn of(name: &str) -> Key {
        Key::new(Table(0), Bytes::copy_from_slice(name.as_bytes())).unwrap()
    }
}

impl TryFrom<(Table, Bytes)> for Key {
    type Error = String;

    fn try_from((table, name): (Table, Bytes)) -> Result<Self, String> {
        Key::new(table, name)
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.table, &self.name).serialize(serializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored data is ordered and placed by this hash, so it can never change.
    #[test]
    fn the_position_is_the_reversed_xxh3_hash() {
        assert_eq!(Key::of("").position().reverse_bits(), 0x2d06_8005_38d3_94c2);
    }
}
