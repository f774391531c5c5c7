//! Another node whose clients may publish, as the node of a subscriber sees it: what it has yet to be
//! told, and whether one of its messages may have been missed.

use std::collections::BTreeSet;

use super::subscribers::Subscribers;
use crate::protocol::gateway::{Fetch, News, Publishing, Topic};
use crate::protocol::planted::Bug;

/// The changes of one fetch end with the topic that brings them to this size.
const BATCH_BYTES: usize = 512 << 10;
/// A fetch is answered within two ticks, also when there is no message.
const SILENT_TICKS: u32 = 4;

/// A fetch that has had no answer yet.
struct Underway {
    topics: Vec<Topic>,
    /// With it, the source knows of all changes through this one.
    completes: Option<u64>,
    waits: bool,
}

#[derive(Default)]
pub struct Source {
    id: u64,
    session: Option<u64>,
    number: u64,
    received: u64,
    untold: BTreeSet<Topic>,
    underway: Option<Underway>,
    /// The session knows of all changes through this one.
    told: u64,
    /// The latest that it has said of itself.
    publishing: Publishing,
    /// No subscriber has missed any of so many of its messages.
    complete: u64,
    silent_ticks: u32,
}

impl Source {
    pub fn new(id: u64) -> Source {
        Source { id, ..Source::default() }
    }

    pub fn note_change(&mut self, topics: &[Topic]) {
        // A new session is told all topics in any case.
        if self.session.is_some() {
            self.untold.extend(topics.iter().cloned());
        }
    }

    pub fn knows(&self, change: u64) -> bool {
        self.told >= change
    }

    pub fn is_silent(&self) -> bool {
        self.silent_ticks >= SILENT_TICKS
    }

    /// The next fetch, if one is due. `change` is the number of the latest.
    pub fn next_fetch(
        &mut self,
        [node, from]: [&str; 2],
        subscribers: &Subscribers,
        change: u64,
    ) -> Option<Fetch> {
        let waits = self.session.is_some() && self.knows(change);
        if self.underway.as_ref().is_some_and(|fetch| waits || !fetch.waits) {
            return None;
        }
        let (mut topics, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(topic) = self.untold.pop_first()
        {
            bytes += topic.bytes();
            topics.push(topic);
        }
        let changes =
            topics.iter().map(|topic| (topic.clone(), subscribers.count(topic))).collect();
        let completes = (self.session.is_some() && self.untold.is_empty()).then_some(change);
        self.underway = Some(Underway { topics, completes, waits });
        self.number += 1;
        let Source { id, session, number, received, .. } = *self;
        Some(Fetch {
            node: node.into(),
            from: from.into(),
            series: id,
            session,
            number,
            received,
            changes,
            waits,
        })
    }

    pub fn awaits(&self, number: u64) -> bool {
        self.number == number && self.underway.is_some()
    }

    /// Gives up the fetch that is under way. The next repeats it.
    pub fn abandon_fetch(&mut self) {
        self.untold.extend(self.underway.take().into_iter().flat_map(|fetch| fetch.topics));
    }

    /// Takes in what the source says of itself.
    pub fn hear_of(&mut self, publishing: Publishing, subscribers: &Subscribers) {
        self.silent_ticks = 0;
        if publishing.instance != self.publishing.instance {
            self.give_up_on_its_queue(subscribers);
            // A fetch of a source that was never heard may well be on its way to this very start.
            if self.session.is_some() {
                self.end_session();
            }
            (self.publishing, self.complete) = (publishing, 0);
        }
        self.publishing.spell = self.publishing.spell.max(publishing.spell);
    }

    /// Takes the answer to the fetch that is under way, and delivers its messages.
    pub fn hear(&mut self, news: News, subscribers: &Subscribers) {
        self.hear_of(news.publishing, subscribers);
        let Some(fetch) = self.underway.take() else { return };
        if news.session.is_none() {
            return self.end_session();
        } else if self.session.is_none() {
            (self.session, self.untold) = (news.session, subscribers.by_topic.all().collect());
        }
        // Some were answered while the source did not know what they want, and it has published since.
        let total = news.publishing.total;
        let may_have_missed = subscribers.last_answered > self.told && total != self.complete;
        if may_have_missed && !Bug::MissedMessageIsHidden.is_planted() {
            subscribers.close_since(self.told);
        }
        self.received += news.messages.len() as u64;
        news.messages.iter().for_each(|message| _ = subscribers.deliver(message));
        self.told = fetch.completes.unwrap_or(self.told);
        if news.is_all {
            self.complete = total;
        }
    }

    /// Counts a tick. A node that `is_cut_off` cannot have been told that the source has begun to publish.
    pub fn tick(&mut self, subscribers: &Subscribers, is_cut_off: impl FnOnce() -> bool) {
        self.silent_ticks = self.silent_ticks.saturating_add(1);
        if self.silent_ticks == SILENT_TICKS {
            self.give_up_on_its_queue(subscribers);
            if self.session.is_some() && is_cut_off() {
                subscribers.close_since(0);
            }
        }
        if self.silent_ticks.is_multiple_of(SILENT_TICKS) {
            self.abandon_fetch();
        }
    }

    /// The source is gone or silent. If it was publishing, it may have had messages for any subscriber.
    pub fn give_up_on_its_queue(&self, subscribers: &Subscribers) {
        if self.publishing.is_active() && !Bug::LostQueueIsHidden.is_planted() {
            subscribers.close_since(0);
        }
    }

    /// The source's process has ended, so it can have published no more.
    pub fn note_death(&mut self, subscribers: &Subscribers) {
        self.give_up_on_its_queue(subscribers);
        self.publishing.spell = 0;
    }

    fn end_session(&mut self) {
        (self.session, self.underway, self.received, self.told) = (None, None, 0, 0);
        self.untold.clear();
    }
}
