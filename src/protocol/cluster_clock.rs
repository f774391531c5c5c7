//! The cluster's clock: the median of its bricks' clocks. Expiry uses no other.

use serde::{Deserialize, Serialize};

use super::planted::Bug;

/// One brick's wall clock, as offsets in microseconds from the observer's monotonic clock.
/// The reading was taken somewhere within a round trip, so the true offset lies between the two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockSample {
    low_us: i64,
    high_us: i64,
}

impl ClockSample {
    /// A reading of `wall_us`, asked for and received at these monotonic times.
    pub fn new(wall_us: u64, asked_us: u64, received_us: u64) -> Self {
        let offset = |at_us| signed(wall_us).saturating_sub(signed(at_us));
        ClockSample { low_us: offset(received_us.max(asked_us)), high_us: offset(asked_us) }
    }

    /// The time nearest to the observer's own that the sample allows. Hosts whose clocks agree
    /// thus see no jitter from the network.
    fn read(self, monotonic_us: u64, own_wall_us: u64) -> u64 {
        let at = |offset| monotonic_us.saturating_add_signed(offset);
        if Bug::ExpiryByOwnClock.is_planted() {
            own_wall_us
        } else {
            own_wall_us.clamp(at(self.low_us), at(self.high_us))
        }
    }
}

fn signed(us: u64) -> i64 {
    i64::try_from(us).unwrap_or(i64::MAX)
}

/// The two medians, as Unix time. They differ when an even number of clocks is known. Deadlines
/// start from `late` and are judged by `early`, so even one bad clock of two expires nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterTime {
    pub early_us: u64,
    pub late_us: u64,
}

impl ClusterTime {
    pub fn early_ms(self) -> u64 {
        self.early_us / 1000
    }

    pub fn late_ms(self) -> u64 {
        self.late_us / 1000
    }
}

/// The medians of one sample for each brick.
#[derive(Clone, Copy, Debug)]
pub struct ClusterClock {
    early: ClockSample,
    late: ClockSample,
}

impl ClusterClock {
    pub fn new(samples: &[ClockSample]) -> Option<Self> {
        let (mut lows, mut highs): (Vec<_>, Vec<_>) =
            samples.iter().map(|sample| (sample.low_us, sample.high_us)).unzip();
        lows.sort_unstable();
        highs.sort_unstable();
        let ranked = |rank: usize| ClockSample { low_us: lows[rank], high_us: highs[rank] };
        let last = samples.len().checked_sub(1)?;
        Some(ClusterClock { early: ranked(last / 2), late: ranked(samples.len() / 2) })
    }

    pub fn read(&self, monotonic_us: u64, own_wall_us: u64) -> ClusterTime {
        ClusterTime {
            early_us: self.early.read(monotonic_us, own_wall_us),
            late_us: self.late.read(monotonic_us, own_wall_us),
        }
    }

    /// How far a brick's clock is certainly ahead of the cluster's (positive) or behind it.
    pub fn skew_us(&self, sample: ClockSample) -> i64 {
        let ahead = sample.low_us.saturating_sub(self.late.high_us);
        let behind = sample.high_us.saturating_sub(self.early.low_us);
        ahead.max(0) + behind.min(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_000_000_000;

    fn clock(walls: &[u64]) -> ClusterClock {
        let samples: Vec<_> = walls.iter().map(|&wall| ClockSample::new(wall, 0, 10)).collect();
        ClusterClock::new(&samples).unwrap()
    }

    #[test]
    fn one_bad_clock_of_three_is_ignored_even_if_it_is_our_own() {
        for bad in [0, u64::MAX] {
            let clock = clock(&[NOW, bad, NOW]);
            let time = clock.read(10, bad);
            assert!(time.early_us >= NOW && time.late_us <= NOW + 10, "{time:?}");
            assert_eq!(clock.skew_us(ClockSample::new(NOW, 0, 10)), 0);
            assert!(clock.skew_us(ClockSample::new(bad, 0, 10)).unsigned_abs() > NOW / 2);
        }
    }

    #[test]
    fn one_bad_clock_of_two_can_only_delay_expiry() {
        for bad in [0, 2 * NOW] {
            let time = clock(&[NOW, bad]).read(10, bad);
            assert!(time.early_us <= NOW + 10 && time.late_us >= NOW, "{time:?}");
        }
    }

    #[test]
    fn an_agreeing_own_clock_is_used_as_it_is() {
        assert_eq!(clock(&[NOW; 3]).read(110, NOW + 104).early_us, NOW + 104);
    }
}
