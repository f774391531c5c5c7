//! What a step in the number of [copies](super::copies) does to a ledger.

use xxhash_rust::xxh3::xxh3_64;

use super::copies::{MAX_STEPS, VACANT};
use super::{Ledger, Quorum, Seat, Slot, Term};

/// Steps are counted in the bits of an epoch from this one up.
const STEP_SHIFT: u32 = 48;

impl Ledger {
    pub fn is_settled(&self) -> bool {
        self.copies.settled >= self.copies.steps
    }

    /// The number of copies that the cluster is on its way to, if it is.
    pub fn wanted_replicas(&self) -> Option<usize> {
        let replicas = self.quorum.replicas();
        let wanted = self.copies.wanted.get().map_or(replicas, usize::from);
        (wanted != replicas || !self.is_settled()).then_some(wanted)
    }

    /// This ledger with one slot more or fewer, if `replicas` is such a number.
    pub fn stepped_to(&self, replicas: u8) -> Option<Ledger> {
        let quorum = Quorum::new(replicas, None, None).ok()?;
        if quorum.replicas().abs_diff(self.quorum.replicas()) != 1 || self.copies.steps >= MAX_STEPS
        {
            return None;
        }
        let mut next = self.clone();
        next.copies.steps += 1;
        (next.copies.grew, next.quorum) = (quorum.replicas() > self.quorum.replicas(), quorum);
        // Above every term of an earlier slot in this place.
        let term = Term { epoch: next.step_epoch(), moves: 0 };
        next.edit_groups(|seats| seats.resize(quorum.replicas(), Seat::new(term, VACANT)));
        Some(next)
    }

    /// What a stamp adds to each epoch. A brick thus serves only callers that are at its own step.
    pub fn step_epoch(&self) -> u64 {
        u64::from(self.copies.steps) << STEP_SHIFT
    }

    /// Equal for ledgers with the same step and the same seats, whatever they say of their members.
    pub fn seating_digest(&self) -> u64 {
        xxh3_64(&rmp_serde::to_vec(&(self.copies.steps, self.groups())).unwrap_or_default())
    }

    /// Whether this is what [`for_format`](Self::for_format) has made for a release that knows no steps.
    pub(super) fn has_steps_in_epochs(&self) -> bool {
        self.copies.steps == 0 && self.groups()[0].seats[0].term.epoch >> STEP_SHIFT > 0
    }

    /// Whether `slot` is a new one that may vote before it has any data. That holds where it makes
    /// the number even: every quorum then has a whole quorum of the other slots in it.
    pub fn may_start_empty(&self, slot: Slot) -> bool {
        let replicas = self.quorum.replicas();
        let is_new = self.copies.grew && !self.is_settled() && slot.index() + 1 == replicas;
        is_new && replicas.is_multiple_of(2)
    }

    /// How many other slots must know of a new holder of `slot`; see [`Quorum::fencing`].
    pub fn fencing(&self, slot: Slot) -> Option<usize> {
        match self.may_start_empty(slot) {
            true => Some(self.quorum.write() - 1),
            false => self.quorum.fencing(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Format, Founding, Holding, Rgid, Stamp};

    fn merged(mut ours: Ledger, theirs: &Ledger) -> Ledger {
        ours.merge(theirs);
        ours
    }

    fn stepped(ledger: &Ledger, counts: &[u8]) -> Ledger {
        counts.iter().fold(ledger.clone(), |ledger, &count| ledger.stepped_to(count).unwrap())
    }

    #[test]
    fn the_later_step_wins_a_merge_and_keeps_a_move_that_crossed_it() {
        let three = Founding::of(4).ledger();
        let mut moved = three.clone();
        for slot in [Slot(0), Slot(2)] {
            moved.edit(Holding { rgid: Rgid::ALL, slot }, |seat| {
                seat.term = seat.term.handed_over()
            });
        }
        for counts in [&[2][..], &[4], &[2, 3]] {
            let later = stepped(&three, counts);
            let all = merged(moved.clone(), &later);
            assert_eq!(all, merged(later.clone(), &moved));
            assert_eq!(all, stepped(&moved, counts));
        }
        assert_eq!((three.stepped_to(3), three.stepped_to(5)), (None, None));
    }

    #[test]
    fn a_brick_refuses_a_caller_at_another_step_whatever_its_release() {
        let three = Founding::of(3).ledger();
        let ledgers = [three.clone(), stepped(&three, &[2]), stepped(&three, &[2, 1])];
        for (caller, brick) in ledgers.iter().flat_map(|a| ledgers.iter().map(move |b| (a, b))) {
            for known in [caller.clone(), caller.for_format(Format::V1)] {
                let stamp = Stamp::new(&known, 0, Slot(0), 0);
                assert_eq!(stamp.check(brick, 0).is_ok(), caller == brick);
            }
        }
    }

    #[test]
    fn what_an_older_release_was_told_adds_no_term_to_a_merge() {
        let real = stepped(&Founding::of(4).ledger(), &[4, 3]);
        let told = real.for_format(Format::V1);
        assert_eq!(merged(real.clone(), &told), real);
        assert_eq!(merged(told, &real), real);
    }
}
