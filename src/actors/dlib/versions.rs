//! The versions and ballots that one start of a Dlib issues.

use std::cell::RefCell;

use super::round::Round;
use crate::protocol::call::Error;
use crate::protocol::{BAR_LAG, HybridClock, Version, version_time};

/// Each purge raises a floor by at least 1, and a version must stay above it.
const FLOOR_MARGIN_US: u64 = 1000;
/// A clock that is further than this from the cluster's is not used. Any clock is safe, but two
/// that are a bar's lag apart would have the updates of one bar the puts of the other.
const USABLE_SKEW_US: u64 = BAR_LAG.as_micros() as u64 * 2 / 5;

pub struct Versions(RefCell<HybridClock>);

impl Versions {
    pub fn new(writer: u64) -> Versions {
        Versions(RefCell::new(HybridClock::new(writer)))
    }

    /// A new version above `seen`, and above the floors of the round's slots.
    pub fn above(&self, seen: Version, round: &Round<'_>) -> Result<Version, Error> {
        let (own_us, cluster_us) = (round.view().host.wall_us(), round.time()?.early_us);
        let now_us =
            if own_us.abs_diff(cluster_us) <= USABLE_SKEW_US { own_us } else { cluster_us };
        let floor =
            Version { time: round.floor_us().saturating_add(FLOOR_MARGIN_US), ..Version::ZERO };
        let version =
            self.0.borrow_mut().next(version_time(now_us, round.floor_us()), seen.max(floor));
        let version = version
            .ok_or_else(|| Error::Unavailable("a stored version is impossibly high".into()))?;
        assert!(version > seen && version.time > round.floor_us(), "a new version must win");
        Ok(version)
    }
}
