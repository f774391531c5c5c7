//! A node's record of its decisions.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::join_all;

use super::State;
use crate::protocol::recovery::{Event, Recovery};
use crate::protocol::{Reply, Request};

const MAX_EVENTS: usize = 1000;
const MAX_DETAIL_CHARS: usize = 1000;
const PEER_TIMEOUT: Duration = Duration::from_secs(1);
/// A decision to hold back is made again and again, but recorded only this often.
const REPEAT_AFTER_MS: u64 = 60_000;

/// The latest events, oldest first.
#[derive(Default)]
pub struct EventLog(VecDeque<Event>);

impl State {
    /// Records and logs an event about `brick`.
    pub fn record(&self, brick: &str, kind: &str, detail: impl AsRef<str>) {
        let detail: String =
            detail.as_ref().replace(char::is_control, " ").chars().take(MAX_DETAIL_CHARS).collect();
        tracing::info!(node = %self.plan.name, brick = %brick.escape_debug(), "{kind}: {detail}");
        let events = &mut self.events.borrow_mut().0;
        if events.len() == MAX_EVENTS {
            events.pop_front();
        }
        let (time_ms, node) = (self.dlib.unix_ms(), self.plan.name.clone());
        events.push_back(Event { time_ms, node, brick: brick.into(), kind: kind.into(), detail });
    }

    /// Like [`record`](Self::record), unless the brick's last event is a recent one of this kind.
    pub fn record_once(&self, brick: &str, kind: &str, detail: impl AsRef<str>) {
        let is_recent =
            |event: &Event| self.dlib.unix_ms().abs_diff(event.time_ms) < REPEAT_AFTER_MS;
        let repeats = (self.events.borrow().0.iter().rfind(|event| event.brick == brick))
            .is_some_and(|last| last.kind == kind && is_recent(last));
        if !repeats {
            self.record(brick, kind, detail);
        }
    }

    pub fn own_events(&self) -> Vec<Event> {
        self.events.borrow().0.iter().cloned().collect()
    }

    /// The latest events of all nodes that answer.
    pub async fn all_events(&self) -> Vec<Event> {
        let mut others = self.dlib.named_peers();
        others.remove(&self.plan.name);
        let request = Request::Recovery(Box::new(Recovery::Events { all: false }));
        let replies =
            join_all(others.values().map(|peer| peer.ask_node(request.clone(), PEER_TIMEOUT)))
                .await;
        let mut events = self.own_events();
        for reply in replies {
            if let Ok(Reply::Events(theirs)) = reply {
                events.extend(theirs);
            }
        }
        events.sort_by_key(|event| event.time_ms);
        events.split_off(events.len().saturating_sub(MAX_EVENTS))
    }
}
