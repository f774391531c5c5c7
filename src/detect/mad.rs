//! Median absolute deviation: is one brick unlike the others now?

/// The usual bound on the modified z-score, in standard deviations.
const DEVIATIONS: f64 = 3.5;
/// Turns a median absolute deviation into a standard deviation.
const NORMAL_SCALE: f64 = 1.4826;
const MOST_POINTS: usize = 8;

/// The value that has `fraction` of the others below it.
pub fn quantile(values: impl IntoIterator<Item = f64>, fraction: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get((values.len() as f64 * fraction) as usize).copied()
}

/// The upper median, so that doubt favours the suspect.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    quantile(values, 0.5)
}

/// How far above the median a value must be to matter. Among three bricks the deviation is often
/// next to nothing, so it cannot decide alone.
#[derive(Clone, Copy, Debug)]
pub struct Margin {
    pub ratio: f64,
    pub floor: f64,
}

impl Margin {
    pub fn exceeded(self, value: f64, median: f64) -> bool {
        value > median * self.ratio && value > median + self.floor
    }

    /// One for a value beyond the margin, and one more each time that it doubles.
    pub fn points(self, value: f64, median: f64) -> usize {
        let excess = value / (median * self.ratio).max(self.floor / 2.0);
        (1 + excess.log2() as usize).min(MOST_POINTS)
    }
}

/// The median of all, if `value` is an outlier above it. It takes two peers to tell.
pub fn outlier(value: f64, peers: &[f64], margin: Margin) -> Option<f64> {
    let all = || peers.iter().copied().chain([value]);
    let middle = median(all()).filter(|_| peers.len() >= 2)?;
    let deviation = quantile(all().map(|each| (each - middle).abs()), 0.49)?;
    let deviates = value - middle > DEVIATIONS * NORMAL_SCALE * deviation;
    (deviates && margin.exceeded(value, middle)).then_some(middle)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARGIN: Margin = Margin { ratio: 3.0, floor: 2.0 };

    #[test]
    fn one_far_above_two_is_an_outlier() {
        assert_eq!(outlier(41.0, &[2.0, 1.5], MARGIN), Some(2.0));
    }

    #[test]
    fn each_doubling_is_a_further_point() {
        let points = [3.5, 6.5, 13.0, 1e9].map(|value| MARGIN.points(value, 1.0));
        assert_eq!(points, [1, 2, 3, MOST_POINTS]);
    }

    #[test]
    fn a_small_gap_a_wide_spread_or_a_lone_peer_makes_none() {
        assert_eq!(outlier(1.0, &[0.1, 0.1], MARGIN), None);
        assert_eq!(outlier(25.0, &[10.0, 10.0], MARGIN), None);
        assert_eq!(outlier(41.0, &[1.0, 12.0], MARGIN), None);
        assert_eq!(outlier(41.0, &[2.0], MARGIN), None);
        assert_eq!(outlier(0.0, &[50.0, 50.0], MARGIN), None);
    }
}
