//! What a node's clients publish, on its way to the nodes that want it.

use std::collections::{BTreeMap, VecDeque};

use super::listener::Listener;
use super::subscribers::Subscribers;
use crate::actors::supervision::Responder;
use crate::bridge::ReplyTo;
use crate::protocol::Reply;
use crate::protocol::gateway::{Fetch, GatewayReply, Message, News, Publishing};

const MAX_LISTENERS: usize = 1024;
/// A node that has not fetched for so many ticks loses its session.
const SESSION_TICKS: u32 = 20;
/// A spell ends after so many ticks without a message.
const IDLE_TICKS: u32 = 10;

pub struct Outgoing {
    pub publishing: Publishing,
    /// The spell for which the others have been invited.
    invited: u64,
    idle_ticks: u32,
    pub listeners: BTreeMap<String, Listener>,
    last_session: u64,
    /// Each connection bounds its own part of these.
    waiting: VecDeque<(Message, Responder<u64>)>,
}

impl Outgoing {
    pub fn new(instance: u64) -> Outgoing {
        Outgoing {
            publishing: Publishing { instance, ..Publishing::default() },
            invited: 0,
            idle_ticks: 0,
            listeners: BTreeMap::new(),
            last_session: instance,
            waiting: VecDeque::new(),
        }
    }

    /// Takes a message. Says whether it begins a spell, so that the others must be invited.
    pub fn accept(&mut self, message: Message, done: Responder<u64>) -> bool {
        self.waiting.push_back((message, done));
        let begins = !self.publishing.is_active();
        self.publishing.spell += u64::from(begins);
        begins
    }

    pub fn note_invited(&mut self, spell: u64) {
        self.invited = self.invited.max(spell);
    }

    pub fn is_inviting(&self) -> bool {
        self.publishing.is_active() && self.invited < self.publishing.spell
    }

    /// Publishes what waits, as far as it may. Says whether a busy node holds the rest up.
    pub fn release(&mut self, own: &Subscribers) -> bool {
        while !self.is_inviting()
            && !self.listeners.values().any(Listener::holds_publishers_up)
            && let Some((message, done)) = self.waiting.pop_front()
        {
            (self.publishing.total, self.idle_ticks) = (self.publishing.total + 1, 0);
            let mut receivers = own.deliver(&message);
            self.listeners.retain(|_, listener| {
                let theirs = listener.offer(&message);
                if theirs > 0 {
                    receivers += if listener.is_connected() { theirs } else { 0 };
                    listener.answer(self.publishing);
                }
                !listener.is_overrun()
            });
            done.answer(receivers);
        }
        !self.waiting.is_empty() && !self.is_inviting()
    }

    pub fn serve(&mut self, fetch: Fetch, reply: ReplyTo) {
        if self.listeners.get(&fetch.node).is_some_and(|listener| listener.is_past(&fetch)) {
            return;
        } else if fetch.session.is_none() && self.listeners.len() < MAX_LISTENERS {
            self.last_session = self.last_session.wrapping_add(1);
            let listener = Listener::new(self.last_session, fetch.series, reply.clone());
            self.listeners.insert(fetch.node.clone(), listener);
        }
        match self.listeners.get_mut(&fetch.node) {
            Some(listener) if fetch.session.is_none_or(|session| session == listener.session) => {
                listener.hear(fetch, reply, self.publishing)
            }
            _ => {
                let (publishing, messages) = (self.publishing, Vec::new());
                let news = News { session: None, publishing, messages, is_all: false };
                reply.send(Reply::Gateway(Box::new(GatewayReply::News(news))));
            }
        }
    }

    pub fn tick(&mut self) {
        self.idle_ticks = self.idle_ticks.saturating_add(1);
        if self.idle_ticks >= IDLE_TICKS {
            self.end_spell();
        }
        self.listeners.retain(|_, listener| {
            listener.ticks_since_fetch += 1;
            if listener.ticks_since_fetch > 1 {
                listener.answer(self.publishing);
            }
            listener.ticks_since_fetch < SESSION_TICKS
        });
    }

    /// Tells the others that they would miss nothing if this node went, once that is so. Says whether it is.
    pub fn end_spell(&mut self) -> bool {
        let is_drained =
            self.waiting.is_empty() && self.listeners.values().all(Listener::is_drained);
        if is_drained && self.publishing.is_active() {
            self.publishing.spell += 1;
            self.listeners.values_mut().for_each(|listener| listener.answer(self.publishing));
        }
        is_drained
    }
}
