//! Tarzan: has one brick's recent past had patterns that the others' has not?

use super::mad::median;

/// The paper's N: how many readings a series keeps.
const LENGTH: u32 = 100;
/// The paper's k: the longest pattern.
const LONGEST_PATTERN: u32 = 3;
/// A point for a deviation above each. The first is the paper's.
const DEVIATIONS: [f64; 2] = [0.5, 0.7];
/// A pattern is over once so many readings in a row were not high.
const OVER_AFTER: u32 = 4;
/// Added to the counts that a deviation is relative to, so that a pattern seen a few times where
/// none was expected is no surprise.
const SMOOTHING: f64 = 12.0;

/// A statistic's history, discretized: 1 where it was high. The newest reading is the lowest bit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Series {
    bits: u128,
    len: u32,
}

impl Series {
    pub fn push(&mut self, high: bool) {
        self.bits = self.bits << 1 | u128::from(high);
        self.len = LENGTH.min(self.len + 1);
    }

    /// How often `pattern`, of `width` bits, is among the last `span` readings.
    fn count(self, pattern: u128, width: u32, span: u32) -> f64 {
        let places = 0..(span.min(self.len) + 1).saturating_sub(width);
        places.filter(|place| self.bits >> place & ((1 << width) - 1) == pattern).count() as f64
    }

    /// How many readings were high, and of how many.
    pub fn highs(self) -> (u32, u32) {
        (self.count(1, 1, LENGTH) as u32, self.len)
    }

    /// The points for a pattern with a high reading in it that goes on, and is far more frequent here
    /// than among `peers`. Being low more often than others is no illness.
    pub fn surprise(self, peers: &[Series]) -> usize {
        if peers.len() < 2 || self.bits.trailing_zeros() >= OVER_AFTER {
            return 0;
        }
        let patterns =
            (1..=LONGEST_PATTERN).flat_map(|width| (1..1 << width).map(move |bits| (bits, width)));
        let deviation = |(pattern, width)| {
            let seen = self.count(pattern, width, self.len);
            let expected = median(peers.iter().map(|peer| peer.count(pattern, width, self.len)))
                .unwrap_or(0.0);
            (seen - expected) / (seen + expected + SMOOTHING)
        };
        let most = patterns.map(deviation).fold(0.0, f64::max);
        DEVIATIONS.iter().filter(|&&least| most > least).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(high: impl Fn(u32) -> bool) -> Series {
        let mut series = Series::default();
        (0..200).for_each(|time| series.push(high(time)));
        series
    }

    #[test]
    fn a_lasting_rise_surprises_but_a_blip_or_an_old_one_does_not() {
        let calm = [series(|_| false); 2];
        let since = [150, 185, 195].map(|start| series(|time| time >= start).surprise(&calm));
        assert_eq!(since, [2, 1, 0]);
        assert_eq!(series(|time| time < 190).surprise(&calm), 0);
        assert_eq!(calm[0].surprise(&[series(|_| true); 2]), 0);
    }

    #[test]
    fn a_stutter_surprises_although_it_is_high_as_often_as_the_others() {
        let peers = [series(|time| time % 50 < 25); 2];
        assert!(series(|time| time % 2 == 0).surprise(&peers) > 0);
        assert_eq!(peers[0].surprise(&peers), 0);
    }
}
