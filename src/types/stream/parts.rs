//! A stream's items one by one, for those who copy or show a whole stream.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::Id;
use super::layout::{
    CONSUMERS, Consumer, Entry, Facts, Group, PENDING, PENDING_BY_CONSUMER, Pending, split_group,
};
use crate::types::Error;
use crate::types::tree::Item;

/// What an item stands for. A consumer and a pending entry come with the name of their group.
pub enum Part {
    Facts(Facts),
    Group(Group),
    Consumer(Bytes, Consumer),
    Pending(Bytes, Pending),
    Entry(Entry),
}

impl Part {
    /// `None` for the second item of a pending entry.
    pub fn of(item: Item) -> Result<Option<Part>, Error> {
        Ok(Some(match item.0[..] {
            [0] => Part::Facts(Facts::decode(item.1)?),
            [1, ..] => Part::Group(Group::decode(item)?),
            [CONSUMERS, ..] => {
                let (prefix, group) = split_group(&item.0)?;
                Part::Consumer(group, Consumer::decode(&prefix, item)?)
            }
            [PENDING, ..] => {
                let (prefix, group) = split_group(&item.0)?;
                Part::Pending(group, Pending::decode(&prefix, None, item)?)
            }
            [PENDING_BY_CONSUMER, ..] => return Ok(None),
            _ => Part::Entry(Entry::decode(item)?),
        }))
    }
}

/// Makes one valid stream of items that were read in order, but perhaps not at one moment.
#[derive(Default)]
pub struct Mender {
    last_id: Option<Id>,
    groups: BTreeSet<Bytes>,
}

impl Mender {
    /// Drops the entries and the groups that came after the reading had begun. A pending entry also gives
    /// its consumer, who may be new, and who otherwise has been given before.
    pub fn add(&mut self, item: Item, mut emit: impl FnMut(Item)) -> Result<(), Error> {
        let Some(part) = Part::of(item.clone())? else { return Ok(()) };
        match (part, self.last_id) {
            (Part::Facts(facts), _) => self.last_id = Some(facts.last_id),
            (_, None) => return Err(Error::Damaged),
            (Part::Group(group), _) => _ = self.groups.insert(group.name),
            (Part::Consumer(group, _), _) if self.groups.contains(&group) => {}
            (Part::Pending(name, pending), _) if self.groups.contains(&name) => {
                let group = Group { name, last_delivered: Id::ZERO, entries_read: None };
                let [_, second] = pending.items(&group);
                emit(second);
                emit(
                    Consumer { name: pending.consumer, seen_ms: pending.delivered_ms }.item(&group),
                );
            }
            (Part::Entry(entry), Some(last_id)) if entry.id <= last_id => {}
            _ => return Ok(()),
        }
        emit(item);
        Ok(())
    }
}
