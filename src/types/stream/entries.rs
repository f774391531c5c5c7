//! Adding, reading and removing entries.

use std::ops::Range;

use bytes::Bytes;

use super::layout::{ENTRIES, Entry, key_of};
use super::{ALL, Id, Ids, Stream, first, last};
use crate::types::Error;
use crate::types::tree::try_each;

/// Redis, with its default settings, keeps so many small entries in a node, and trims roughly by whole nodes.
pub const NODE_ENTRIES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NewId {
    /// From the clock, unless the last id is ahead of that.
    Any,
    /// The next in this millisecond.
    In(u64),
    Exactly(Id),
}

#[derive(Clone, Copy)]
pub enum Threshold {
    MaxLength(usize),
    MinId(Id),
}

#[derive(Clone, Copy)]
pub struct Trim {
    pub threshold: Threshold,
    /// The most that is removed, if the trimming is approximate.
    pub limit: Option<usize>,
}

impl Trim {
    pub const DEFAULT_LIMIT: usize = 100 * NODE_ENTRIES;
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum AddError {
    #[error("The ID specified in XADD is equal or smaller than the target stream top item")]
    TooLow,
    #[error("The stream has exhausted the last possible ID, unable to add more items")]
    Exhausted,
    #[error(transparent)]
    Value(#[from] Error),
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum SetIdError {
    #[error("The ID specified in XSETID is smaller than the target stream top item")]
    TooLow,
    #[error("The entries_added specified in XSETID is smaller than the target stream length")]
    TooFewAdded,
    #[error(transparent)]
    Value(#[from] Error),
}

impl Stream<'_> {
    pub fn length(&mut self) -> Result<usize, Error> {
        Ok(self.ranks_under(ENTRIES)?.len())
    }

    /// The first of the entries that have these `ids`.
    pub fn range(&mut self, ids: Ids, most: usize) -> Result<Vec<Entry>, Error> {
        let ranks = self.ranks_of(ENTRIES, ids)?;
        self.entries(first(ranks, most))
    }

    /// The last of them, backwards.
    pub fn reverse_range(&mut self, ids: Ids, most: usize) -> Result<Vec<Entry>, Error> {
        let ranks = self.ranks_of(ENTRIES, ids)?;
        Ok(self.entries(last(ranks, most))?.into_iter().rev().collect())
    }

    /// The first of the entries that come after `id`.
    pub fn after(&mut self, id: Id, most: usize) -> Result<Vec<Entry>, Error> {
        id.next().map_or(Ok(Vec::new()), |next| self.range(next..=Id::MAX, most))
    }

    pub fn first_entry(&mut self) -> Result<Option<Entry>, Error> {
        Ok(self.range(ALL, 1)?.pop())
    }

    pub fn last_entry(&mut self) -> Result<Option<Entry>, Error> {
        Ok(self.reverse_range(ALL, 1)?.pop())
    }

    fn entries(&mut self, ranks: Range<usize>) -> Result<Vec<Entry>, Error> {
        self.tree.range(ranks)?.into_iter().map(Entry::decode).collect()
    }

    /// The entry for each of the `ids` that has one.
    pub(super) fn find_entries(&mut self, ids: &[Id]) -> Result<Vec<Option<Entry>>, Error> {
        try_each(ids.iter().map(|&id| {
            let key = key_of(ENTRIES, id);
            self.tree.get(&key)?.map(|value| Entry::decode((key, value))).transpose()
        }))
    }

    pub fn add(&mut self, id: NewId, words: &[Bytes]) -> Result<Id, AddError> {
        let least = self.facts.last_id.next().ok_or(AddError::Exhausted)?;
        let id = match id {
            NewId::Any => least.max(Id { ms: self.now_ms(), sequence: 0 }),
            NewId::In(ms) if ms == least.ms => least,
            NewId::In(ms) => Id { ms, sequence: 0 },
            NewId::Exactly(id) => id,
        };
        if id < least {
            return Err(AddError::TooLow);
        }
        self.put(Entry { id, words: words.to_vec() }.item())?;
        self.facts.last_id = id;
        self.facts.entries_added = self.facts.entries_added.saturating_add(1);
        Ok(id)
    }

    /// Returns how many of the entries there were. Those that are pending stay so.
    pub fn delete(&mut self, ids: &[Id]) -> Result<usize, Error> {
        self.tree.prefetch(ids.iter().map(|&id| key_of(ENTRIES, id)))?;
        let mut deleted = 0;
        for &id in ids {
            if self.tree.remove(&key_of(ENTRIES, id))?.is_some() {
                self.facts.max_deleted_id = self.facts.max_deleted_id.max(id);
                deleted += 1;
            }
        }
        Ok(deleted)
    }

    /// Removes the oldest entries, and returns how many. Approximate trimming removes a multiple of
    /// [`NODE_ENTRIES`], or else all.
    pub fn trim(&mut self, Trim { threshold, limit }: Trim) -> Result<usize, Error> {
        let all = self.ranks_under(ENTRIES)?;
        let excess = match threshold {
            Threshold::MaxLength(length) => all.len().saturating_sub(length),
            Threshold::MinId(id) => self.ranks_between(ENTRIES, &key_of(ENTRIES, id))?.len(),
        };
        let count = match limit.map(|limit| limit.min(excess)) {
            Some(allowed) if allowed < all.len() => allowed - allowed % NODE_ENTRIES,
            _ => excess,
        };
        Ok(self.tree.remove_range(first(all, count))?.len())
    }

    /// Sets the last id, and those of the other facts that are given.
    pub fn set_id(
        &mut self,
        id: Id,
        entries_added: Option<u64>,
        max_deleted_id: Option<Id>,
    ) -> Result<(), SetIdError> {
        if self.last_entry()?.is_some_and(|last| id < last.id) {
            return Err(SetIdError::TooLow);
        }
        let length = self.length()? as u64;
        if entries_added.is_some_and(|added| added < length) {
            return Err(SetIdError::TooFewAdded);
        }
        self.facts.last_id = id;
        self.facts.entries_added = entries_added.unwrap_or(self.facts.entries_added);
        self.facts.max_deleted_id = max_deleted_id.unwrap_or(self.facts.max_deleted_id);
        Ok(())
    }
}
