//! Delivering entries to a group's consumers, and keeping track of them until they are acknowledged.

use std::ops::ControlFlow;

use bytes::Bytes;

use super::layout::{Entry, Group, Pending};
use super::{Id, Ids, Stream, first, last};
use crate::types::Error;
use crate::types::tree::try_each;

impl Stream<'_> {
    /// Gives a consumer entries that are new to its group. If there are none, nothing changes.
    pub fn deliver(
        &mut self,
        group: &mut Group,
        consumer: &Bytes,
        most: usize,
        awaits_ack: bool,
    ) -> Result<Vec<Entry>, Error> {
        let entries = self.after(group.last_delivered, most)?;
        if entries.is_empty() {
            return Ok(entries);
        }
        let ids: Vec<_> = entries.iter().map(|entry| entry.id).collect();
        let progress = self.progress()?;
        ids.iter().for_each(|&id| progress.advance(group, id));
        if awaits_ack {
            self.prefetch_pending(group, &ids, Some(consumer))?;
            for id in ids {
                let (consumer, delivered_ms) = (consumer.clone(), self.now_ms());
                self.set_pending(group, &Pending { id, consumer, delivered_ms, deliveries: 1 })?;
            }
        }
        self.set_group(group)?;
        self.see_consumer(group, consumer).map(|()| entries)
    }

    /// Gives a consumer its own pending entries again. Of one that has been deleted only the id is left.
    pub fn redeliver(
        &mut self,
        group: &Group,
        consumer: &Bytes,
        from: Id,
        most: usize,
    ) -> Result<Vec<(Id, Option<Entry>)>, Error> {
        let pending = self.pending(group, Some(consumer), from..=Id::MAX, most)?;
        let ids: Vec<_> = pending.iter().map(|pending| pending.id).collect();
        let entries = self.find_entries(&ids);
        self.prefetch_pending(group, &ids, None)?;
        let entries = entries?;
        for (old, _) in pending.into_iter().zip(&entries).filter(|(_, entry)| entry.is_some()) {
            let (delivered_ms, deliveries) = (self.now_ms(), old.deliveries.saturating_add(1));
            self.set_pending(group, &Pending { delivered_ms, deliveries, ..old })?;
        }
        self.see_consumer(group, consumer)?;
        Ok(ids.into_iter().zip(entries).collect())
    }

    /// Returns how many of the entries were pending.
    pub fn acknowledge(&mut self, group: &Group, ids: &[Id]) -> Result<usize, Error> {
        self.prefetch_pending(group, ids, None)?;
        ids.iter().map(|&id| self.remove_pending(group, id).map(usize::from)).sum()
    }

    pub fn count_pending(&mut self, group: &Group) -> Result<usize, Error> {
        Ok(self.ranks_under(&group.pending(None))?.len())
    }

    /// The lowest and the highest pending id.
    pub fn pending_ids(&mut self, group: &Group) -> Result<Option<Ids>, Error> {
        let prefix = group.pending(None);
        let ranks = self.ranks_under(&prefix)?;
        let [lowest, highest] = [first, last].map(|end| {
            let item = self.tree.range(end(ranks.clone(), 1))?.pop();
            item.map(|item| Pending::decode(&prefix, None, item)).transpose()
        });
        Ok(lowest?.zip(highest?).map(|(lowest, highest)| lowest.id..=highest.id))
    }

    /// The first of the pending entries that have these `ids`: the group's, or those of one `consumer`.
    pub fn pending(
        &mut self,
        group: &Group,
        consumer: Option<&Bytes>,
        ids: Ids,
        most: usize,
    ) -> Result<Vec<Pending>, Error> {
        let prefix = group.pending(consumer);
        let ranks = self.ranks_of(&prefix, ids)?;
        let items = self.tree.range(first(ranks, most))?;
        items.into_iter().map(|item| Pending::decode(&prefix, consumer, item)).collect()
    }

    /// The same, of those that have been idle for so long.
    pub fn idle_pending(
        &mut self,
        group: &Group,
        consumer: Option<&Bytes>,
        ids: Ids,
        most: usize,
        min_idle_ms: u64,
    ) -> Result<Vec<Pending>, Error> {
        if min_idle_ms == 0 || most == 0 {
            return self.pending(group, consumer, ids, most);
        }
        let (prefix, mut found) = (group.pending(consumer), Vec::new());
        let ranks = self.ranks_of(&prefix, ids)?;
        let latest_ms = self.tree.place().time.early_ms().checked_sub(min_idle_ms);
        self.tree.walk(ranks, false, |_, item| {
            match Pending::decode(&prefix, consumer, item) {
                Ok(pending) if Some(pending.delivered_ms) > latest_ms => {}
                pending => found.push(pending),
            }
            if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        found.into_iter().collect()
    }

    pub(super) fn find_pending(&mut self, group: &Group, id: Id) -> Result<Option<Pending>, Error> {
        let key = Pending::key(group, None, id);
        let value = self.tree.get(&key)?;
        value.map(|value| Pending::decode(&group.pending(None), None, (key, value))).transpose()
    }

    /// Asks at once for the pages that it takes to change these pending entries, or to give them to a `taker`.
    pub(super) fn prefetch_pending(
        &mut self,
        group: &Group,
        ids: &[Id],
        taker: Option<&Bytes>,
    ) -> Result<(), Error> {
        let prefetch = |&id: &Id| {
            let owner = self.find_pending(group, id)?.map(|pending| pending.consumer);
            self.tree
                .prefetch(owner.iter().chain(taker).map(|it| Pending::key(group, Some(it), id)))
        };
        try_each(ids.iter().map(prefetch)).map(drop)
    }

    pub(super) fn set_pending(&mut self, group: &Group, new: &Pending) -> Result<(), Error> {
        if let Some(old) =
            self.find_pending(group, new.id)?.filter(|it| it.consumer != new.consumer)
        {
            self.tree.remove(&Pending::key(group, Some(&old.consumer), old.id))?;
        }
        new.items(group).into_iter().try_for_each(|item| self.put(item))
    }

    /// Says whether the entry was pending.
    pub(super) fn remove_pending(&mut self, group: &Group, id: Id) -> Result<bool, Error> {
        let Some(old) = self.find_pending(group, id)? else { return Ok(false) };
        self.tree.remove(&Pending::key(group, None, id))?;
        self.tree.remove(&Pending::key(group, Some(&old.consumer), id)).map(|_| true)
    }
}
