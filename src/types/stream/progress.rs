//! How many entries a group has read, and how many it has yet to read.
//!
//! Ranks could tell the second exactly. But Redis works both out from a few counters, and calls them
//! unknown where deletions are in the way, and so do we to give the same answers.

use super::layout::{Facts, Group};
use super::{Id, Stream};
use crate::types::Error;

/// How far a stream has got.
pub struct Progress {
    pub facts: Facts,
    pub length: u64,
    /// Zero if there is no entry.
    pub first_id: Id,
}

impl Stream<'_> {
    pub fn progress(&mut self) -> Result<Progress, Error> {
        let first_id = self.first_entry()?.map_or(Id::ZERO, |entry| entry.id);
        Ok(Progress { facts: self.facts, length: self.length()? as u64, first_id })
    }
}

impl Progress {
    /// Negative if a user has claimed that the group has read more than there ever was.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        if self.facts.entries_added == 0 {
            return Some(0);
        }
        let counted = group.entries_read.filter(|_| !self.has_gap_from(group.last_delivered));
        let read = counted.or_else(|| self.added_up_to(group.last_delivered))?;
        Some(self.facts.entries_added.wrapping_sub(read) as i64)
    }

    /// Moves a group on to its next entry, which has this `id`.
    pub(super) fn advance(&self, group: &mut Group, id: Id) {
        let counted = group.entries_read.filter(|_| !self.has_gap_from(id));
        group.entries_read =
            counted.map(|it| it.saturating_add(1)).or_else(|| self.added_up_to(id));
        group.last_delivered = id;
    }

    /// Whether an entry has been deleted that is neither before `id` nor before the first.
    fn has_gap_from(&self, id: Id) -> bool {
        self.length > 0 && self.facts.max_deleted_id >= id.max(self.first_id)
    }

    /// How many entries were ever added up to `id`, if the counters tell.
    fn added_up_to(&self, id: Id) -> Option<u64> {
        let Facts { last_id, entries_added, .. } = self.facts;
        if id == last_id || (id < last_id && self.length == 0) {
            return Some(entries_added);
        }
        let is_known = id < last_id && id <= self.first_id && !self.has_gap_from(Id::ZERO);
        is_known.then(|| entries_added.saturating_sub(self.length) + u64::from(id == self.first_id))
    }
}
