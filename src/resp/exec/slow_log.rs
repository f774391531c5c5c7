//! The latest commands of a node that took long.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;

use super::identity::{Identity, show};
use crate::resp::commands::quote;
use crate::resp::wire::Value;

/// As in Redis, no more of a command is kept.
pub const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;
const USUAL_LENGTH: usize = 128;

/// A slow command without its arguments, which are users' data.
#[derive(Clone, Serialize)]
pub struct SlowCommand {
    time_ms: u64,
    took_us: u64,
    command: String,
    /// Its name, or else its address.
    client: String,
}

struct Entries {
    /// The latest first; each also as `SLOWLOG GET` has it.
    kept: VecDeque<(SlowCommand, Value)>,
    length: usize,
    next_id: i64,
}

pub struct SlowLog {
    /// Nothing is kept if this is negative.
    threshold_us: AtomicI64,
    entries: Mutex<Entries>,
}

/// A copy, which keeps no larger buffer alive.
fn shorten(word: &Bytes) -> Value {
    match word.split_at_checked(MAX_WORD_BYTES).filter(|(_, rest)| !rest.is_empty()) {
        Some((start, rest)) => Value::Bulk(
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat().into(),
        ),
        None => Value::Bulk(Bytes::copy_from_slice(word)),
    }
}

impl SlowLog {
    pub fn new(threshold: Duration) -> SlowLog {
        let entries = Entries { kept: VecDeque::new(), length: USUAL_LENGTH, next_id: 0 };
        let threshold_us = threshold.as_micros().try_into().unwrap_or(i64::MAX);
        SlowLog { threshold_us: AtomicI64::new(threshold_us), entries: Mutex::new(entries) }
    }

    /// The threshold in microseconds, and the length.
    pub fn settings(&self) -> (i64, usize) {
        (self.threshold_us.load(Ordering::Relaxed), self.entries.lock().length)
    }

    pub fn set(&self, threshold_us: Option<i64>, length: Option<usize>) {
        threshold_us.into_iter().for_each(|new| self.threshold_us.store(new, Ordering::Relaxed));
        let entries = &mut *self.entries.lock();
        entries.length = length.unwrap_or(entries.length);
        entries.kept.truncate(entries.length);
    }

    pub fn is_slow(&self, took: Duration) -> bool {
        (0..=took.as_micros() as i64).contains(&self.threshold_us.load(Ordering::Relaxed))
    }

    /// `words` are the first of the command's `count`.
    pub fn add(
        &self,
        (words, count): (&[Bytes], usize),
        took: Duration,
        unix_us: u64,
        client: &Identity,
    ) {
        let shown = if count > MAX_WORDS { MAX_WORDS - 1 } else { count };
        let rest =
            (count > shown).then(|| Value::text(format!("... ({} more arguments)", count - shown)));
        let summary = SlowCommand {
            time_ms: unix_us / 1000,
            took_us: took.as_micros() as u64,
            command: words.first().map(|name| quote(name).to_uppercase()).unwrap_or_default(),
            client: if client.name.is_empty() {
                show(client.ends.peer)
            } else {
                client.name.clone()
            },
        };
        let words = words.iter().take(shown).map(shorten).chain(rest).collect();
        let entries = &mut *self.entries.lock();
        let whole = Value::Array(vec![
            Value::Integer(entries.next_id),
            Value::count(unix_us / 1_000_000),
            Value::count(took.as_micros()),
            Value::Array(words),
            Value::text(show(client.ends.peer)),
            Value::text(client.name.clone()),
        ]);
        entries.kept.push_front((summary, whole));
        entries.next_id += 1;
        entries.kept.truncate(entries.length);
    }

    pub fn latest(&self, count: usize) -> Value {
        Value::Array(self.entries.lock().kept.iter().take(count).map(|it| it.1.clone()).collect())
    }

    pub fn summaries(&self, count: usize) -> Vec<SlowCommand> {
        self.entries.lock().kept.iter().take(count).map(|it| it.0.clone()).collect()
    }

    pub fn count(&self) -> usize {
        self.entries.lock().kept.len()
    }

    pub fn clear(&self) {
        self.entries.lock().kept.clear();
    }
}
