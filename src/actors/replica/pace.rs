//! Throttling background work.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::actors::beacon::ClusterView;
use crate::config::RepairConfig;

/// What handling a record costs, counted as bytes.
pub const RECORD_BYTES: u64 = 256;
/// The same for listing its head.
pub const HEAD_BYTES: u64 = 16;
/// Bytes a second, until the clients' latency has shown what it allows.
pub const FIRST_COPY_RATE: usize = 4 << 20;
/// With fewer requests a second than this to any brick, a cluster has room to spare.
const BUSY_REQUESTS: f64 = 200.0;
/// A task that slept for very long at a time would be taken for stalled.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

/// Spaces work out so that it averages a given rate. Time not used is not saved up.
pub struct Pace(Instant);

impl Pace {
    pub fn new() -> Pace {
        Pace(Instant::now())
    }

    /// Waits until `bytes`, begun at the end of the last wait, have had their time.
    pub async fn spend(&mut self, bytes: u64, per_second: usize) {
        let due = self.0 + Duration::from_secs_f64(bytes.min(1 << 32) as f64 / per_second as f64);
        while Instant::now() < due {
            sleep_until(due.min(Instant::now() + LONGEST_SLEEP)).await;
        }
        self.0 = Instant::now();
    }
}

/// The requests a second of the busiest brick.
pub fn busiest(view: &ClusterView) -> f64 {
    let peers = view.peers();
    let live = peers.iter().filter(|peer| peer.brick_health().is_ok());
    live.filter_map(|peer| Some(peer.brick()?.beacon.load.requests_per_second)).fold(0.0, f64::max)
}

/// What the planner measures for the other actors of its node.
#[derive(Clone, Copy, Default)]
pub struct Gauges {
    /// The bytes a second that copies can take without slowing the clients.
    pub copy_rate: Option<usize>,
    /// The share of the last minute in which the node's brick could not keep up.
    pub overload: f64,
}

/// Bytes a second for work that can wait.
pub fn gentle_rate(view: &ClusterView, settings: &RepairConfig, gauges: Gauges) -> usize {
    let set = settings.move_rate.map(|rate| rate.0);
    if busiest(view) > BUSY_REQUESTS {
        set.or(gauges.copy_rate).unwrap_or(FIRST_COPY_RATE)
    } else {
        settings.rebuild_rate.0.max(set.unwrap_or(0))
    }
}
