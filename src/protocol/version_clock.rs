//! The time that versions are stamped with, and how one Dlib keeps from issuing the same twice.
//!
//! No clock can make a version unsafe. But a version that is ahead of the clocks cannot be purged, so
//! a clock that has once been wrong must not drag all later versions along.

use std::ops::RangeInclusive;

use super::Version;

/// A floor that leads the clock by no more than this is ordinary skew.
const USUAL_LEAD_US: u64 = 2_000_000;
/// Hosts whose clocks and floors differ a little still shift by the same multiple of this.
const SHIFT_STEP_US: u64 = 600_000_000;
/// A time that follows an earlier one by up to this much belongs to the same run.
const RUN_GAP_US: u64 = 1_000_000;
const MAX_RUNS: usize = 16;

/// The time for versions of a group whose floor is `floor_us`. That is the clock's, unless a purge
/// has raised the floor while the clocks were ahead. A floor never falls, so the time is then shifted
/// past it, and runs on from there. Records thus still age, and are purged in their turn.
pub fn version_time(now_us: u64, floor_us: u64) -> u64 {
    match floor_us.saturating_sub(now_us) {
        ..=USUAL_LEAD_US => now_us,
        lead_us => {
            now_us.saturating_add(lead_us.div_ceil(SHIFT_STEP_US).saturating_mul(SHIFT_STEP_US))
        }
    }
}

/// Issues versions that follow the time given, and never repeat.
#[derive(Debug)]
pub struct HybridClock {
    writer: u64,
    /// Cover all times that have been issued. They are in order, and do not overlap.
    runs: Vec<RangeInclusive<u64>>,
}

impl HybridClock {
    pub fn new(writer: u64) -> Self {
        HybridClock { writer, runs: Vec::new() }
    }

    /// A new version above `floor` and not below `now_us`; `None` if time has run out of bits.
    pub fn next(&mut self, now_us: u64, floor: Version) -> Option<Version> {
        let mut time = floor.time.checked_add(1)?.max(now_us);
        let mut index = self.runs.partition_point(|run| *run.end() < time);
        while let Some(run) = self.runs.get(index).filter(|run| run.contains(&time)) {
            (time, index) = (run.end().checked_add(1)?, index + 1);
        }
        match self.runs[..index].last_mut().filter(|run| time - run.end() <= RUN_GAP_US) {
            Some(run) => *run = *run.start()..=time,
            None => self.begin_run(index, time),
        }
        Some(Version { time, writer: self.writer, step: 0 })
    }

    fn begin_run(&mut self, index: usize, time: u64) {
        self.runs.insert(index, time..=time);
        // Joining the closest two gives up the fewest times that could still be issued.
        let gap = |&at: &usize| self.runs[at].start() - self.runs[at - 1].end();
        if let Some(at) =
            (1..self.runs.len()).min_by_key(gap).filter(|_| self.runs.len() > MAX_RUNS)
        {
            self.runs[at - 1] = *self.runs[at - 1].start()..=*self.runs.remove(at).end();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR_US: u64 = 365 * 24 * 3_600_000_000;

    fn at(time: u64) -> Version {
        Version { time, writer: 7, step: 0 }
    }

    #[test]
    fn versions_rise_when_the_clock_stands_or_goes_back_a_little() {
        let mut clock = HybridClock::new(1);
        let times =
            [100, 100, 900, 500, 2000].map(|now| clock.next(now, Version::ZERO).unwrap().time);
        assert_eq!(times, [100, 101, 900, 901, 2000]);
        assert_eq!(clock.next(0, at(u64::MAX)), None);
    }

    #[test]
    fn one_version_from_the_future_leaves_the_others_at_the_clock() {
        let mut clock = HybridClock::new(1);
        for second in 1..1000 {
            let now_us = second * 5_000_000;
            assert!(clock.next(now_us, at(YEAR_US)).unwrap() > at(YEAR_US));
            assert_eq!(clock.next(now_us, Version::ZERO).unwrap().time, now_us);
        }
    }

    #[test]
    fn no_version_is_issued_twice_however_the_clock_jumps() {
        let (mut random, mut clock) = (fastrand::Rng::with_seed(1), HybridClock::new(1));
        let mut issued = std::collections::BTreeSet::new();
        for _ in 0..50_000 {
            let [now_us, seen] = [(); 2].map(|()| random.u64(..60) * 3_000_000 + random.u64(..50));
            let version = clock.next(now_us, at(seen)).unwrap();
            assert!(version.time > seen && version.time >= now_us && issued.insert(version));
            assert!(clock.runs.len() <= MAX_RUNS);
        }
    }

    #[test]
    fn time_runs_on_past_a_floor_that_is_ahead() {
        assert_eq!(version_time(5_000_000, 6_000_000), 5_000_000);
        let [earlier, later] = [5_000_000, 65_000_000].map(|now_us| version_time(now_us, YEAR_US));
        assert!(earlier >= YEAR_US && later - earlier == 60_000_000);
    }
}
