//! What a request assumes of the cluster. A brick that knows better refuses it.

use serde::{Deserialize, Serialize};

use super::planted::Bug;
use super::{Group, Refusal, Slot};

/// Travels as an array, so its fields are frozen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub slot: Slot,
    /// How often that slot has been handed over in its epoch.
    pub moves: u32,
    /// The epoch of each slot of the key; empty while all are 0.
    pub epochs: Vec<u64>,
    /// The brick's floor, as known before the call read anything. If it has risen since, what the
    /// call has read may be older than a tombstone that is now gone.
    pub floor_us: u64,
}

impl Stamp {
    pub fn new(group: &Group, slot: Slot, floor_us: u64) -> Stamp {
        let epochs = || group.seats.iter().map(|seat| seat.term.epoch);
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
    pub fn check(&self, group: &Group) -> Result<(), Refusal> {
        let fits = group.slots().all(|(slot, seat)| match slot == self.slot {
            true => (seat.term.epoch, seat.term.moves) == (self.epoch(slot), self.moves),
            false => seat.term.epoch <= self.epoch(slot) || Bug::FenceIsIgnored.is_planted(),
        });
        if fits { Ok(()) } else { Err(Refusal::WrongReplicaGroup) }
    }

    /// Whether the brick has every fence that the caller knows of, as a source of a rebuild must.
    pub fn is_known_to(&self, group: &Group) -> bool {
        group.slots().all(|(slot, seat)| seat.term.epoch >= self.epoch(slot))
            || Bug::SourceWithoutFence.is_planted()
    }
}
