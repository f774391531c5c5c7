//! Slots and thresholds. A quorum counts distinct slots out of N, never addresses.

use serde::{Deserialize, Serialize};

use super::planted::Bug;

pub const MAX_REPLICAS: u8 = 9;

/// Which of a key's N copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(pub u8);

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The slots that have voted. A slot that answers twice counts once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(u16);

impl SlotSet {
    pub fn insert(&mut self, slot: Slot) {
        self.0 |= 1 << slot.0;
    }

    pub fn contains(self, slot: Slot) -> bool {
        self.0 & 1 << slot.0 != 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = SlotSet::default();
        slots.into_iter().for_each(|slot| set.insert(slot));
        set
    }
}

/// The paper's N, WT and RT, known to be safe together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "[u8; 3]", into = "[u8; 3]")]
pub struct Quorum {
    replicas: u8,
    write: u8,
    read: u8,
}

/// Why some thresholds cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuorumError {
    #[error("replicas is {0}; use 1 to {MAX_REPLICAS}")]
    Replicas(u8),
    #[error(
        "write_threshold {write} and read_threshold {read} are impossible with {replicas} \
         replicas: {problem}; leave both out to get a majority"
    )]
    Thresholds { replicas: u8, write: u8, read: u8, problem: &'static str },
}

impl Quorum {
    /// Checks the thresholds; one that is not given is a majority.
    pub fn new(replicas: u8, write: Option<u8>, read: Option<u8>) -> Result<Quorum, QuorumError> {
        if !(1..=MAX_REPLICAS).contains(&replicas) {
            return Err(QuorumError::Replicas(replicas));
        }
        let majority = replicas / 2 + 1;
        let (write, read) = (write.unwrap_or(majority), read.unwrap_or(majority));
        let problem = if write > replicas || read > replicas {
            "a threshold cannot exceed replicas"
        } else if 2 * write <= replicas {
            "two writes could miss each other unless 2 * write_threshold > replicas"
        } else if write + read <= replicas {
            "a read could miss a write unless write_threshold + read_threshold > replicas"
        } else {
            return Ok(Quorum { replicas, write, read });
        };
        Err(QuorumError::Thresholds { replicas, write, read, problem })
    }

    pub fn replicas(self) -> usize {
        self.replicas.into()
    }

    pub fn write(self) -> usize {
        self.write.into()
    }

    pub fn read(self) -> usize {
        self.read.into()
    }

    /// How many slots of a key must be up for every call on it to work.
    pub fn serving(self) -> usize {
        self.write().max(self.read())
    }

    /// How many other slots must know of a replacement: enough to meet every quorum of the old
    /// holder's, and every such set of another replacement. `None` if there are not so many.
    pub fn fencing(self) -> Option<usize> {
        let replicas = self.replicas();
        let needed = (replicas - self.write().min(self.read()) + 1).max(replicas / 2 + 1);
        (needed < replicas).then_some(Bug::TooFewFences.one_short(needed))
    }

    pub fn slots(self) -> impl Iterator<Item = Slot> + Clone {
        (0..self.replicas).map(Slot)
    }
}

impl TryFrom<[u8; 3]> for Quorum {
    type Error = QuorumError;

    fn try_from([replicas, write, read]: [u8; 3]) -> Result<Self, QuorumError> {
        Quorum::new(replicas, Some(write), Some(read))
    }
}

impl From<Quorum> for [u8; 3] {
    fn from(quorum: Quorum) -> [u8; 3] {
        [quorum.replicas, quorum.write, quorum.read]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thresholds_default_to_a_majority() {
        for (replicas, majority) in [(1, 1), (2, 2), (3, 2), (5, 3)] {
            let quorum = Quorum::new(replicas, None, None).unwrap();
            assert_eq!((quorum.write(), quorum.read()), (majority, majority));
        }
    }

    #[test]
    fn thresholds_whose_quorums_need_not_meet_are_refused() {
        for bad in [[3, 2, 1], [3, 1, 3], [4, 2, 3], [3, 4, 2], [3, 3, 0], [0, 0, 0], [3, 255, 255]]
        {
            assert!(Quorum::try_from(bad).is_err(), "{bad:?}");
        }
        assert!(Quorum::try_from([3, 3, 1]).is_ok());
    }

    #[test]
    fn a_slot_counts_once() {
        assert_eq!([Slot(1), Slot(1), Slot(2)].into_iter().collect::<SlotSet>().len(), 2);
    }
}
