//! Keys and their place in the keyspace.

use std::hash::{Hash, Hasher};

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How many tables (Redis's databases) there are.
pub const TABLES: usize = 16;
/// No configuration allows a longer key.
pub const KEY_CEILING_BYTES: usize = 32 << 10;

/// Marks the tag of a key that belongs to the cluster itself.
pub const INTERNAL: u8 = 0x80;
const PART_BITS: u8 = 0x70;
/// Begins the name of an internal key that is a page.
const PAGE_MARK: u8 = b'#';

/// Names the pages of one large collection. It is drawn at random, and never again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TreeId(pub u128);

/// A key's hash with its bits reversed, so that a hash suffix is one contiguous range.
pub type Position = u64;

/// Why something is not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("there is no table {0}; use 0 to {last}", last = TABLES - 1)]
    NoSuchTable(u8),
    #[error("the key has {0} bytes, over any limit that limits.max_key can set; shorten it")]
    TooLong(usize),
    #[error("unknown kind of key {0}")]
    UnknownPart(u8),
}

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
    type Error = KeyError;

    fn try_from(number: u8) -> Result<Self, KeyError> {
        if usize::from(number) < TABLES {
            Ok(Table(number))
        } else {
            Err(KeyError::NoSuchTable(number))
        }
    }
}

/// Which of the four records of a user's key.
///
/// The two that atomic updates use are stored, moved, repaired and purged like any tombstone, with a
/// ballot for their version. Keeping the highest of each is just what Paxos asks of an acceptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyPart {
    Record = 0,
    Promise = 1,
    Accepted = 2,
    /// See [`Hold`](super::Hold).
    Hold = 3,
}

/// A table, a byte string and a part. Keys sort in storage order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "(u8, Bytes)")]
pub struct Key {
    position: Position,
    /// From the highest bit down: [`INTERNAL`], the part in three bits, and the table in four.
    tag: u8,
    name: Bytes,
}

impl Key {
    pub fn new(table: Table, name: Bytes) -> Result<Key, KeyError> {
        if name.len() > KEY_CEILING_BYTES {
            return Err(KeyError::TooLong(name.len()));
        }
        Ok(Key::placed(table, name))
    }

    fn placed(table: Table, name: Bytes) -> Key {
        Key { position: position_of(table, &name), tag: table.0, name }
    }

    /// A key of the cluster itself, which no client can name, list or count.
    pub fn internal(name: &'static str) -> Key {
        Key { tag: INTERNAL, ..Key::placed(Table(0), Bytes::from_static(name.as_bytes())) }
    }

    /// One page of a large collection. It has no hold, since only the steward ever uses it.
    pub fn page(tree: TreeId, number: u64) -> Key {
        let name = [&[PAGE_MARK][..], &tree.0.to_be_bytes(), &number.to_be_bytes()].concat();
        Key { tag: INTERNAL, ..Key::placed(Table(0), name.into()) }
    }

    /// The tree that this is a page of.
    pub fn tree(&self) -> Option<TreeId> {
        let id = self.name.strip_prefix(&[PAGE_MARK]).filter(|_| self.tag == INTERNAL)?;
        Some(TreeId(u128::from_be_bytes(*id.first_chunk()?)))
    }

    pub fn is_page(&self) -> bool {
        self.tree().is_some()
    }

    /// One of a series of internal keys, which all have this key's position and its hold.
    pub fn numbered(&self, number: u64) -> Key {
        let name = [&self.name[..], format!("/{number}").as_bytes()].concat();
        Key { name: name.into(), ..self.clone() }
    }

    /// The record that says whether this key is held.
    pub fn hold(&self) -> Key {
        let mut hold = self.with(KeyPart::Hold);
        hold.name.truncate(placed_by(self.tag, &self.name).len());
        hold
    }

    /// Whether this is a client's key itself: no other part of it, and not the cluster's own.
    pub fn is_users(&self) -> bool {
        self.is(KeyPart::Record) && !self.is_internal()
    }

    pub fn is_internal(&self) -> bool {
        self.tag & INTERNAL != 0
    }

    /// A bound for searches, which sorts before every key at `position`.
    pub fn before_all_at(position: Position) -> Key {
        Key { position, tag: 0, name: Bytes::new() }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn table(&self) -> Table {
        Table(self.tag & 15)
    }

    pub fn tag(&self) -> u8 {
        self.tag
    }

    pub fn is(&self, part: KeyPart) -> bool {
        (self.tag & PART_BITS) >> 4 == part as u8
    }

    /// Another record of the same user's key, at the same position.
    pub fn with(&self, part: KeyPart) -> Key {
        Key { tag: (part as u8) << 4 | self.tag & !PART_BITS, ..self.clone() }
    }

    /// The other parts that must be purged before this one.
    pub fn outlives(&self) -> impl Iterator<Item = Key> {
        let parts: &[KeyPart] = match () {
            () if self.is_users() => &[KeyPart::Accepted, KeyPart::Hold],
            () if self.is(KeyPart::Record) || self.is(KeyPart::Promise) => &[KeyPart::Accepted],
            () => &[],
        };
        parts.iter().map(|&part| self.with(part))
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

impl TryFrom<(u8, Bytes)> for Key {
    type Error = KeyError;

    fn try_from((tag, name): (u8, Bytes)) -> Result<Self, KeyError> {
        if (tag & PART_BITS) >> 4 > KeyPart::Hold as u8 {
            return Err(KeyError::UnknownPart(tag));
        }
        if name.len() > KEY_CEILING_BYTES {
            return Err(KeyError::TooLong(name.len()));
        }
        Ok(Key { position: position_of(Table(tag & 15), placed_by(tag, &name)), tag, name })
    }
}

fn position_of(table: Table, name: &[u8]) -> Position {
    xxh3_64_with_seed(name, table.0.into()).reverse_bits()
}

/// The part of a name that decides its position: for a [numbered](Key::numbered) key, all but the number.
fn placed_by(tag: u8, name: &[u8]) -> &[u8] {
    match tag & INTERNAL {
        0 => name,
        _ if name.starts_with(&[PAGE_MARK]) => name,
        _ => name.split(|&byte| byte == b'/').next().unwrap_or(name),
    }
}

/// Its name has been hashed already.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.position ^ u64::from(self.tag));
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.tag, &self.name).serialize(serializer)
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
