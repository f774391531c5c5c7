//! Follows a command from its words to its reply, for the statistics, the slow log and `MONITOR`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::executor::Executor;
use super::identity::Identity;
use super::slow_log::MAX_WORDS;
use crate::resp::commands::names::Name;
use crate::resp::wire::Value;

const REDACTED: Bytes = Bytes::from_static(b"(redacted)");

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Rejected,
    /// It is counted when `EXEC` runs it.
    Queued,
    Run,
}

pub struct Trace {
    /// `None` for a command that DStore does not have.
    pub name: Option<&'static Name>,
    pub(super) fate: Fate,
    pub(super) words: Arc<[Bytes]>,
}

impl Trace {
    /// For input that is not even a command.
    pub fn none() -> Trace {
        Trace::begin(&[])
    }

    pub(super) fn begin(words: &[Bytes]) -> Trace {
        Trace { name: None, fate: Fate::Rejected, words: words.into() }
    }

    /// Names the command, and hides what may be a password: any argument of these two but a protocol version.
    pub(super) fn identify(&mut self, name: Option<&'static Name>) {
        self.name = name;
        let shown = match name.map(|name| name.spec.name) {
            Some("hello") if self.words.get(1).is_some_and(|word| word == "2" || word == "3") => 2,
            Some("hello" | "auth") => 1,
            _ => return,
        };
        Arc::make_mut(&mut self.words).iter_mut().skip(shown).for_each(|word| *word = REDACTED);
    }

    pub fn finish(
        &self,
        reply: &Value,
        took: Duration,
        executor: &Executor,
        client: &Mutex<Identity>,
    ) {
        let (counters, is_error) = (&executor.counters, matches!(reply, Value::Error(_)));
        if let Value::Error(text) = reply {
            counters.note_error(text);
        }
        let Some(totals) = self.name.map(|name| counters.of(name)) else { return };
        match self.fate {
            Fate::Rejected => _ = totals.rejected.add(1),
            Fate::Queued => {}
            Fate::Run => {
                totals.calls.add(1);
                totals.microseconds.add(took.as_micros() as usize);
                if is_error {
                    totals.failed.add(1);
                }
                if executor.slow_log.is_slow(took) {
                    executor.slow_log.add(
                        (&self.words[..self.words.len().min(MAX_WORDS)], self.words.len()),
                        took,
                        executor.unix_us(),
                        &client.lock(),
                    );
                }
            }
        }
    }
}
