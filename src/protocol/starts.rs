//! Telling a brick from an earlier state of its own directory, such as a snapshot or a copy.
//!
//! Such a directory has the brick's id and slots, but lacks writes that the brick has acknowledged.
//! So a brick numbers its starts and counts its commits, and nodes remember how far it had come.

use serde::{Deserialize, Serialize};

const KEPT_STARTS: usize = 4;

/// A moment in a brick's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// Counts the starts.
    pub start: u64,
    /// Differs for each start, so that two directories with one past differ once they have both run.
    pub random: u32,
    /// How many commits it had synced.
    pub commits: u64,
}

/// A brick's last starts, the oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Starts(Vec<Mark>);

impl Starts {
    pub fn add(&mut self, random: u32, commits: u64) {
        let start = self.0.last().map_or(0, |last| last.start.saturating_add(1));
        self.0.push(Mark { start, random, commits });
        self.0.drain(..self.0.len().saturating_sub(KEPT_STARTS));
    }

    /// The present moment of a brick that has synced `commits`.
    pub fn now(&self, commits: u64) -> Option<Mark> {
        self.0.last().map(|&last| Mark { commits, ..last })
    }

    /// Whether a brick with these starts has certainly not been through `mark`. Within the running
    /// start, a higher count is only a later beacon.
    pub fn lacks(&self, mark: Mark) -> bool {
        let Some(index) = self.0.iter().position(|own| own.start == mark.start) else {
            return self.0.last().is_none_or(|last| last.start < mark.start);
        };
        self.0[index].random != mark.random
            || self.0.get(index + 1).is_some_and(|next| next.commits < mark.commits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn started(mut starts: Starts, random: u32, commits: u64) -> Starts {
        starts.add(random, commits);
        starts
    }

    #[test]
    fn a_brick_lacks_only_what_came_after_its_snapshot() {
        let first = started(Starts::default(), 1, 0);
        let second = started(first.clone(), 2, 50);
        let (early, late) = (first.now(50).unwrap(), second.now(80).unwrap());
        assert!(!first.lacks(early) && !second.lacks(early) && !second.lacks(late));
        assert!(started(first.clone(), 3, 49).lacks(early), "taken while it ran");
        assert!(started(first.clone(), 3, 50).lacks(late), "taken while it was stopped");
        assert!(first.lacks(late) && Starts::default().lacks(early));
        let much_later = (0..9).fold(second, |starts, random| started(starts, random, 80));
        assert!(!much_later.lacks(late));
    }
}
