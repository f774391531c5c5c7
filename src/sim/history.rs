//! Records what clients saw, and checks it against the guarantee with porcupine.
//!
//! Each key is a register. A write that *may* take effect adds its value to the set of values that
//! the register may hold; a read must find its value in that set. The keys of Redis clients
//! follow the [`model`] of a Redis instead.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::Range;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::failure::Failure;
use super::redis::model::{self, Call};
use crate::protocol::call::WriteMode;

const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

/// Each put writes a number of its own. `None` is a delete, or a key that is absent.
pub type Content = Option<usize>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Read(Content),
    Acknowledged(Content, WriteMode),
    /// Over at its end, if a settled read gave it one.
    Unknown(Content, WriteMode),
    NotApplied(Content),
    /// An atomic update that found the first and left the second.
    Swapped(Content, Content),
}

#[derive(Clone, Debug)]
struct Entry<E = Event> {
    key: String,
    start: i64,
    end: i64,
    event: E,
}

/// What a history is held to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guarantee {
    /// That of each write's own mode: a single-phase put may take effect twice within its call.
    AsDocumented,
    /// Every write takes effect at most once.
    #[cfg(test)]
    Linearizable,
}

#[derive(Default)]
pub struct History {
    /// Stamps events. Virtual time would not do: many events share an instant.
    counter: Cell<i64>,
    entries: RefCell<Vec<Entry>>,
    redis_entries: RefCell<Vec<Entry<(Call, WriteMode)>>>,
}

impl History {
    /// The end of a call that may take effect at any later time.
    pub const NEVER: i64 = i64::MAX;

    pub fn now(&self) -> i64 {
        self.counter.update(|counter| counter + 1);
        self.counter.get()
    }

    pub fn record(&self, key: &str, start: i64, end: i64, event: Event) {
        self.entries.borrow_mut().push(Entry { key: key.into(), start, end, event });
    }

    pub fn count(&self, matches: impl Fn(&Event) -> bool) -> usize {
        self.entries.borrow().iter().filter(|entry| matches(&entry.event)).count()
    }

    /// Records a call of a Redis client, whose gateway puts in `mode`.
    pub fn record_redis(&self, key: &str, during: Range<i64>, call: Call, mode: WriteMode) {
        let (key, Range { start, end }) = (key.into(), during);
        self.redis_entries.borrow_mut().push(Entry { key, start, end, event: (call, mode) });
    }

    #[cfg(test)]
    pub fn redis_calls(&self) -> Vec<Call> {
        self.redis_entries.borrow().iter().map(|entry| entry.event.0.clone()).collect()
    }

    pub fn check(&self, guarantee: Guarantee) -> Result<(), Failure> {
        check_each_key(&self.entries.borrow(), |entries| operations(entries, guarantee))?;
        check_each_key(&self.redis_entries.borrow(), |entries| redis_operations(entries, guarantee))
    }
}

fn check_each_key<E: Debug, M: Model>(
    entries: &[Entry<E>],
    operations: impl Fn(&[&Entry<E>]) -> Vec<Operation<M>>,
) -> Result<(), Failure> {
    let mut by_key: BTreeMap<&str, Vec<&Entry<E>>> = BTreeMap::new();
    entries.iter().for_each(|entry| by_key.entry(&entry.key).or_default().push(entry));
    for (key, mut entries) in by_key {
        let failure = match check_operations_timeout(&operations(&entries), CHECK_TIMEOUT) {
            CheckResult::Ok => continue,
            CheckResult::Illegal => |key, calls| Failure::IllegalHistory { key, calls },
            CheckResult::Unknown => |key, calls| Failure::UncheckedHistory { key, calls },
        };
        entries.sort_by_key(|entry| entry.start);
        let calls = entries
            .iter()
            .map(|Entry { start, end, event, .. }| format!("{start}..{end} {event:?}"));
        return Err(failure(key.into(), calls.collect()));
    }
    Ok(())
}

impl<E> Entry<E> {
    fn operation<M: Model>(&self, op: M::Op) -> Operation<M> {
        Operation {
            client_id: None,
            call_time: self.start,
            return_time: self.end,
            op,
            metadata: None,
        }
    }
}

impl Guarantee {
    /// How many more times than once a put may take effect.
    fn repeats(self, mode: WriteMode) -> usize {
        usize::from(mode == WriteMode::SinglePhase && self == Guarantee::AsDocumented)
    }
}

/// A put that may take effect twice is listed twice: the second changes nothing if it follows at once.
fn redis_operations(
    entries: &[&Entry<(Call, WriteMode)>],
    guarantee: Guarantee,
) -> Vec<Operation<model::Key>> {
    let copies = entries.iter().flat_map(|entry| {
        let (call, mode) = &entry.event;
        let repeats = if call.is_put() { guarantee.repeats(*mode) } else { 0 };
        (0..=repeats).map(|_| entry.operation(call.clone()))
    });
    copies.collect()
}

fn operations(entries: &[&Entry], guarantee: Guarantee) -> Vec<Operation<Register>> {
    let was_read = |content| {
        entries.iter().any(|entry| matches!(entry.event, Event::Read(seen) | Event::Swapped(seen, _) if seen == content))
    };
    let mut operations = Vec::new();
    for entry in entries {
        let again = |mode| guarantee.repeats(mode);
        let (certain, content, possible) = match entry.event {
            Event::Read(content) => (Some(Step::Read(content)), content, 0),
            Event::Acknowledged(content, mode) => {
                (Some(Step::Write(content)), content, again(mode))
            }
            Event::Swapped(old, new) => (Some(Step::Swap(old, new)), new, 0),
            Event::Unknown(content, mode) => (None, content, 1 + again(mode)),
            Event::NotApplied(_) => continue,
        };
        // A possible write that nobody read explains nothing, and would only slow the search.
        let possible = std::iter::repeat_n(
            Step::MayWrite(content),
            if was_read(content) { possible } else { 0 },
        );
        operations.extend(certain.into_iter().chain(possible).map(|op| entry.operation(op)));
    }
    operations
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Read(Content),
    Write(Content),
    MayWrite(Content),
    Swap(Content, Content),
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = BTreeSet<Content>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        [None].into()
    }

    fn step(state: &Self::State, step: &Step) -> (bool, Self::State) {
        match *step {
            Step::Read(content) => (state.contains(&content), [content].into()),
            Step::Swap(old, new) => (state.contains(&old), [new].into()),
            Step::Write(content) => (true, [content].into()),
            Step::MayWrite(content) => (true, state.iter().copied().chain([content]).collect()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Event::*;
    use super::*;
    use crate::protocol::call::WriteMode::*;

    fn legal(events: &[(i64, i64, Event)]) -> bool {
        let history = History::default();
        events.iter().for_each(|&(start, end, event)| history.record("k", start, end, event));
        history.check(Guarantee::AsDocumented).is_ok()
    }

    #[test]
    fn a_lost_write_is_caught() {
        let write = (1, 2, Acknowledged(Some(1), SinglePhase));
        assert!(legal(&[write, (3, 4, Read(Some(1)))]));
        assert!(!legal(&[write, (3, 4, Read(None))]));
    }

    #[test]
    fn a_write_that_was_not_applied_must_never_be_read() {
        assert!(!legal(&[(1, 2, NotApplied(Some(1))), (3, 4, Read(Some(1)))]));
    }

    #[test]
    fn an_unknown_write_may_appear_late_but_not_after_it_was_settled() {
        let reads = [(5, 6, Read(None)), (7, 8, Read(Some(1)))];
        assert!(legal(
            &[&[(1, History::NEVER, Unknown(Some(1), SinglePhase))][..], &reads].concat()
        ));
        assert!(!legal(&[&[(1, 4, Unknown(Some(1), SinglePhase))][..], &reads].concat()));
    }

    #[test]
    fn only_a_single_phase_put_may_take_effect_twice_and_only_within_its_call() {
        let twice = |end, mode| {
            let other = (4, 5, Acknowledged(Some(2), mode));
            legal(&[
                (1, end, Acknowledged(Some(1), mode)),
                (2, 3, Read(Some(1))),
                other,
                (8, 9, Read(Some(2))),
                (10, 11, Read(Some(1))),
            ])
        };
        assert!(twice(12, SinglePhase));
        assert!(!twice(12, Linearizable));
        assert!(!twice(7, SinglePhase));
    }
}
