//! The checks that need no order of all calls, but only to know what has been replaced for certain.

use std::ops::Range;

use super::{Content, Entry, Event, History, by_key, describe};
use crate::sim::failure::Failure;

/// What was seen of a key by something weaker than a read: later reads need not agree with it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Glimpse {
    /// The newest record on the disks of some read quorum.
    OnQuorum(Content),
    /// How many times a whole scan listed the key.
    Listed(usize),
}

/// Whether the key may have held `content` at some moment of `during`. It cannot have if each write
/// of it was followed by a call that showed something else, and was over by then.
fn may_hold(calls: &[&Entry], content: Content, during: Range<i64>) -> bool {
    let shows_another = |call: &&&Entry| {
        call.end < during.start && call.event.shows().is_some_and(|shown| shown != content)
    };
    let replaced_at = calls.iter().filter(shows_another).map(|call| call.start).max();
    let is_its_write = |call: &&Entry| {
        call.event.writes() == Some(content)
            && call.start < during.end
            && Some(call.end) > replaced_at
    };
    (content.is_none() && replaced_at.is_none()) || calls.iter().any(is_its_write)
}

impl History {
    pub fn record_glimpse(&self, key: &str, during: Range<i64>, glimpse: Glimpse) {
        self.glimpses.borrow_mut().push(Entry::new(key, during.start, during.end, glimpse));
    }

    /// Records that the put of `number` has just returned with an unknown outcome.
    pub fn record_failed_put(&self, key: &str, number: usize) {
        let now = self.now();
        self.failed_puts.borrow_mut().push(Entry::new(key, now, now, number));
    }

    /// Checks the audits and the scans. No call may be under way.
    pub fn check_glimpses(&self) -> Result<(), Failure> {
        let entries = self.entries.borrow();
        let calls_by_key = by_key(&entries);
        for Entry { key, start, end, event } in self.glimpses.borrow().iter() {
            let calls = calls_by_key.get(key.as_str()).map_or(&[][..], Vec::as_slice);
            let may_hold = |content| may_hold(calls, content, *start..*end);
            let is_possible = match *event {
                Glimpse::OnQuorum(content) => may_hold(content),
                Glimpse::Listed(0) => may_hold(None),
                Glimpse::Listed(1) => (calls.iter().rev())
                    .filter_map(|call| call.event.writes()?)
                    .any(|number| may_hold(Some(number))),
                Glimpse::Listed(_) => false,
            };
            if !is_possible {
                let (key, calls) = (key.clone(), describe(calls));
                return Err(match *event {
                    Glimpse::OnQuorum(found) => {
                        Failure::StaleQuorum { key, at: *start, found, calls }
                    }
                    Glimpse::Listed(times) => {
                        Failure::WrongScan { key, during: *start..*end, times, calls }
                    }
                });
            }
        }
        Ok(())
    }

    /// Checks that no put that has failed undoes a write that began afterwards.
    pub fn check_failed_puts(&self) -> Result<(), Failure> {
        let entries = self.entries.borrow();
        let calls_by_key = by_key(&entries);
        for &Entry { ref key, end: failed_at, event: number, .. } in
            self.failed_puts.borrow().iter()
        {
            let calls = calls_by_key.get(key.as_str()).map_or(&[][..], Vec::as_slice);
            let later_writes = calls.iter().filter(|call| {
                call.start > failed_at
                    && matches!(call.event, Event::Acknowledged(..) | Event::Swapped(..))
            });
            let Some(outranked_at) = later_writes.map(|call| call.end).min() else { continue };
            if calls
                .iter()
                .any(|call| call.start > outranked_at && call.event.found() == Some(Some(number)))
            {
                return Err(Failure::Undone { key: key.clone(), number, calls: describe(calls) });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Event::*;
    use super::*;
    use crate::protocol::call::WriteMode::Linearizable;

    /// A put from 10 to 20, and a delete from 30 to 40.
    fn is_possible(during: Range<i64>, glimpse: Glimpse) -> bool {
        let history = History::default();
        history.record("k", 10, 20, Acknowledged(Some(1), Linearizable));
        history.record("k", 30, 40, Acknowledged(None, Linearizable));
        history.record_glimpse("k", during, glimpse);
        history.check_glimpses().is_ok()
    }

    #[test]
    fn every_quorum_must_have_what_was_last_acknowledged_or_is_being_written() {
        let at = |content| {
            [5, 15, 25, 35, 45].map(|now| is_possible(now..now, Glimpse::OnQuorum(content)))
        };
        assert_eq!(at(None), [true, true, false, true, true]);
        assert_eq!(at(Some(1)), [false, true, true, true, false]);
    }

    #[test]
    fn a_scan_lists_a_lasting_key_once_and_a_deleted_one_never() {
        let listed = |during: Range<i64>| {
            [0, 1, 2].map(|times| is_possible(during.clone(), Glimpse::Listed(times)))
        };
        assert_eq!(listed(21..29), [false, true, false]);
        assert_eq!(listed(21..31), [true, true, false]);
        assert_eq!(listed(41..49), [true, false, false]);
    }

    #[test]
    fn a_failed_put_may_appear_only_until_a_later_write_is_acknowledged() {
        let is_undone = |read_at| {
            let history = History::default();
            history.record_failed_put("k", 1);
            history.record("k", 0, History::NEVER, Unknown(Some(1), Linearizable));
            history.record("k", 10, 20, Swapped(None, Some(2)));
            history.record("k", read_at, read_at + 1, Read(Some(1)));
            matches!(history.check_failed_puts(), Err(Failure::Undone { .. }))
        };
        assert_eq!([15, 25].map(is_undone), [false, true]);
    }
}
