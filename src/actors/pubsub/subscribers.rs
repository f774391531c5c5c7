//! The subscribers among a node's own clients.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::inbox::{Backlog, Closed, Delivery, Inbox};
use super::topics::Topics;
use crate::protocol::gateway::{Message, Topic};

struct Subscriber {
    inbox: Arc<Inbox>,
    topics: BTreeSet<Topic>,
    /// The last change by which it has subscribed to something, of those that were answered.
    answered: u64,
}

pub struct Subscribers {
    by_id: BTreeMap<u64, Subscriber>,
    pub by_topic: Topics<BTreeMap<u64, Arc<Inbox>>>,
    /// The highest `answered` that any has had.
    pub last_answered: u64,
    backlog: Backlog,
    max_backlog_bytes: usize,
}

impl Subscribers {
    pub fn new(backlog: Backlog, max_backlog_bytes: usize) -> Subscribers {
        let (by_id, by_topic) = Default::default();
        Subscribers { by_id, by_topic, last_answered: 0, backlog, max_backlog_bytes }
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn add(&mut self, id: u64, inbox: &Arc<Inbox>, topics: &[Topic]) {
        let fresh = || Subscriber { inbox: inbox.clone(), topics: BTreeSet::new(), answered: 0 };
        self.by_id.entry(id).or_insert_with(fresh).topics.extend(topics.iter().cloned());
        for Topic(kind, name) in topics {
            let inboxes = self.by_topic.of_kind_mut(*kind).entry(name.clone()).or_default();
            inboxes.insert(id, inbox.clone());
        }
    }

    pub fn remove(&mut self, id: u64, topics: &[Topic]) {
        let Some(subscriber) = self.by_id.get_mut(&id) else { return };
        for Topic(kind, name) in topics.iter().filter(|topic| subscriber.topics.remove(topic)) {
            let of_kind = self.by_topic.of_kind_mut(*kind);
            of_kind.entry(name.clone()).or_default().remove(&id);
            if of_kind[name].is_empty() {
                of_kind.remove(name);
            }
        }
        if subscriber.topics.is_empty() {
            self.by_id.remove(&id);
        }
    }

    pub fn closed(&self) -> Vec<u64> {
        self.by_id.iter().filter(|(_, one)| one.inbox.is_closed()).map(|(&id, _)| id).collect()
    }

    pub fn topics_of(&self, id: u64) -> Vec<Topic> {
        self.by_id.get(&id).into_iter().flat_map(|one| &one.topics).cloned().collect()
    }

    pub fn count(&self, topic: &Topic) -> u32 {
        self.by_topic.get(topic).map_or(0, |inboxes| inboxes.len() as u32)
    }

    pub fn receivers(&self, channel: &Topic) -> u64 {
        self.by_topic.matching(channel).map(|(_, inboxes)| inboxes.len() as u64).sum()
    }

    pub fn note_answered(&mut self, id: u64, change: u64) {
        self.last_answered = self.last_answered.max(change);
        if let Some(subscriber) = self.by_id.get_mut(&id) {
            subscriber.answered = subscriber.answered.max(change);
        }
    }

    /// Returns the number of receivers.
    pub fn deliver(&self, message: &Message) -> u64 {
        let (mut parcel, mut receivers) = (None, 0);
        for (pattern, inboxes) in self.by_topic.matching(&message.0) {
            let parcel = parcel.get_or_insert_with(|| self.backlog.pack(message.clone()));
            for inbox in inboxes.values() {
                inbox.put(Delivery { parcel: parcel.clone(), pattern: pattern.cloned() });
            }
            receivers += inboxes.len() as u64;
        }
        while self.backlog.bytes() > self.max_backlog_bytes
            && let Some(fullest) = self.fullest()
        {
            fullest.close(Closed::Fullest);
        }
        receivers
    }

    fn fullest(&self) -> Option<&Inbox> {
        let inboxes = self.by_id.values().map(|subscriber| &*subscriber.inbox);
        inboxes.max_by_key(|inbox| inbox.bytes()).filter(|inbox| inbox.bytes() > 0)
    }

    /// Closes those that were told of a subscription after `change`.
    pub fn close_since(&self, change: u64) {
        let concerned = self.by_id.values().filter(|subscriber| subscriber.answered > change);
        concerned.for_each(|subscriber| subscriber.inbox.close(Closed::Gap));
    }
}

/// The actor has failed, and its next start will know none of them.
impl Drop for Subscribers {
    fn drop(&mut self) {
        self.by_id.values().for_each(|subscriber| subscriber.inbox.close(Closed::Gap));
    }
}
