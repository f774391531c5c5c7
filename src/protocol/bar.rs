//! A promise bars puts that are much older than its ballot, so that an update can outrank them.
//!
//! A put that failed may lie on one brick, out of sight. If an update's result kept the time of the
//! record that it builds on, that put would win once the brick is back, and undo the update. So the
//! result is *lifted* to the ballot's bar. That skips the versions in between, which is safe because
//! the quorum that promised acknowledges none of them. `docs/safety.md` has the whole argument.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::Version;

/// The bar is this far below the ballot, so a put that merely races an update does not meet it.
pub const BAR_LAG: Duration = Duration::from_millis(500);
/// The step of a version that was lifted without a change. No run of updates gets this far.
const CARRIED: u64 = 1 << 48;

impl Version {
    /// The lowest version that the promise of this ballot lets through. It rises with the ballot,
    /// so keeping the highest promise keeps every bar.
    pub fn bar(self) -> Version {
        Version { time: self.time.saturating_sub(BAR_LAG.as_micros() as u64), ..Version::ZERO }
    }

    /// Whether this is the version of a put, rather than of an update's result. Only such can be
    /// barred: a result is committed only once it is chosen, so every later update knows of it.
    pub fn is_of_put(self) -> bool {
        self.step == 0
    }

    /// Whether this has skipped versions. It then bars the puts below it by itself, since no update
    /// on the way to it has seen them.
    pub fn is_lifted(self) -> bool {
        !self.is_of_put() && (self.writer == 0 || self.step >= CARRIED)
    }

    /// The version of an update's result that builds on this one.
    pub fn next_step(self) -> Version {
        Version { step: self.step.saturating_add(1), ..self }
    }

    /// A version just below `bar` for a record that has not changed, with the same
    /// [`identity`](Self::identity). Where this one is too close to the bar, merely the next step.
    pub fn carried_to(self, bar: Version) -> Version {
        match bar.time.checked_sub(1).filter(|&time| time > self.time) {
            Some(time) => Version { time, writer: self.identity(), step: CARRIED },
            None => self.next_step(),
        }
    }

    /// Tells one state of a key from another, as `WATCH` must. That of an absent key is 0.
    pub fn identity(self) -> u64 {
        match self {
            Version::ZERO => 0,
            Version { writer, step: CARRIED, .. } => writer,
            Version { time, writer, step } => {
                xxh3_64([time, writer, step].map(u64::to_le_bytes).as_flattened())
            }
        }
    }

    /// Whether this is `put`, or the result of updates that have built on it.
    pub fn descends_from(self, put: Version) -> bool {
        (self.time, self.writer) == (put.time, put.writer) && self.step >= put.step
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lift_without_a_change_keeps_the_identity_and_skips_only_what_is_barred() {
        let at = |time| Version { time, writer: 7, step: 0 };
        for old in [Version::ZERO, at(5), at(5).next_step()] {
            let bar = at(9_000_000).bar();
            let carried = old.carried_to(bar);
            assert!(old < carried && carried < bar && !carried.is_of_put());
            assert_eq!(carried.carried_to(at(20_000_000).bar()).identity(), old.identity());
            assert_ne!(carried.next_step().identity(), old.identity());
        }
    }
}
