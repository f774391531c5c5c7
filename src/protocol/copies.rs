//! Changing how many copies each key has.
//!
//! The number changes by one in each *step*, so that the quorums before and after always meet. A step
//! adds or drops the last slot of every key at once. It is *settled* when every slot has fetched all
//! that the others have, and only then may the next one begin.

use serde::{Deserialize, Serialize};

use super::BrickId;
use super::member::Revised;

/// Stands in a new slot's seat until a brick claims it. It is no member, and counts as lost.
pub const VACANT: BrickId = BrickId(u64::MAX);
/// A stamp adds the count to an epoch that may have it already.
pub const MAX_STEPS: u16 = u16::MAX / 2;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Copies {
    /// What an operator has last asked for.
    pub wanted: Revised<Option<u8>>,
    /// How many steps have been taken, and how many of those are settled.
    pub steps: u16,
    pub settled: u16,
    /// The last step added a slot.
    pub grew: bool,
}

impl Copies {
    pub(super) fn merge(&mut self, other: &Copies) {
        (self.steps, self.grew) = (self.steps, self.grew).max((other.steps, other.grew));
        self.settled = self.settled.max(other.settled);
        self.wanted = Ord::max(&self.wanted, &other.wanted).clone();
    }
}
