//! Groups and their consumers. Both are listed in the order of their names.

use bytes::Bytes;

use super::layout::{Consumer, GROUPS, Group, Pending};
use super::{ALL, Stream};
use crate::types::Error;
use crate::types::tree::try_each;

impl Stream<'_> {
    pub fn group(&mut self, name: &[u8]) -> Result<Option<Group>, Error> {
        let key = Group::key(name);
        self.tree.get(&key)?.map(|value| Group::decode((key, value))).transpose()
    }

    pub fn groups(&mut self) -> Result<Vec<Group>, Error> {
        let ranks = self.ranks_under(GROUPS)?;
        self.tree.range(ranks)?.into_iter().map(Group::decode).collect()
    }

    pub fn count_groups(&mut self) -> Result<usize, Error> {
        Ok(self.ranks_under(GROUPS)?.len())
    }

    /// Creates a group, or moves it to another position.
    pub fn set_group(&mut self, group: &Group) -> Result<(), Error> {
        self.put(group.item())
    }

    /// Removes a group with its consumers and pending entries.
    pub fn remove_group(&mut self, group: &Group) -> Result<(), Error> {
        for prefix in group.parts() {
            let ranks = self.ranks_under(&prefix)?;
            self.tree.remove_range(ranks)?;
        }
        self.tree.remove(&Group::key(&group.name)).map(drop)
    }

    /// Each with the count of its pending entries.
    pub fn consumers(&mut self, group: &Group) -> Result<Vec<(Consumer, usize)>, Error> {
        let prefix = group.consumers();
        let ranks = self.ranks_under(&prefix)?;
        try_each(self.tree.range(ranks)?.into_iter().map(|item| {
            let consumer = Consumer::decode(&prefix, item)?;
            let pending = self.ranks_under(&group.pending(Some(&consumer.name)))?;
            Ok((consumer, pending.len()))
        }))
    }

    pub fn count_consumers(&mut self, group: &Group) -> Result<usize, Error> {
        Ok(self.ranks_under(&group.consumers())?.len())
    }

    /// Says whether the consumer is new.
    pub fn add_consumer(&mut self, group: &Group, name: &Bytes) -> Result<bool, Error> {
        if self.tree.get(&Consumer::key(group, name))?.is_some() {
            return Ok(false);
        }
        self.see_consumer(group, name).map(|()| true)
    }

    /// Notes that a consumer, which may be new, is active now.
    pub(super) fn see_consumer(&mut self, group: &Group, name: &Bytes) -> Result<(), Error> {
        self.put(Consumer { name: name.clone(), seen_ms: self.now_ms() }.item(group))
    }

    /// Returns how many pending entries have gone with it.
    pub fn remove_consumer(&mut self, group: &Group, name: &Bytes) -> Result<usize, Error> {
        let prefix = group.pending(Some(name));
        let ranks = self.ranks_of(&prefix, ALL)?;
        let keys = try_each(self.tree.remove_range(ranks)?.into_iter().map(|item| {
            Ok(Pending::key(group, None, Pending::decode(&prefix, Some(name), item)?.id))
        }))?;
        self.tree.prefetch(keys.iter())?;
        keys.iter().try_for_each(|key| self.tree.remove(key).map(drop))?;
        self.tree.remove(&Consumer::key(group, name))?;
        Ok(keys.len())
    }
}
