//! The permits that one brick has granted: short leases on taking a key range's slot away.
//!
//! They keep the cluster from taking away its own quorum. Data safety never rests on them, so they
//! live in memory.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::protocol::planted::Bug;
use crate::protocol::{BrickId, Rgid};

pub const LEASE: Duration = Duration::from_secs(10);
const MAX_LEASES: usize = 256;
const MAX_RANGES: usize = 1024;

#[derive(Debug, Default)]
pub struct Permits {
    leases: BTreeMap<BrickId, (Duration, Vec<Rgid>)>,
}

impl Permits {
    /// Grants or renews a lease, unless another brick has one on any of the same keys.
    pub fn grant(&mut self, holder: BrickId, ranges: Vec<Rgid>, now: Duration) -> bool {
        self.leases.retain(|&other, (until, _)| *until > now && other != holder);
        let overlaps = |theirs: &Rgid| {
            ranges.iter().any(|ours| ours.overlaps(*theirs)) && !Bug::PermitIsShared.is_planted()
        };
        let free = self.leases.len() < MAX_LEASES
            && ranges.len() <= MAX_RANGES
            && !self.leases.values().flat_map(|(_, ranges)| ranges).any(overlaps);
        if free {
            self.leases.insert(holder, (now + LEASE, ranges));
        }
        free
    }

    pub fn release(&mut self, holder: BrickId) {
        self.leases.remove(&holder);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_has_one_holder_until_it_is_released_or_runs_out() {
        let mut permits = Permits::default();
        let mut grant = |holder, rgid: &str, now| {
            permits.grant(BrickId(holder), vec![rgid.parse().unwrap()], now)
        };
        assert!(grant(1, "0", Duration::ZERO) && grant(2, "1", Duration::ZERO));
        assert!(!grant(3, "10", Duration::ZERO) && !grant(3, "", LEASE / 2));
        assert!(grant(3, "", LEASE));
        permits.release(BrickId(3));
        assert!(permits.grant(BrickId(4), vec!["".parse().unwrap()], LEASE));
    }
}
