//! The pub/sub actor: brings what is published through any node to the subscribers of its own.
//!
//! A node with subscribers keeps a fetch waiting at every other. The fetch says what it wants, and the
//! answer has the messages, which are kept until the next fetch confirms them. So a link that breaks
//! loses nothing. Whenever a message may be lost all the same, the subscribers are closed:
//!
//! - A node that was publishing falls silent or starts afresh. It invites the others before its first
//!   message, so they know that it was, and takes that back once it has been idle for a while.
//! - A node has published while it did not know of a subscription that was already answered.

mod inbox;
mod incoming;
mod listener;
mod messages;
mod outgoing;
mod source;
mod subscribers;
mod topics;

use std::collections::BTreeSet;
use std::time::Duration;

use actix::{Context, Handler};
use futures_util::future::join_all;
use tokio::task::JoinHandle;

pub use self::inbox::{Backlog, Closed, Delivery, Inbox};
use self::incoming::{CHANGE_TIMEOUT, Incoming, Waiter};
pub use self::messages::*;
use self::outgoing::Outgoing;
use self::subscribers::Subscribers;
use super::beacon::ClusterView;
use super::supervision::{Mailbox, Responder, Scope, Supervisor, Tick, supervised};
use crate::protocol::gateway::{GatewayRequest, Topic};
use crate::protocol::{Refusal, Request};

/// How soon whatever waits is looked at again, if nothing else happens.
const RECHECK: Duration = Duration::from_millis(2);

pub struct PubSub {
    scope: Scope<PubSub>,
    name: String,
    view: ClusterView,
    incoming: Incoming,
    outgoing: Outgoing,
    inviting: Option<JoinHandle<()>>,
    recheck: Option<JoinHandle<()>>,
    retiring: Option<Responder<()>>,
}

supervised!(
    PubSub,
    "pubsub",
    [
        Publish,
        Subscribe,
        Unsubscribe,
        ListTopics,
        CountSubscribers,
        Retire,
        FetchMessages,
        MessagesFetched,
        Invitation,
        InvitationsAnswered,
        Recheck
    ]
);

impl PubSub {
    /// The inboxes that count toward `backlog` may hold `max_backlog_bytes` together.
    pub fn start(
        supervisor: &Supervisor,
        name: &str,
        view: &ClusterView,
        (backlog, max_backlog_bytes): (Backlog, usize),
    ) -> Mailbox<PubSub> {
        let (name, view) = (name.to_owned(), view.clone());
        supervisor.start(move |scope| {
            let subscribers = Subscribers::new(backlog.clone(), max_backlog_bytes);
            PubSub {
                scope,
                incoming: Incoming::new(name.clone(), view.clone(), subscribers),
                outgoing: Outgoing::new(view.host.random(1..)),
                name: name.clone(),
                view: view.clone(),
                inviting: None,
                recheck: None,
                retiring: None,
            }
        })
    }

    fn invite(&mut self) {
        let (publishing, mailbox) = (self.outgoing.publishing, self.scope.mailbox.clone());
        let invitation = GatewayRequest::Invite { node: self.name.clone(), publishing };
        let (request, view, own) =
            (Request::Gateway(Box::new(invitation)), self.view.clone(), self.name.clone());
        self.inviting = Some(self.scope.spawn(async move {
            view.until_started(CHANGE_TIMEOUT).await;
            let mut others = view.named_peers();
            others.remove(&own);
            join_all(others.values().map(|peer| peer.ask_node(request.clone(), CHANGE_TIMEOUT)))
                .await;
            mailbox.tell(InvitationsAnswered(publishing.spell));
        }));
    }

    fn move_outgoing(&mut self) {
        let is_held_up = self.outgoing.release(&self.incoming.subscribers);
        if let Some(retiring) = self.retiring.take_if(|_| self.outgoing.end_spell()) {
            retiring.answer(());
        }
        self.recheck_if(is_held_up);
    }

    fn move_incoming(&mut self) {
        for (node, number, pending) in self.incoming.fetch() {
            let mailbox = self.scope.mailbox.clone();
            // The link gives up on a request in the end.
            self.scope.spawn_brief(async move {
                mailbox.tell(MessagesFetched { node, number, reply: pending.await.ok() });
            });
        }
        let any_waits = self.incoming.answer_waiters();
        self.recheck_if(any_waits);
    }

    fn recheck_if(&mut self, is_needed: bool) {
        if is_needed && self.recheck.is_none() {
            self.recheck = Some(self.scope.tell_after(RECHECK, Recheck));
        }
    }

    fn connected_listeners(&self) -> impl Iterator<Item = &listener::Listener> {
        self.outgoing.listeners.values().filter(|listener| listener.is_connected())
    }
}

impl Handler<Tick> for PubSub {
    type Result = ();

    fn handle(&mut self, _: Tick, ctx: &mut Context<Self>) {
        // Their connections say so too, but any message may be lost.
        for client in self.incoming.subscribers.closed() {
            self.handle(Unsubscribe { client, topics: None, done: Responder::nobody() }, ctx);
        }
        self.incoming.tick();
        self.outgoing.tick();
        if self.outgoing.is_inviting() && self.inviting.as_ref().is_none_or(JoinHandle::is_finished)
        {
            self.invite();
        }
        self.handle(Recheck, ctx);
    }
}

impl Handler<Recheck> for PubSub {
    type Result = ();

    fn handle(&mut self, _: Recheck, _: &mut Context<Self>) {
        self.recheck.take().into_iter().for_each(|timer| timer.abort());
        self.move_incoming();
        self.move_outgoing();
    }
}

impl Handler<Publish> for PubSub {
    type Result = ();

    fn handle(&mut self, Publish { message, done }: Publish, _: &mut Context<Self>) {
        if message.is_some_and(|message| self.outgoing.accept(message, done)) {
            self.invite();
        }
        self.move_outgoing();
    }
}

impl Handler<InvitationsAnswered> for PubSub {
    type Result = ();

    fn handle(&mut self, InvitationsAnswered(spell): InvitationsAnswered, _: &mut Context<Self>) {
        self.outgoing.note_invited(spell);
        self.move_outgoing();
    }
}

impl Handler<FetchMessages> for PubSub {
    type Result = ();

    fn handle(&mut self, FetchMessages(fetch, reply): FetchMessages, _: &mut Context<Self>) {
        if fetch.from != self.name {
            return reply.refuse(Refusal::NotNow("another node is at its address".into()));
        }
        self.outgoing.serve(fetch, reply);
        self.move_outgoing();
    }
}

impl Handler<Retire> for PubSub {
    type Result = ();

    fn handle(&mut self, Retire(done): Retire, _: &mut Context<Self>) {
        self.retiring.get_or_insert(done);
        self.move_outgoing();
    }
}

impl Handler<Subscribe> for PubSub {
    type Result = ();

    fn handle(&mut self, subscribe: Subscribe, _: &mut Context<Self>) {
        let Subscribe { client, inbox, topics, done } = subscribe;
        if done.is_awaited() {
            self.incoming.subscribers.add(client, &inbox, &topics);
            self.incoming.note_change(&topics, Waiter::Subscribing(client, done));
            self.move_incoming();
        }
    }
}

impl Handler<Unsubscribe> for PubSub {
    type Result = ();

    fn handle(&mut self, Unsubscribe { client, topics, done }: Unsubscribe, _: &mut Context<Self>) {
        let topics = topics.unwrap_or_else(|| self.incoming.subscribers.topics_of(client));
        self.incoming.subscribers.remove(client, &topics);
        self.incoming.note_change(&topics, Waiter::Unsubscribing(done));
        self.move_incoming();
    }
}

impl Handler<Invitation> for PubSub {
    type Result = ();

    fn handle(
        &mut self,
        Invitation { node, publishing, reply }: Invitation,
        _: &mut Context<Self>,
    ) {
        self.incoming.accept_invitation(node, publishing, reply);
        self.move_incoming();
    }
}

impl Handler<MessagesFetched> for PubSub {
    type Result = ();

    fn handle(&mut self, fetched: MessagesFetched, _: &mut Context<Self>) {
        self.incoming.hear(&fetched.node, fetched.number, fetched.reply);
        self.move_incoming();
    }
}

impl Handler<ListTopics> for PubSub {
    type Result = ();

    fn handle(&mut self, ListTopics(kind, done): ListTopics, _: &mut Context<Self>) {
        let own = self.incoming.subscribers.by_topic.of_kind(kind).keys();
        let theirs = self.connected_listeners().flat_map(|other| other.wants.of_kind(kind).keys());
        done.answer(own.chain(theirs).collect::<BTreeSet<_>>().into_iter().cloned().collect());
    }
}

impl Handler<CountSubscribers> for PubSub {
    type Result = ();

    fn handle(&mut self, question: CountSubscribers, _: &mut Context<Self>) {
        let (own, others) = (&self.incoming.subscribers, || self.connected_listeners());
        let count = |topic: &Topic| match question.with_patterns {
            true => {
                own.receivers(topic) + others().map(|other| other.receivers(topic)).sum::<u64>()
            }
            false => {
                let theirs = others().filter_map(|other| other.wants.get(topic).copied());
                theirs.chain([own.count(topic)]).map(u64::from).sum()
            }
        };
        let counts = question.topics.iter().map(count).collect();
        question.done.answer(counts);
    }
}
