//! When a brick or an actor has been restarted too often.

use std::collections::VecDeque;
use std::time::Duration;

/// Counts the failures of one of them in a sliding window.
#[derive(Debug)]
pub struct RestartPolicy {
    max_restarts: usize,
    window: Duration,
    failures: VecDeque<Duration>,
}

impl RestartPolicy {
    pub fn new(max_restarts: usize, window: Duration) -> Self {
        RestartPolicy { max_restarts, window, failures: VecDeque::new() }
    }

    /// Notes a failure, and says whether restarting for it would be one restart too many.
    pub fn is_one_too_many(&mut self, now: Duration) -> bool {
        self.failures.retain(|&at| now.saturating_sub(at) < self.window);
        self.failures.push_back(now);
        let too_many = self.failures.len() > self.max_restarts;
        if too_many {
            self.failures.pop_front();
        }
        too_many
    }

    pub fn forgive(&mut self) {
        self.failures.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_failures_within_the_window_count() {
        let mut policy = RestartPolicy::new(2, Duration::from_secs(10));
        let verdicts =
            [0, 6, 12, 13, 14, 30].map(|at| policy.is_one_too_many(Duration::from_secs(at)));
        assert_eq!(verdicts, [false, false, false, true, true, false]);
    }
}
