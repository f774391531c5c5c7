//! What a brick's detector has learnt from its reboots. The ledger keeps it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Each degree of relief leaves a brick this part of its weight.
const RELIEVED_WEIGHT: f64 = 0.75;
pub const MAX_RELIEF: u8 = 3;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lessons {
    /// By symptom, the score from which the brick is sick, where that is not `anomaly_threshold`.
    pub thresholds: BTreeMap<String, usize>,
    /// How often a reboot has shown that it is merely weaker or busier than the others.
    pub relief: u8,
}

impl Lessons {
    /// The part of its weight that its share of the keys follows.
    pub fn weight_factor(&self) -> f64 {
        RELIEVED_WEIGHT.powi(self.relief.min(MAX_RELIEF).into())
    }
}
