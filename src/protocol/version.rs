//! Versions, and the rule that orders writes.

use serde::{Deserialize, Serialize};

/// Orders the writes of one key. A brick keeps the highest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Hybrid clock time in microseconds. Never used for expiry.
    pub time: u64,
    /// Random for each start of a Dlib.
    pub writer: u64,
    /// How many atomic updates have followed the put with this time and writer; or with the writer 0,
    /// the lift to this time.
    pub step: u64,
}

/// What a brick does with a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteVerdict {
    Store,
    /// Acknowledge without storing: the brick has this version, or one within Δts above it.
    Acknowledge,
    /// The paper's `TIMESTAMP_ERROR`.
    Newer(Version),
}

impl Version {
    /// The version of a key that was never written.
    pub const ZERO: Version = Version { time: 0, writer: 0, step: 0 };

    /// Judges a write of this version against the version `held`, with the paper's Δts.
    pub fn judge(self, held: Version, tolerance_us: u64) -> WriteVerdict {
        if self > held {
            WriteVerdict::Store
        } else if self == held || held.time - self.time < tolerance_us {
            WriteVerdict::Acknowledge
        } else {
            WriteVerdict::Newer(held)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(time: u64, writer: u64) -> Version {
        Version { time, writer, step: 0 }
    }

    #[test]
    fn without_tolerance_every_older_write_learns_of_the_newer_one() {
        assert_eq!(at(5, 1).judge(at(5, 2), 0), WriteVerdict::Newer(at(5, 2)));
        assert_eq!(at(5, 2).judge(at(5, 2), 0), WriteVerdict::Acknowledge);
        assert_eq!(at(5, 3).judge(at(5, 2), 0), WriteVerdict::Store);
    }

    #[test]
    fn tolerance_drops_only_slightly_older_writes() {
        assert_eq!(at(5, 1).judge(at(14, 1), 10), WriteVerdict::Acknowledge);
        assert_eq!(at(5, 1).judge(at(15, 1), 10), WriteVerdict::Newer(at(15, 1)));
    }
}
