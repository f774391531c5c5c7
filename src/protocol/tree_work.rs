//! Steward work that moves a collection in bounded pieces, for backups and imports.
//!
//! Items travel *packed*, as in a page. All of this work is safe to send again.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Key, Kind, Version};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TreeWork {
    /// Reads all of a tree of up to `bytes`, and about so much of a larger one.
    Read { key: Key, from: Start, bytes: u64 },
    /// Makes a key of these items.
    Write { target: Target, items: Bytes },
    /// Adds to a temporary key those of `items` that it lacks. The first is to have the rank `at`.
    Stage { key: Key, kind: Kind, at: u64, items: Bytes },
    /// Makes a key of a temporary one, if that has `count` items.
    Move { from: Key, count: u64, target: Target },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Start {
    Rank(u64),
    After(Bytes),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    pub key: Key,
    pub kind: Kind,
    pub expires_at_ms: Option<u64>,
    pub keeps_existing: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TreeOutcome {
    /// `None` if the key is no tree.
    Read(Option<Piece>),
    Written,
    Kept,
    /// The temporary key has gone or has been changed.
    Lost,
}

/// A run of a tree's items. It ends before the index of a sorted set or a hash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    /// That of the root, which every change of the tree writes.
    pub version: Version,
    pub kind: Kind,
    /// The key's own.
    pub expires_at_ms: Option<u64>,
    pub items: Bytes,
    /// `None` after the last.
    pub next: Option<Start>,
}

impl TreeWork {
    pub fn may_write(&self) -> bool {
        !matches!(self, TreeWork::Read { .. })
    }

    pub fn bytes(&self) -> usize {
        match self {
            TreeWork::Read { key, from: Start::Rank(_), .. } => key.name().len(),
            TreeWork::Read { key, from: Start::After(last), .. } => key.name().len() + last.len(),
            TreeWork::Write { target: Target { key, .. }, items }
            | TreeWork::Stage { key, items, .. } => key.name().len() + items.len(),
            TreeWork::Move { from, target, .. } => from.name().len() + target.key.name().len(),
        }
    }
}

impl TreeOutcome {
    pub fn bytes(&self) -> usize {
        if let TreeOutcome::Read(Some(piece)) = self { piece.items.len() } else { 0 }
    }
}
