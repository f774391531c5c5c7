//! Records what clients saw, and checks it against the guarantee with porcupine.
//!
//! Each key is a register. A write that *may* take effect adds its value to the set of values that
//! the register may hold; a read must find its value in that set. The keys of Redis clients
//! follow the [`model`] of a Redis instead. A value that may have expired passes for an absent key.

mod glimpses;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::Range;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use tokio::time::Instant;

pub use self::glimpses::Glimpse;
use super::failure::Failure;
use super::redis::model::{self, Call};
use crate::protocol::call::WriteMode;

const CHECK_TIMEOUT: Duration = Duration::from_secs(60);
/// Expiry goes by whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(2);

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

impl Event {
    /// What the key held for certain at some moment of the call.
    fn shows(self) -> Option<Content> {
        match self {
            Event::Read(content) | Event::Acknowledged(content, _) | Event::Swapped(_, content) => {
                Some(content)
            }
            Event::Unknown(..) | Event::NotApplied(_) => None,
        }
    }

    /// What the call wrote, or may have.
    fn writes(self) -> Option<Content> {
        match self {
            Event::Acknowledged(content, _)
            | Event::Swapped(_, content)
            | Event::Unknown(content, _) => Some(content),
            Event::Read(_) | Event::NotApplied(_) => None,
        }
    }

    /// What the call read, if it did.
    fn found(self) -> Option<Content> {
        match self {
            Event::Read(content) | Event::Swapped(content, _) => Some(content),
            _ => None,
        }
    }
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
    /// Events are stamped with places in this list. Virtual time would not do: many share an instant.
    instants: RefCell<Vec<Instant>>,
    entries: RefCell<Vec<Entry>>,
    redis_entries: RefCell<Vec<Entry<(Call, WriteMode)>>>,
    glimpses: RefCell<Vec<Entry<Glimpse>>>,
    /// The number of each, and when it returned.
    failed_puts: RefCell<Vec<Entry<usize>>>,
    /// For each value that expires, the earliest and the latest moment at which it is due to.
    expiries: RefCell<BTreeMap<usize, Range<Instant>>>,
    /// How far any client may have been wrong about the cluster's clock.
    pub clock_error: Cell<Duration>,
}

impl History {
    /// The end of a call that may take effect at any later time.
    pub const NEVER: i64 = i64::MAX;

    pub fn now(&self) -> i64 {
        let mut instants = self.instants.borrow_mut();
        instants.push(Instant::now());
        instants.len() as i64
    }

    fn instant(&self, stamp: i64) -> Instant {
        self.instants.borrow()[stamp as usize - 1]
    }

    /// Records that a call from `start` until now has written `number`, to live for `span`.
    pub fn record_expiry(&self, number: usize, start: i64, span: Duration) {
        self.expiries
            .borrow_mut()
            .insert(number, self.instant(start) + span..Instant::now() + span);
    }

    /// Whether `number` may have been live during `call`, and whether it may have been expired.
    fn life(&self, number: usize, call: &Entry) -> (bool, bool) {
        let Some(due) = self.expiries.borrow().get(&number).cloned() else { return (true, false) };
        // One clock has set the expiry, and another judges it.
        let margin = self.clock_error.get().saturating_add(ROUNDING).saturating_mul(2);
        (
            self.instant(call.start).saturating_duration_since(due.end) <= margin,
            due.start.saturating_duration_since(self.instant(call.end)) <= margin,
        )
    }

    /// What the register may have held for `call` to read what it did. `written` is all that it ever held.
    fn explain(&self, call: &Entry, written: &[usize]) -> BTreeSet<Content> {
        match call.event.found() {
            Some(Some(number)) if self.life(number, call).0 => [Some(number)].into(),
            Some(None) => {
                let expired = written.iter().filter(|&&number| self.life(number, call).1);
                expired.copied().map(Some).chain([None]).collect()
            }
            _ => BTreeSet::new(),
        }
    }

    pub fn record(&self, key: &str, start: i64, end: i64, event: Event) {
        self.entries.borrow_mut().push(Entry::new(key, start, end, event));
    }

    pub fn count(&self, matches: impl Fn(&Event) -> bool) -> usize {
        self.entries.borrow().iter().filter(|entry| matches(&entry.event)).count()
    }

    /// Records a call of a Redis client, whose gateway puts in `mode`.
    pub fn record_redis(&self, key: &str, during: Range<i64>, call: Call, mode: WriteMode) {
        self.redis_entries.borrow_mut().push(Entry::new(
            key,
            during.start,
            during.end,
            (call, mode),
        ));
    }

    #[cfg(test)]
    pub fn redis_calls(&self) -> Vec<Call> {
        self.redis_entries.borrow().iter().map(|entry| entry.event.0.clone()).collect()
    }

    pub fn check(&self, guarantee: Guarantee) -> Result<(), Failure> {
        self.check_glimpses()?;
        check_each_key(&self.entries.borrow(), |entries| operations(self, entries, guarantee))?;
        check_each_key(&self.redis_entries.borrow(), |entries| redis_operations(entries, guarantee))
    }
}

fn by_key<E>(entries: &[Entry<E>]) -> BTreeMap<&str, Vec<&Entry<E>>> {
    let mut by_key: BTreeMap<&str, Vec<&Entry<E>>> = BTreeMap::new();
    entries.iter().for_each(|entry| by_key.entry(&entry.key).or_default().push(entry));
    by_key
}

/// A line for each, in the order of their starts.
fn describe<E: Debug>(entries: &[&Entry<E>]) -> Vec<String> {
    let mut entries = entries.to_vec();
    entries.sort_by_key(|entry| entry.start);
    entries
        .iter()
        .map(|Entry { start, end, event, .. }| format!("{start}..{end} {event:?}"))
        .collect()
}

fn check_each_key<E: Debug, M: Model>(
    entries: &[Entry<E>],
    operations: impl Fn(&[&Entry<E>]) -> Vec<Operation<M>>,
) -> Result<(), Failure> {
    for (key, entries) in by_key(entries) {
        let failure = match check_operations_timeout(&operations(&entries), CHECK_TIMEOUT) {
            CheckResult::Ok => continue,
            CheckResult::Illegal => |key, calls| Failure::IllegalHistory { key, calls },
            CheckResult::Unknown => |key, calls| Failure::UncheckedHistory { key, calls },
        };
        return Err(failure(key.into(), describe(&entries)));
    }
    Ok(())
}

impl<E> Entry<E> {
    /// A long key goes without the spaces that it is padded with.
    fn new(key: &str, start: i64, end: i64, event: E) -> Entry<E> {
        Entry { key: key.trim_ascii_end().into(), start, end, event }
    }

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

fn operations(
    history: &History,
    entries: &[&Entry],
    guarantee: Guarantee,
) -> Vec<Operation<Register>> {
    let written: Vec<_> = entries.iter().filter_map(|entry| entry.event.writes()?).collect();
    let found: Vec<_> = entries.iter().map(|entry| history.explain(entry, &written)).collect();
    let all_found: BTreeSet<_> = found.iter().flatten().copied().collect();
    let mut operations = Vec::new();
    for (entry, found) in entries.iter().zip(found) {
        let again = |mode| guarantee.repeats(mode);
        let (certain, content, possible) = match entry.event {
            Event::Read(content) => (Some(Step::Read(found)), content, 0),
            Event::Acknowledged(content, mode) => {
                (Some(Step::Write(content)), content, again(mode))
            }
            Event::Swapped(_, new) => (Some(Step::Swap(found, new)), new, 0),
            Event::Unknown(content, mode) => (None, content, 1 + again(mode)),
            Event::NotApplied(_) => continue,
        };
        // A possible write that nobody read explains nothing, and would only slow the search.
        let possible = std::iter::repeat_n(
            Step::MayWrite(content),
            if all_found.contains(&content) { possible } else { 0 },
        );
        operations.extend(certain.into_iter().chain(possible).map(|op| entry.operation(op)));
    }
    operations
}

/// A step that reads has each content that would explain what it saw.
#[derive(Clone, Debug)]
enum Step {
    Read(BTreeSet<Content>),
    Write(Content),
    MayWrite(Content),
    Swap(BTreeSet<Content>, Content),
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
            Step::Read(ref found) => (!state.is_disjoint(found), state & found),
            Step::Swap(ref found, new) => (!state.is_disjoint(found), [new].into()),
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

    #[tokio::test(start_paused = true)]
    async fn a_value_is_gone_once_it_has_expired_and_no_sooner() {
        for (after_ms, content, is_legal) in
            [(50, Some(1), true), (50, None, false), (150, Some(1), false), (150, None, true)]
        {
            let history = History::default();
            let start = history.now();
            history.record("k", start, history.now(), Acknowledged(Some(1), SinglePhase));
            history.record_expiry(1, start, Duration::from_millis(100));
            tokio::time::sleep(Duration::from_millis(after_ms)).await;
            history.record("k", history.now(), history.now(), Read(content));
            assert_eq!(history.check(Guarantee::AsDocumented).is_ok(), is_legal, "{after_ms} ms");
        }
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
