//! Decides what a read may return, from the answers that it has so far.

use std::cmp::Reverse;

use bytes::Bytes;

use super::{Head, Quorum, Slot, SlotSet, Version};

#[derive(Clone, Debug)]
struct Answer {
    /// The lowest version that the slot showed during this call.
    lowest: Version,
    /// The highest.
    head: Head,
    value: Option<Bytes>,
}

/// What to return, once `holders` has been raised to a write quorum.
#[derive(Debug, PartialEq, Eq)]
pub struct Verdict {
    pub head: Head,
    /// Absent only if the caller wanted none and no repair is due.
    pub value: Option<Bytes>,
    /// The slots known to hold this version, or a newer one that cannot have skipped it.
    pub holders: SlotSet,
}

/// The answers to one read.
///
/// A version may be returned once enough slots have shown, during the call, that they had nothing
/// newer: no write that finished before the call can then be above it. That need not be the highest
/// version seen, so a read does not hang on a brick that showed a partial write and then died.
#[derive(Debug)]
pub struct ReadTally {
    quorum: Quorum,
    needed: usize,
    wants_value: bool,
    answers: Vec<Option<Answer>>,
}

impl ReadTally {
    pub fn new(quorum: Quorum, needed: usize, wants_value: bool) -> Self {
        ReadTally { quorum, needed, wants_value, answers: vec![None; quorum.replicas()] }
    }

    /// Counts the answer to a `read_ts` (no value) or a `read_val`. Returns `false` if it is older
    /// than what the slot showed before, so that asking again at once would be futile.
    pub fn count(&mut self, slot: Slot, head: Head, value: Option<Bytes>) -> bool {
        let value = value.or_else(|| (head.value_bytes == 0).then(Bytes::new));
        let answer = self.answers[slot.index()].get_or_insert(Answer {
            lowest: head.version,
            head,
            value: None,
        });
        answer.lowest = answer.lowest.min(head.version);
        if (head.version, value.is_some()) > (answer.head.version, answer.value.is_some()) {
            (answer.head, answer.value) = (head, value);
        }
        head.version == answer.head.version
    }

    pub fn answered(&self) -> SlotSet {
        self.slots_where(|_| true)
    }

    /// Whether the next request should be a `read_val`.
    pub fn lacks_value(&self) -> bool {
        self.wants_value && self.answers.iter().flatten().all(|answer| answer.value.is_none())
    }

    /// The slots whose value could bring a verdict, the most promising first.
    pub fn value_sources(&self) -> Vec<Slot> {
        let answer = |slot: Slot| self.answers[slot.index()].as_ref();
        let lacking = |&slot: &Slot| answer(slot).is_none_or(|answer| answer.value.is_none());
        let mut slots: Vec<Slot> = self.quorum.slots().filter(lacking).collect();
        slots.sort_by_key(|&slot| Reverse(answer(slot).map(|answer| answer.head.version)));
        slots
    }

    pub fn verdict(&self) -> Option<Verdict> {
        let candidates = self.answers.iter().flatten().filter_map(|candidate| {
            let version = candidate.head.version;
            let holders = match version {
                Version::ZERO => self.quorum.slots().collect(),
                // An update may have skipped this put. Only a repair finds out whether one has.
                _ if version.is_of_put() => {
                    self.slots_where(|answer| answer.head.version.descends_from(version))
                }
                _ => self.slots_where(|answer| answer.head.version >= version),
            };
            let recent = self.slots_where(|answer| answer.lowest <= version).len() >= self.needed;
            let complete = candidate.value.is_some()
                || (!self.wants_value && holders.len() >= self.quorum.write());
            (recent && complete).then_some((candidate, holders))
        });
        let (best, holders) = candidates.max_by_key(|(candidate, _)| candidate.head.version)?;
        Some(Verdict { head: best.head, value: best.value.clone(), holders })
    }

    fn slots_where(&self, test: impl Fn(&Answer) -> bool) -> SlotSet {
        let passes = |slot: &Slot| self.answers[slot.index()].as_ref().is_some_and(&test);
        self.quorum.slots().filter(passes).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Record;

    /// Answers are (slot, time, came with its value).
    fn tally(wants_value: bool, answers: &[(u8, u64, bool)]) -> ReadTally {
        let mut tally = ReadTally::new(Quorum::new(3, None, None).unwrap(), 2, wants_value);
        for &(slot, time, with_value) in answers {
            let record = Record::of(time, "v");
            tally.count(Slot(slot), record.head(), with_value.then_some(record.value));
        }
        tally
    }

    fn outcome(tally: &ReadTally) -> Option<(u64, usize)> {
        tally.verdict().map(|verdict| (verdict.head.version.time, verdict.holders.len()))
    }

    #[test]
    fn one_value_and_one_matching_timestamp_suffice() {
        assert_eq!(outcome(&tally(true, &[(0, 5, true), (1, 5, false)])), Some((5, 2)));
    }

    #[test]
    fn two_answers_from_one_slot_are_no_quorum() {
        assert_eq!(outcome(&tally(true, &[(0, 5, true), (0, 5, false)])), None);
    }

    #[test]
    fn a_stale_value_is_fetched_again_from_the_newest_slot() {
        let tally = tally(true, &[(0, 4, true), (2, 5, false)]);
        assert_eq!(outcome(&tally), None);
        assert_eq!(tally.value_sources(), [Slot(2), Slot(1)]);
    }

    #[test]
    fn a_partial_write_whose_holder_died_does_not_block_the_read() {
        let answers = [(0, 4, true), (2, 5, false), (1, 4, true)];
        assert_eq!(outcome(&tally(true, &answers)), Some((4, 2)));
    }

    #[test]
    fn a_read_of_the_head_needs_the_value_only_to_repair() {
        assert_eq!(outcome(&tally(false, &[(0, 5, false), (1, 5, false)])), Some((5, 2)));
        assert_eq!(outcome(&tally(false, &[(0, 5, false), (1, 4, false)])), None);
        assert_eq!(outcome(&tally(false, &[(0, 5, true), (1, 4, false)])), Some((5, 1)));
    }
}
