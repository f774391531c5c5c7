//! Collects a hash from Redis, which stays flat, and so in order, while it is small and no field expires.

use std::io;

use bytes::Bytes;
use indexmap::IndexMap;

use super::spool::Spool;
use super::{Collection, Content};
use crate::protocol::{Entry, Kind};
use crate::types::hash::{self, Field};

/// What a field takes in memory beside its bytes.
const FIELD_BYTES: usize = 96;
/// It is generous, since a cluster that is being upgraded takes only flat hashes.
const FLAT_BYTES: usize = 64 << 20;

pub struct Fields {
    now_ms: u64,
    flat: IndexMap<Bytes, Bytes>,
    bytes: usize,
    tree: Option<Spool>,
}

impl Fields {
    /// Fields that have expired by `now_ms` are left out.
    pub fn new(now_ms: u64) -> Fields {
        Fields { now_ms, flat: IndexMap::new(), bytes: 0, tree: None }
    }

    pub fn add(&mut self, name: Bytes, value: Bytes, expires_at_ms: Option<u64>) {
        if expires_at_ms.is_some_and(|at| at <= self.now_ms) {
            return;
        }
        self.bytes += FIELD_BYTES + name.len() + value.len();
        let has_room = self.bytes <= FLAT_BYTES || self.flat.is_empty();
        if self.tree.is_none() && expires_at_ms.is_none() && has_room {
            self.flat.insert(name, value);
            return;
        }
        let tree = self.tree.get_or_insert_with(|| spool_of(std::mem::take(&mut self.flat)));
        let (key, value) = hash::item_of(&name, &Field { value, expires_at_ms });
        tree.push(&key, &value);
    }

    pub fn finish(self, expires_at_ms: Option<u64>) -> io::Result<Content> {
        if self.flat.is_empty() {
            return Collection::of(Kind::HashTree, self.tree.unwrap_or_default(), expires_at_ms);
        }
        let value = hash::value(self.flat.iter().flat_map(|(name, value)| [name, value]));
        Ok(Content::Plain(Entry { kind: Kind::Hash, value, expires_at_ms }))
    }
}

/// The items of a hash in which no field expires.
pub fn spool_of(pairs: impl IntoIterator<Item = hash::Pair>) -> Spool {
    let mut spool = Spool::default();
    for (name, value) in pairs {
        let (key, value) = hash::item_of(&name, &Field { value, expires_at_ms: None });
        spool.push(&key, &value);
    }
    spool
}
