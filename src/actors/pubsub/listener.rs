//! Another node that has subscribers, as the node of a publisher sees it: what it wants, and the messages
//! that it has yet to fetch.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::topics::Topics;
use crate::bridge::ReplyTo;
use crate::protocol::Reply;
use crate::protocol::gateway::{Fetch, GatewayReply, Message, News, Publishing, Topic};
use crate::protocol::planted::Bug;

/// A batch ends with the message that brings it to this size.
const BATCH_BYTES: usize = 512 << 10;
/// Publishers wait while so much is queued for a node that has fetched within [`PROMPT`].
const BUSY_BYTES: usize = 4 << 20;
pub const PROMPT: Duration = Duration::from_millis(100);
/// Beyond this the session ends.
const MAX_QUEUED_BYTES: usize = 32 << 20;

pub struct Listener {
    pub session: u64,
    /// How many subscribers it has for each topic.
    pub wants: Topics<u32>,
    queue: VecDeque<Message>,
    queued_bytes: usize,
    /// How many messages of the session came before those in the queue.
    received: u64,
    series: u64,
    number: u64,
    /// Where its last fetch came from, and whether that waits for its answer.
    last: ReplyTo,
    is_waiting: bool,
    fetched_at: Instant,
    pub ticks_since_fetch: u32,
}

impl Listener {
    pub fn new(session: u64, series: u64, reply: ReplyTo) -> Listener {
        Listener {
            session,
            wants: Topics::default(),
            queue: VecDeque::new(),
            queued_bytes: 0,
            received: 0,
            series,
            number: 0,
            last: reply,
            is_waiting: false,
            fetched_at: Instant::now(),
            ticks_since_fetch: 0,
        }
    }

    /// Whether it has had this fetch, or a later one.
    pub fn is_past(&self, fetch: &Fetch) -> bool {
        fetch.series == self.series && fetch.number <= self.number
    }

    /// Takes a fetch of its session, and answers it unless there is nothing to say yet.
    pub fn hear(&mut self, fetch: Fetch, reply: ReplyTo, publishing: Publishing) {
        // The caller keeps a place for each request until it is answered.
        if self.is_waiting {
            self.last.clone().send(Reply::Done);
        }
        for (Topic(kind, name), count) in fetch.changes {
            match count {
                0 => self.wants.of_kind_mut(kind).remove(&name),
                _ => self.wants.of_kind_mut(kind).insert(name, count),
            };
        }
        let arrived = fetch.received.saturating_sub(self.received).min(self.queue.len() as u64);
        self.forget(arrived as usize);
        (self.number, self.last, self.is_waiting) = (fetch.number, reply, true);
        (self.fetched_at, self.ticks_since_fetch) = (Instant::now(), 0);
        if !fetch.waits || !self.queue.is_empty() {
            self.answer(publishing);
        }
    }

    fn forget(&mut self, count: usize) {
        self.queued_bytes -= self.queue.drain(..count).map(|old| old.bytes()).sum::<usize>();
        self.received += count as u64;
    }

    /// Answers the fetch that waits, if one does.
    pub fn answer(&mut self, publishing: Publishing) {
        if !std::mem::take(&mut self.is_waiting) {
            return;
        }
        let mut bytes = 0;
        let fits = |message: &&Message| {
            let has_room = bytes < BATCH_BYTES;
            bytes += message.bytes();
            has_room
        };
        let messages: Vec<_> = self.queue.iter().take_while(fits).cloned().collect();
        let is_all = messages.len() == self.queue.len();
        if Bug::MessageIsSentOnce.is_planted() {
            self.forget(messages.len());
        }
        let news = News { session: Some(self.session), publishing, messages, is_all };
        self.last.clone().send(Reply::Gateway(Box::new(GatewayReply::News(news))));
    }

    /// Queues `message` if the node wants it, and returns the number of its receivers there.
    pub fn offer(&mut self, message: &Message) -> u64 {
        let receivers = self.receivers(&message.0);
        if receivers > 0 {
            self.queued_bytes += message.bytes();
            self.queue.push_back(message.clone());
        }
        receivers
    }

    pub fn receivers(&self, channel: &Topic) -> u64 {
        self.wants.matching(channel).map(|(_, &count)| u64::from(count)).sum()
    }

    /// The subscribers of a node that has hung up are not counted, though it may come back for their messages.
    pub fn is_connected(&self) -> bool {
        self.last.caller.is_reading()
    }

    /// Whether it has all its messages, and would hear at once of anything new.
    pub fn is_drained(&self) -> bool {
        self.queue.is_empty() && (self.is_waiting || !self.is_connected())
    }

    pub fn holds_publishers_up(&self) -> bool {
        self.queued_bytes >= BUSY_BYTES && self.fetched_at.elapsed() < PROMPT
    }

    /// The newest message is left aside, so that one of any size can pass.
    pub fn is_overrun(&self) -> bool {
        self.queued_bytes - self.queue.back().map_or(0, Message::bytes) > MAX_QUEUED_BYTES
    }
}
