//! What one brick knows of its own place: the ledger, and which of its seats it has the data for.

use serde::{Deserialize, Serialize};

use super::rgid::coalesce;
use super::{BrickId, Holding, Ledger, Rgid, Term};

/// The brick has every record that this term in this slot must start with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub holding: Holding,
    pub term: Term,
}

/// A finished copy whose giver may or may not have let go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealed {
    #[serde(rename = "tenure")]
    pub assignment: Assignment,
    /// Tells this copy from a later one of the same range.
    pub token: u64,
}

/// A brick's place in its cluster. It votes in exactly its assignments.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub ledger: Ledger,
    /// In order. The ledger names the brick for each, in the same term.
    #[serde(rename = "tenures")]
    assignments: Vec<Assignment>,
    pub sealed: Option<Sealed>,
    /// No purged record had a later version time. Each purge raises it.
    pub floor_us: u64,
}

impl Membership {
    /// For a brick that has never voted. The seats that a founding gave it need no data.
    pub fn new(ledger: Ledger, brick: BrickId) -> Membership {
        let founded = |holding| Assignment { holding, term: Term::default() };
        let assignments = ledger.holdings_of(brick).map(founded).collect();
        let mut membership = Membership { ledger, assignments, sealed: None, floor_us: 0 };
        membership.reconcile(brick);
        membership
    }

    /// Call after any change: ends the assignments that the ledger has moved past, and begins the
    /// sealed one if the ledger has reached it.
    pub fn reconcile(&mut self, brick: BrickId) {
        let ledger = &self.ledger;
        let is_ahead =
            |Assignment { holding, term }| ledger.seats(holding).any(|(_, seat)| seat.term < term);
        let due = self.sealed.take_if(|sealed| !is_ahead(sealed.assignment));
        let mut parts = Vec::new();
        for Assignment { holding, term } in
            self.assignments.drain(..).chain(due.map(|sealed| sealed.assignment))
        {
            let ours =
                ledger.seats(holding).filter(|(_, seat)| (seat.term, seat.brick) == (term, brick));
            parts.extend(ours.map(|(part, _)| (part.rgid, (part.slot, term))));
        }
        parts.sort();
        // A release build does not check this, since the ledger comes from other processes.
        debug_assert!(
            parts.windows(2).all(|pair| !pair[0].0.overlaps(pair[1].0) || pair[0].1 == pair[1].1),
            "a brick never votes in two slots of one key"
        );
        let assignment =
            |(rgid, (slot, term))| Assignment { holding: Holding { rgid, slot }, term };
        self.assignments = coalesce(parts).into_iter().map(assignment).collect();
    }

    pub fn assignments(&self) -> &[Assignment] {
        &self.assignments
    }

    /// Its assignments, in order, each within one group. When a group splits, all its bricks thus
    /// announce both halves.
    pub fn holdings(&self) -> Vec<Holding> {
        let parts =
            |assignment: &Assignment| self.ledger.seats(assignment.holding).map(|(part, _)| part);
        self.assignments.iter().flat_map(parts).collect()
    }

    /// The ranges in which whatever it stores is left over, and may be deleted.
    pub fn unneeded(&self, brick: BrickId) -> Vec<Rgid> {
        let ledger = &self.ledger;
        // A brick that was fenced out may have the last copy of something.
        if ledger.is_lost(brick) {
            return Vec::new();
        }
        let awaited = ledger
            .moves()
            .filter(|&(.., successor)| successor == brick)
            .map(|(holding, ..)| holding);
        let sealed = self.sealed.map(|sealed| sealed.assignment.holding);
        let needed = ledger.holdings_of(brick).chain(awaited).chain(sealed);
        Rgid::ALL.without(&needed.map(|holding| holding.rgid).collect::<Vec<_>>())
    }
}
