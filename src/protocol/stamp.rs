//! What a request assumes of the cluster. A brick that knows better refuses it.

use serde::{Deserialize, Serialize};

use super::planted::Bug;
use super::{Ledger, Position, Refusal, Seat, Slot};

/// Travels as an array, so its fields are frozen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub slot: Slot,
    /// How often that slot has been handed over in its epoch.
    pub moves: u32,
    /// The epoch of each slot of the key, plus [`Ledger::step_epoch`]; empty while all are 0.
    pub epochs: Vec<u64>,
    /// The brick's floor, as known before the call read anything. If it has risen since, what the
    /// call has read may be older than a tombstone that is now gone.
    pub floor_us: u64,
}

impl Stamp {
    pub fn new(ledger: &Ledger, position: Position, slot: Slot, floor_us: u64) -> Stamp {
        let group = ledger.group_at(position);
        let epochs = || group.seats.iter().map(|seat| epoch(ledger, seat));
        let epochs = if epochs().all(|epoch| epoch == 0) { Vec::new() } else { epochs().collect() };
        let moves = group.seats.get(slot.index()).map_or(0, |seat| seat.term.moves);
        Stamp { slot, moves, epochs, floor_us }
    }

    /// For a cluster in which nothing has moved.
    #[cfg(test)]
    pub fn of(slot: u8) -> Stamp {
        Stamp { slot: Slot(slot), moves: 0, epochs: Vec::new(), floor_us: 0 }
    }

    fn epoch(&self, slot: Slot) -> u64 {
        self.epochs.get(slot.index()).copied().unwrap_or(0)
    }

    /// The fence: refuses a caller that does not know of a replaced holder, and so might count its vote.
    pub fn check(&self, ledger: &Ledger, position: Position) -> Result<(), Refusal> {
        let fits = ledger.group_at(position).slots().all(|(slot, seat)| match slot == self.slot {
            true => (epoch(ledger, seat), seat.term.moves) == (self.epoch(slot), self.moves),
            false => epoch(ledger, seat) <= self.epoch(slot) || Bug::FenceIsIgnored.is_planted(),
        });
        if fits { Ok(()) } else { Err(Refusal::WrongReplicaGroup) }
    }

    /// Whether the brick has every fence that the caller knows of, as a source of a rebuild must.
    pub fn is_known_to(&self, ledger: &Ledger, position: Position) -> bool {
        ledger
            .group_at(position)
            .slots()
            .all(|(slot, seat)| epoch(ledger, seat) >= self.epoch(slot))
            || Bug::SourceWithoutFence.is_planted()
    }
}

fn epoch(ledger: &Ledger, seat: &Seat) -> u64 {
    seat.term.epoch.saturating_add(ledger.step_epoch())
}
