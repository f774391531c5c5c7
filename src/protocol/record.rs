//! What a brick stores under a key.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Version;

/// No configuration allows a larger value.
pub const VALUE_CEILING_BYTES: usize = 128 << 20;

/// What a record's value means. The numbers are stored and sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub enum Kind {
    Tombstone = 0,
    String = 1,
    /// A hash in one flat value.
    Hash = 2,
    /// These are all trees.
    List = 3,
    Set = 4,
    SortedSet = 5,
    Stream = 6,
    HashTree = 7,
    /// A hash whose fields all expire, and so its key with the last of them.
    ExpiringHash = 8,
}

impl Kind {
    /// Whether the value is the root of a tree, and so may name pages.
    pub fn is_tree(self) -> bool {
        !matches!(self, Kind::Tombstone | Kind::String | Kind::Hash)
    }
}

impl From<Kind> for u8 {
    fn from(kind: Kind) -> u8 {
        kind as u8
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown record kind {0}")]
pub struct UnknownKind(pub u8);

impl TryFrom<u8> for Kind {
    type Error = UnknownKind;

    fn try_from(number: u8) -> Result<Self, UnknownKind> {
        match number {
            0 => Ok(Kind::Tombstone),
            1 => Ok(Kind::String),
            2 => Ok(Kind::Hash),
            3 => Ok(Kind::List),
            4 => Ok(Kind::Set),
            5 => Ok(Kind::SortedSet),
            6 => Ok(Kind::Stream),
            7 => Ok(Kind::HashTree),
            8 => Ok(Kind::ExpiringHash),
            _ => Err(UnknownKind(number)),
        }
    }
}

/// A versioned value, or the tombstone of one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub version: Version,
    pub kind: Kind,
    /// Unix time by the cluster's clock.
    pub expires_at_ms: Option<u64>,
    pub value: Bytes,
}

/// All of a record but its value: the answer to `read_ts`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub version: Version,
    pub kind: Kind,
    pub expires_at_ms: Option<u64>,
    pub value_bytes: u32,
}

impl Record {
    /// A key that was never written reads as a tombstone below every version.
    pub const ABSENT: Record = Head::ABSENT.with_value(Bytes::new());

    pub fn head(&self) -> Head {
        Head {
            version: self.version,
            kind: self.kind,
            expires_at_ms: self.expires_at_ms,
            value_bytes: u32::try_from(self.value.len()).unwrap_or(u32::MAX),
        }
    }

    /// A string written at `time`.
    #[cfg(test)]
    pub fn of(time: u64, value: &str) -> Record {
        Record {
            version: Version { time, writer: 1, step: 0 },
            kind: Kind::String,
            expires_at_ms: None,
            value: Bytes::copy_from_slice(value.as_bytes()),
        }
    }
}

impl Head {
    /// The head of [`Record::ABSENT`].
    pub const ABSENT: Head =
        Head { version: Version::ZERO, kind: Kind::Tombstone, expires_at_ms: None, value_bytes: 0 };

    pub const fn with_value(self, value: Bytes) -> Record {
        Record { version: self.version, kind: self.kind, expires_at_ms: self.expires_at_ms, value }
    }

    /// Whether users see the key at `now_ms`.
    pub fn is_live(&self, now_ms: u64) -> bool {
        self.kind != Kind::Tombstone && self.expires_at_ms.is_none_or(|at| now_ms < at)
    }
}
