//! Streams: entries in the order of their ids, and groups of consumers that share the work on them.
//!
//! All of a stream is in one tree, whose items [`layout`] describes. Counts are differences of ranks.

mod claims;
mod entries;
mod groups;
mod id;
pub mod layout;
mod parts;
mod pending;
mod progress;
#[cfg(test)]
mod tests;

use std::ops::{Range, RangeInclusive};

pub use self::claims::{Claim, Delivered};
pub use self::entries::{AddError, NODE_ENTRIES, NewId, SetIdError, Threshold, Trim};
pub use self::id::Id;
use self::layout::{ENTRIES, FACTS, Facts, end_of, key_of};
pub use self::parts::{Mender, Part};
pub use self::progress::Progress;
use super::tree::{Item, Tree};
use super::{Error, Place};
use crate::protocol::Kind;

pub type Ids = RangeInclusive<Id>;
pub const ALL: Ids = Id::ZERO..=Id::MAX;

/// Nothing changes before [`Stream::save`]. After an error a stream must not be saved.
pub struct Stream<'a> {
    tree: Tree<'a>,
    facts: Facts,
}

impl<'a> Stream<'a> {
    /// `None` if the key is absent.
    pub fn open(place: &'a mut Place<'_>) -> Result<Option<Stream<'a>>, Error> {
        Ok(Some(Stream::open_or_create(place)?).filter(|stream| !stream.tree.is_empty()))
    }

    pub fn open_or_create(place: &'a mut Place<'_>) -> Result<Stream<'a>, Error> {
        let mut tree = Tree::open(place, Kind::Stream)?;
        if tree.is_empty() {
            return Ok(Stream { tree, facts: Facts::default() });
        }
        // Most operations use both ends.
        tree.prefetch([FACTS, &end_of(ENTRIES)].into_iter())?;
        let facts = Facts::decode(tree.get(FACTS)?.ok_or(Error::Damaged)?)?;
        Ok(Stream { tree, facts })
    }

    /// Stores the changes, if there are any.
    pub fn save(mut self) -> Result<(), Error> {
        self.put(self.facts.item())?;
        self.tree.save()
    }

    pub fn last_id(&self) -> Id {
        self.facts.last_id
    }

    /// How long ago that time was, at least.
    pub fn idle_ms(&self, since_ms: u64) -> u64 {
        self.tree.place().time.early_ms().saturating_sub(since_ms)
    }

    fn now_ms(&self) -> u64 {
        self.tree.place().time.late_ms()
    }

    /// Writes an item, unless the tree has it already.
    fn put(&mut self, (key, value): Item) -> Result<(), Error> {
        if self.tree.get(&key)?.as_ref() != Some(&value) {
            self.tree.insert(&key, &value)?;
        }
        Ok(())
    }

    /// The ranks of the keys that begin with `prefix`.
    fn ranks_under(&mut self, prefix: &[u8]) -> Result<Range<usize>, Error> {
        self.ranks_between(prefix, &end_of(prefix))
    }

    /// The ranks of the keys that are `prefix` and one of the `ids`.
    fn ranks_of(&mut self, prefix: &[u8], ids: Ids) -> Result<Range<usize>, Error> {
        let end = ids.end().next().map_or_else(|| end_of(prefix).into(), |id| key_of(prefix, id));
        self.ranks_between(&key_of(prefix, *ids.start()), &end)
    }

    fn ranks_between(&mut self, start: &[u8], end: &[u8]) -> Result<Range<usize>, Error> {
        let (start, end) = (self.tree.rank(start), self.tree.rank(end));
        Ok(start?..end?.max(start?))
    }
}

fn first(ranks: Range<usize>, most: usize) -> Range<usize> {
    ranks.start..ranks.start + ranks.len().min(most)
}

fn last(ranks: Range<usize>, most: usize) -> Range<usize> {
    ranks.end - ranks.len().min(most)..ranks.end
}
