//! How much of the keyspace each brick's disk can hold, and the shares that follow from that.

use std::collections::BTreeMap;

use super::BrickId;

/// No plan fills a disk further than this while another has room.
const PLANNED_FILL: f64 = 0.7;
/// From this on, a brick gives keys away. If none can take them, the cluster is short of disk.
pub const HIGH_FILL: f64 = 0.8;
const MOST_FILL: f64 = 0.95;
const BISECTIONS: usize = 60;

/// For each brick, the share of the keys that would fill its disk. One that is left out has no limit.
#[derive(Clone, Debug, Default)]
pub struct Capacities(pub BTreeMap<BrickId, f64>);

impl Capacities {
    pub fn of(&self, brick: BrickId) -> f64 {
        self.0.get(&brick).copied().unwrap_or(f64::INFINITY)
    }

    /// Whether `brick` can hold `share` of the keys without having to give any away.
    pub fn has_room(&self, brick: BrickId, share: f64) -> bool {
        share <= HIGH_FILL * self.of(brick)
    }

    /// How full the fullest disk of `bricks` is if `copies` of the keys are spread as well as they can be.
    pub fn least_fill(&self, bricks: &[BrickId], copies: usize) -> f64 {
        let held = |fill: f64| bricks.iter().map(|&brick| (fill * self.of(brick)).min(1.0)).sum();
        least(1.0, |fill| fill > 0.0 && f64::ge(&held(fill), &(copies as f64)))
    }

    /// Larger capacities where all disks are fuller than planned, so that one may be filled as far as the others.
    pub fn stretched(&self, bricks: &[BrickId], copies: usize) -> Capacities {
        let factor =
            (self.least_fill(bricks, copies) / PLANNED_FILL).clamp(1.0, MOST_FILL / HIGH_FILL);
        Capacities(self.0.iter().map(|(&brick, share)| (brick, share * factor)).collect())
    }

    /// The share of each brick: in proportion to its weight, but within its disk and one copy of every key.
    pub fn targets(
        &self,
        weights: &BTreeMap<BrickId, f64>,
        copies: usize,
    ) -> BTreeMap<BrickId, f64> {
        let bricks: Vec<_> = weights.keys().copied().collect();
        let fill = self.least_fill(&bricks, copies).max(PLANNED_FILL);
        let shares = |scale: f64| {
            let share = move |(&brick, weight): (&BrickId, &f64)| {
                (brick, (scale * weight).min(fill * self.of(brick)).min(1.0))
            };
            weights.iter().map(share)
        };
        let lightest = weights.values().fold(1.0, |least, &weight| f64::min(least, weight));
        let is_enough = |scale| shares(scale).map(|(_, share)| share).sum::<f64>() >= copies as f64;
        shares(least(1.0 / lightest, is_enough)).collect()
    }
}

/// The least number up to `most` that `is_enough`, or else `most`.
fn least(most: f64, is_enough: impl Fn(f64) -> bool) -> f64 {
    let halve = |(low, high): (f64, f64), _| match low.midpoint(high) {
        middle if is_enough(middle) => (low, middle),
        middle => (middle, high),
    };
    (0..BISECTIONS).fold((0.0, most), halve).1
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_id(numbers: &[f64]) -> BTreeMap<BrickId, f64> {
        (0..).map(BrickId).zip(numbers.iter().copied()).collect()
    }

    fn percents(capacities: &[f64], weights: &[f64]) -> Vec<f64> {
        let targets = Capacities(by_id(capacities)).targets(&by_id(weights), 3);
        targets.values().map(|share| (share * 100.0).round()).collect()
    }

    #[test]
    fn shares_follow_weights_within_the_disks() {
        assert_eq!(percents(&[], &[1.0; 4]), [75.0; 4]);
        assert_eq!(percents(&[], &[9.0, 1.0, 1.0, 2.0]), [100.0, 50.0, 50.0, 100.0]);
        assert_eq!(percents(&[0.5], &[1.0; 4]), [35.0, 88.0, 88.0, 88.0]);
        assert_eq!(percents(&[0.5], &[1.0; 3]), [50.0, 100.0, 100.0], "it cannot be done");
    }

    #[test]
    fn disks_that_are_all_short_fill_evenly() {
        let capacities = [1.0, 1.0, 0.75, 0.583];
        assert_eq!(percents(&capacities, &[1.0; 4]), [90.0, 90.0, 68.0, 52.0]);
        let bricks = [0, 1, 2, 3].map(BrickId);
        let fill = |bricks| (Capacities(by_id(&capacities)).least_fill(bricks, 3) * 100.0).round();
        assert_eq!([fill(&bricks), fill(&bricks[..3])], [90.0, 100.0]);
    }
}
