//! The blocking calls, in a line for each key and class. A change of a key wakes only the first in each of
//! its lines, who wakes the next as it leaves. So a push costs the same however many wait.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::cells::Ticket;
use crate::protocol::Key;
use crate::protocol::steward::{CallName, Wait};

/// When a call first found nothing, by which it has its turn.
type Turn = (u64, Ticket);

struct Waiter {
    name: CallName,
    keys: Vec<Key>,
    class: u64,
    since_us: u64,
    until: Instant,
    /// It has run, has found nothing, and none of its keys has changed since.
    is_asleep: bool,
}

#[derive(Default)]
pub struct Waiters {
    all: BTreeMap<Ticket, Waiter>,
    by_name: BTreeMap<CallName, Ticket>,
    by_end: BTreeSet<(Instant, Ticket)>,
    /// Those that are asleep, by key and class.
    lines: BTreeMap<Key, BTreeMap<u64, BTreeSet<Turn>>>,
    /// These run before any other call.
    woken: BTreeSet<Turn>,
}

impl Waiters {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn add(&mut self, ticket: Ticket, name: CallName, wait: &Wait, until: Instant) {
        let Wait { keys, class, since_us, .. } = wait.clone();
        self.all.insert(ticket, Waiter { name, keys, class, since_us, until, is_asleep: false });
        self.by_name.insert(name, ticket);
        self.by_end.insert((until, ticket));
        self.woken.insert((since_us, ticket));
    }

    pub fn find(&self, name: CallName) -> Option<Ticket> {
        self.by_name.get(&name).copied()
    }

    pub fn next_woken(&mut self) -> Option<Ticket> {
        self.woken.pop_first().map(|(_, ticket)| ticket)
    }

    /// The one whose time is up first.
    pub fn next_end(&self) -> Option<(Instant, Ticket)> {
        self.by_end.first().copied()
    }

    pub fn is_over(&self, ticket: Ticket, now: Instant) -> bool {
        self.all.get(&ticket).is_some_and(|waiter| waiter.until <= now)
    }

    pub fn put_to_sleep(&mut self, ticket: Ticket) {
        let Some(waiter) = self.all.get_mut(&ticket) else { return };
        waiter.is_asleep = true;
        for key in &waiter.keys {
            let line = self.lines.entry(key.clone()).or_default().entry(waiter.class).or_default();
            line.insert((waiter.since_us, ticket));
        }
    }

    /// Call when `key` has changed.
    pub fn wake_first(&mut self, key: &Key) {
        let lines = self.lines.get(key).into_iter().flat_map(BTreeMap::values);
        let first: Vec<_> = lines.filter_map(|line| line.first().copied()).collect();
        first.into_iter().for_each(|turn| self.wake(turn));
    }

    /// Gives a waiter that is awake its turn again. Says whether the call is one.
    pub fn resume(&mut self, ticket: Ticket) -> bool {
        self.all.get(&ticket).map(|waiter| self.woken.insert((waiter.since_us, ticket))).is_some()
    }

    pub fn wake_all(&mut self, key: &Key) {
        while self.lines.contains_key(key) {
            self.wake_first(key);
        }
    }

    fn wake(&mut self, turn: Turn) {
        self.leave_lines(turn.1);
        self.woken.insert(turn);
    }

    fn leave_lines(&mut self, ticket: Ticket) {
        let Some(waiter) = self.all.get_mut(&ticket) else { return };
        waiter.is_asleep = false;
        for key in &waiter.keys {
            let Some(lines) = self.lines.get_mut(key) else { continue };
            if let Some(line) = lines.get_mut(&waiter.class) {
                line.remove(&(waiter.since_us, ticket));
                if line.is_empty() {
                    lines.remove(&waiter.class);
                }
            }
            if lines.is_empty() {
                self.lines.remove(key);
            }
        }
    }

    /// What has woken a waiter may serve those behind it too, or instead.
    pub fn pass_turn(&mut self, ticket: Ticket) {
        let Some(waiter) = self.all.get(&ticket).filter(|waiter| !waiter.is_asleep) else { return };
        let first = |key| self.lines.get(key)?.get(&waiter.class)?.first().copied();
        let next: Vec<_> = waiter.keys.iter().filter_map(first).collect();
        next.into_iter().for_each(|turn| self.wake(turn));
    }

    pub fn remove(&mut self, ticket: Ticket) {
        self.pass_turn(ticket);
        self.leave_lines(ticket);
        let Some(waiter) = self.all.remove(&ticket) else { return };
        self.by_name.remove(&waiter.name);
        self.by_end.remove(&(waiter.until, ticket));
        self.woken.remove(&(waiter.since_us, ticket));
    }
}
