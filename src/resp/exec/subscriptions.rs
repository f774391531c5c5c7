//! What one connection has subscribed to.
//!
//! The session's own record changes as soon as a command is read, since it decides what may follow. The
//! pub/sub actor is told in the command's turn.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::Outcome;
use super::executor::Executor;
use super::failure::Failure;
use super::flow::Allowance;
use crate::actors::node::Services;
use crate::actors::pubsub::{Closed, Delivery, Inbox, Subscribe, Unsubscribe};
use crate::actors::supervision::Responder;
use crate::protocol::gateway::{Message, Topic, TopicKind};
use crate::resp::commands::pubsub::{SWITCH_MASTER, Subscription, is_sentinels};
use crate::resp::wire::Value;

/// A subscription is in several maps, also on each other node.
const COPIES: usize = 4;
/// Each message is matched against every pattern, so those count for more than their memory.
const PATTERN_BYTES: usize = 16 << 10;

/// A connection as the pub/sub actor knows it, which forgets it when this is dropped.
struct Subscriber {
    id: u64,
    inbox: Arc<Inbox>,
    node: Services,
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.inbox.close(Closed::Gap);
        self.node.pubsub.tell(Unsubscribe {
            client: self.id,
            topics: None,
            done: Responder::nobody(),
        });
    }
}

pub struct Subscriptions {
    subscriber: Rc<Subscriber>,
    names: [BTreeSet<Bytes>; 3],
    /// What they count toward the node's limit.
    bytes: usize,
    executor: Arc<Executor>,
}

fn cost(kind: TopicKind, name: &Bytes) -> usize {
    if kind == TopicKind::Pattern {
        PATTERN_BYTES
    } else {
        COPIES * Topic(kind, name.clone()).bytes()
    }
}

impl Subscriptions {
    pub fn new(executor: &Arc<Executor>) -> Result<Subscriptions, Failure> {
        let node = executor.node()?.clone();
        let inbox = Inbox::new(executor.limits.max_subscriber_output.0, node.backlog.clone());
        let subscriber = Rc::new(Subscriber {
            id: node.subscribers.fetch_add(1, Ordering::Relaxed),
            inbox,
            node,
        });
        Ok(Subscriptions {
            subscriber,
            names: Default::default(),
            bytes: 0,
            executor: executor.clone(),
        })
    }

    pub fn inbox(&self) -> &Arc<Inbox> {
        &self.subscriber.inbox
    }

    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(BTreeSet::len)
    }

    pub fn hears_switches(&self) -> bool {
        self.names[TopicKind::Channel as usize].contains(SWITCH_MASTER.as_bytes())
    }

    fn confirmation(&self, verb: &'static str, kind: TopicKind, name: Option<Bytes>) -> Value {
        let [channels, patterns, shards] = self.counts();
        let count = if kind == TopicKind::Shard { shards } else { channels + patterns };
        Value::Push(vec![Value::text(verb), name.into(), Value::count(count)])
    }

    pub fn apply(&mut self, verb: &'static str, change: Subscription) -> Result<Change, Failure> {
        let Subscription { kind, adds, mut names } = change;
        let (own, all) = (&self.names[kind as usize], &self.executor.subscription_bytes);
        let more: usize = names
            .iter()
            .filter(|name| adds && !own.contains(*name))
            .map(|name| cost(kind, name))
            .sum();
        if more > 0 && all.load(Ordering::Relaxed) + more > self.executor.limits.max_buffered.0 / 8
        {
            return Err(Failure::TooManySubscriptions);
        } else if names.is_empty() {
            names.extend(own.iter().cloned());
        }
        let (before, mut topics, mut confirmations) = (self.bytes, Vec::new(), Vec::new());
        for name in names {
            let own = &mut self.names[kind as usize];
            if adds && own.insert(name.clone()) {
                self.bytes += cost(kind, &name);
            } else if !adds && own.remove(&name) {
                self.bytes -= cost(kind, &name);
            }
            topics.extend(Some(Topic(kind, name.clone())).filter(|topic| !is_sentinels(topic)));
            confirmations.push(self.confirmation(verb, kind, Some(name)));
        }
        if confirmations.is_empty() {
            confirmations.push(self.confirmation(verb, kind, None));
        }
        self.executor
            .subscription_bytes
            .fetch_add(self.bytes.wrapping_sub(before), Ordering::Relaxed);
        Ok(Change { subscriber: self.subscriber.clone(), adds, topics, confirmations })
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.executor.subscription_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// A `SUBSCRIBE` or a relative, as the pub/sub actor has yet to hear of it.
pub struct Change {
    subscriber: Rc<Subscriber>,
    adds: bool,
    topics: Vec<Topic>,
    confirmations: Vec<Value>,
}

impl Change {
    /// The messages that come before the confirmations are part of the reply, so that none of a topic is
    /// ahead of its subscription or behind its end.
    pub(super) async fn run(&self, allowance: &Allowance) -> Outcome {
        let Subscriber { id: client, inbox, node } = &*self.subscriber;
        let (client, topics, mut earlier) = (*client, self.topics.clone(), inbox.take(usize::MAX));
        let answer = match self.adds {
            _ if topics.is_empty() => Ok(()),
            true => {
                node.pubsub
                    .ask(|done| Subscribe { client, inbox: inbox.clone(), topics, done })
                    .await
            }
            false => {
                node.pubsub.ask(|done| Unsubscribe { client, topics: Some(topics), done }).await
            }
        };
        if let Err(why) = answer {
            inbox.close(Closed::Gap);
            return Err(why.into());
        } else if !self.adds {
            earlier.extend(inbox.take(usize::MAX));
        }
        let values = earlier.iter().map(as_push).chain(self.confirmations.iter().cloned());
        let reply = Value::Several(values.collect());
        allowance.charge(reply.bytes());
        Ok(reply)
    }
}

/// A message as its subscriber gets it.
pub fn as_push(Delivery { parcel, pattern }: &Delivery) -> Value {
    let Message(Topic(kind, channel), payload) = &parcel.message;
    let verb = match (kind, pattern) {
        (TopicKind::Shard, _) => "smessage",
        (_, Some(_)) => "pmessage",
        (_, None) => "message",
    };
    let parts = pattern.iter().chain([channel, payload]).cloned();
    Value::Push(std::iter::once(Bytes::from(verb)).chain(parts).map(Value::Bulk).collect())
}
