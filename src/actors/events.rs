//! The event log actor: keeps a node's latest decisions, each with its evidence.

use std::collections::VecDeque;
use std::time::Duration;

use actix::{Context, Handler};
use futures_util::future::join_all;

use super::beacon::ClusterView;
use super::supervision::{Mailbox, Responder, Supervisor, Tick, supervised};
use crate::protocol::recovery::{Event, Recovery};
use crate::protocol::{Reply, Request};

const MAX_EVENTS: usize = 1000;
const MAX_DETAIL_CHARS: usize = 1000;
const PEER_TIMEOUT: Duration = Duration::from_secs(1);
/// A decision to hold back is made again and again, but recorded only this often.
const REPEAT_AFTER_MS: u64 = 60_000;

pub struct EventLog {
    node: String,
    view: ClusterView,
    /// The oldest first.
    events: VecDeque<Event>,
}

#[derive(Clone)]
struct Record {
    brick: String,
    kind: &'static str,
    detail: String,
    /// Leave it out if the brick's last event is a recent one of this kind.
    once: bool,
}

#[derive(Clone)]
struct List(Responder<Vec<Event>>);

supervised!(EventLog, "events", [Record, List]);

impl EventLog {
    pub fn start(supervisor: &Supervisor, node: &str, view: &ClusterView) -> Events {
        let (name, own_view) = (node.to_owned(), view.clone());
        let make = move |_| EventLog {
            node: name.clone(),
            view: own_view.clone(),
            events: VecDeque::new(),
        };
        Events { node: node.into(), mailbox: supervisor.start(make) }
    }
}

impl Handler<Tick> for EventLog {
    type Result = ();

    fn handle(&mut self, _: Tick, _: &mut Context<Self>) {}
}

impl Handler<Record> for EventLog {
    type Result = ();

    fn handle(&mut self, Record { brick, kind, detail, once }: Record, _: &mut Context<Self>) {
        let time_ms = self.view.unix_ms();
        let repeats =
            |last: &Event| last.kind == kind && time_ms.abs_diff(last.time_ms) < REPEAT_AFTER_MS;
        if once && self.events.iter().rfind(|event| event.brick == brick).is_some_and(repeats) {
            return;
        }
        let detail: String =
            detail.replace(char::is_control, " ").chars().take(MAX_DETAIL_CHARS).collect();
        tracing::info!(node = %self.node, brick = %brick.escape_debug(), "{kind}: {detail}");
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(Event {
            time_ms,
            node: self.node.clone(),
            brick,
            kind: kind.into(),
            detail,
        });
    }
}

impl Handler<List> for EventLog {
    type Result = ();

    fn handle(&mut self, List(responder): List, _: &mut Context<Self>) {
        responder.answer(self.events.iter().cloned().collect());
    }
}

/// Sends messages to a node's event log. `docs/recovery.md` lists the kinds of events.
#[derive(Clone)]
pub struct Events {
    node: String,
    mailbox: Mailbox<EventLog>,
}

impl Events {
    /// Records and logs an event about `brick`.
    pub fn record(&self, brick: &str, kind: &'static str, detail: impl ToString) {
        self.mailbox.tell(Record {
            brick: brick.into(),
            kind,
            detail: detail.to_string(),
            once: false,
        });
    }

    /// The same, unless the brick's last event is a recent one of this kind.
    pub fn record_once(&self, brick: &str, kind: &'static str, detail: impl ToString) {
        self.mailbox.tell(Record {
            brick: brick.into(),
            kind,
            detail: detail.to_string(),
            once: true,
        });
    }

    /// None while the event log is being restarted, which empties it.
    pub async fn own(&self) -> Vec<Event> {
        self.mailbox.ask(List).await.unwrap_or_default()
    }

    /// The latest events of all nodes that answer.
    pub async fn all(&self, view: &ClusterView) -> Vec<Event> {
        let mut others = view.named_peers();
        others.remove(&self.node);
        let request = Request::Recovery(Box::new(Recovery::Events { all: false }));
        let replies =
            join_all(others.values().map(|peer| peer.ask_node(request.clone(), PEER_TIMEOUT)))
                .await;
        let mut events = self.own().await;
        for reply in replies {
            if let Ok(Reply::Events(theirs)) = reply {
                events.extend(theirs);
            }
        }
        events.sort_by_key(|event| event.time_ms);
        events.split_off(events.len().saturating_sub(MAX_EVENTS))
    }
}
