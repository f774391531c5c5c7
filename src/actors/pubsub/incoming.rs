//! A node's subscribers, and the fetches that bring them the other nodes' messages.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::source::Source;
use super::subscribers::Subscribers;
use crate::actors::beacon::{ClusterView, Peer};
use crate::actors::supervision::Responder;
use crate::bridge::{Link, LinkError, Pending, ReplyTo};
use crate::protocol::gateway::{GatewayReply, GatewayRequest, Publishing, Topic};
use crate::protocol::planted::Bug;
use crate::protocol::{Refusal, Reply, Request};

/// A change waits no longer than this for a node that has only just stopped answering.
pub const CHANGE_TIMEOUT: Duration = Duration::from_millis(500);
/// A link says once a second that a large reply is on its way.
const TRANSFER_GAP: Duration = Duration::from_millis(1200);
/// After so many ticks without a subscriber, the links are closed.
const IDLE_TICKS: u32 = 20;

/// Another node, with a link of its own so that beacons never wait behind messages.
struct Feed {
    source: Source,
    peer: Rc<Peer>,
    link: Link,
    /// It is of a release without pub/sub.
    is_too_old: bool,
}

impl Feed {
    /// Whether a change must still wait for it.
    fn holds_up(&self, change: u64) -> bool {
        let may_answer = matches!(self.link.health(), Ok(()) | Err(LinkError::NotYet));
        may_answer && !self.is_too_old && !self.source.is_silent() && !self.source.knows(change)
    }
}

/// Who waits until the other nodes know of a change.
pub enum Waiter {
    Subscribing(u64, Responder<()>),
    Unsubscribing(Responder<()>),
    /// A node that has invited this one, and waits only for itself to know.
    Node(String, ReplyTo),
}

pub struct Incoming {
    pub subscribers: Subscribers,
    name: String,
    view: ClusterView,
    feeds: BTreeMap<String, Feed>,
    /// Counts the changes.
    change: u64,
    /// One for each connection at most, and a few for each node; with its change and its deadline.
    waiters: Vec<(Waiter, u64, Instant)>,
    idle_ticks: u32,
}

impl Incoming {
    pub fn new(name: String, view: ClusterView, subscribers: Subscribers) -> Incoming {
        let (feeds, waiters) = Default::default();
        Incoming { subscribers, name, view, feeds, change: 0, waiters, idle_ticks: 0 }
    }

    /// Call when the subscribers of `topics` have changed.
    pub fn note_change(&mut self, topics: &[Topic], waiter: Waiter) {
        self.change += 1;
        self.feeds.values_mut().for_each(|feed| feed.source.note_change(topics));
        self.waiters.push((waiter, self.change, Instant::now() + CHANGE_TIMEOUT));
    }

    pub fn accept_invitation(&mut self, node: String, publishing: Publishing, reply: ReplyTo) {
        if !self.subscribers.is_empty() {
            self.follow_the_view();
        }
        let Some(feed) = self.feeds.get_mut(&node) else { return reply.send(Reply::Done) };
        // It has just started again, perhaps, and the link need not wait for its next attempt.
        if feed.link.health().is_err() {
            feed.link = dial(&self.view, &feed.peer);
            feed.source.abandon_fetch();
        }
        feed.source.hear_of(publishing, &self.subscribers);
        self.note_change(&[], Waiter::Node(node, reply));
    }

    fn follow_the_view(&mut self) {
        let mut peers = self.view.named_peers();
        peers.retain(|name, peer| {
            *name != self.name && (peer.node().is_some() || peer.expected().is_some())
        });
        for (_, gone) in self.feeds.extract_if(.., |name, _| !peers.contains_key(name)) {
            gone.source.give_up_on_its_queue(&self.subscribers);
        }
        for (name, peer) in peers {
            let feed = self.feeds.entry(name).or_insert_with(|| Feed {
                source: Source::new(self.view.host.random(..)),
                link: dial(&self.view, &peer),
                peer: peer.clone(),
                is_too_old: false,
            });
            if feed.peer.address != peer.address {
                (feed.link, feed.peer) = (dial(&self.view, &peer), peer);
                feed.source.abandon_fetch();
            }
        }
    }

    /// Sends the fetches that are due, and returns the node, the number and the reply of each.
    pub fn fetch(&mut self) -> Vec<(String, u64, Pending)> {
        // Whoever waits must do so for every node that is known by now.
        if !self.waiters.is_empty() && !self.subscribers.is_empty() {
            self.follow_the_view();
        }
        let mut sent = Vec::new();
        let is_open = |feed: &Feed| feed.link.health().is_ok() && !feed.is_too_old;
        for (node, feed) in self.feeds.iter_mut().filter(|(_, feed)| is_open(feed)) {
            let fetch = feed.source.next_fetch([&self.name, node], &self.subscribers, self.change);
            let Some(fetch) = fetch else { continue };
            let number = fetch.number;
            match feed.link.call(Request::Gateway(Box::new(GatewayRequest::Fetch(fetch)))) {
                Ok(pending) => sent.push((node.clone(), number, pending)),
                Err(why) => {
                    feed.is_too_old = matches!(why, LinkError::TooOld { .. });
                    feed.source.abandon_fetch();
                }
            }
        }
        sent
    }

    /// Takes the answer to a fetch. After one that makes no sense, the source is silent for some ticks.
    pub fn hear(&mut self, node: &str, number: u64, reply: Option<Reply>) {
        let feed = self.feeds.get_mut(node).filter(|feed| feed.source.awaits(number));
        let Some(feed) = feed else { return };
        match reply {
            Some(Reply::Gateway(reply)) => {
                if let GatewayReply::News(news) = *reply {
                    feed.source.hear(news, &self.subscribers);
                }
            }
            Some(Reply::Refused(Refusal::Unsupported)) => {
                feed.is_too_old = true;
                feed.source.abandon_fetch();
            }
            Some(_) => {}
            None => feed.source.abandon_fetch(),
        }
    }

    /// Answers those that need wait no longer. Says whether any still waits.
    pub fn answer_waiters(&mut self) -> bool {
        let is_starting = !self.waiters.is_empty() && self.view.is_starting();
        let is_over = |(waiter, change, deadline): &mut (Waiter, u64, Instant)| {
            let holds_up = |feed: &Feed| feed.holds_up(*change);
            let must_wait = match waiter {
                Waiter::Node(node, _) => self.feeds.get(node).is_some_and(holds_up),
                Waiter::Subscribing(..) if is_starting => true,
                _ => self.feeds.values().any(holds_up),
            };
            !must_wait || Instant::now() >= *deadline
        };
        for (waiter, change, _) in self.waiters.extract_if(.., is_over) {
            match waiter {
                Waiter::Subscribing(client, done) => {
                    if !Bug::EarlyAnswerIsForgotten.is_planted() {
                        self.subscribers.note_answered(client, change);
                    }
                    done.answer(());
                }
                Waiter::Unsubscribing(done) => done.answer(()),
                Waiter::Node(_, reply) => reply.send(Reply::Done),
            }
        }
        !self.waiters.is_empty()
    }

    pub fn tick(&mut self) {
        let is_idle = self.subscribers.is_empty();
        self.idle_ticks = if is_idle { self.idle_ticks.saturating_add(1) } else { 0 };
        if self.idle_ticks >= IDLE_TICKS {
            self.feeds.clear();
        } else if !is_idle {
            self.follow_the_view();
        }
        for feed in self.feeds.values_mut() {
            // A large batch on a slow link is no silence.
            if feed.link.last_transfer().elapsed() > TRANSFER_GAP {
                feed.source.tick(&self.subscribers, || !self.view.is_available());
            }
            if let Err(LinkError::Handshake(why)) = feed.link.health()
                && why.kind() == ErrorKind::ConnectionRefused
            {
                feed.source.note_death(&self.subscribers);
            }
            // It may have been upgraded.
            feed.is_too_old = false;
        }
    }
}

fn dial(view: &ClusterView, peer: &Peer) -> Link {
    let (network, seed) = (view.host.network.clone(), view.host.random(..));
    Link::new(network, peer.address.bridge(), view.cluster.clone(), seed)
}
