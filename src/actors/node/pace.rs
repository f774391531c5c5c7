//! Throttling background work.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::State;

/// What handling a record costs, counted as bytes.
pub const RECORD_BYTES: u64 = 256;
/// The same for listing its head.
pub const HEAD_BYTES: u64 = 16;
/// With fewer requests a second than this to any brick, a cluster has room to spare.
const BUSY_REQUESTS: f64 = 200.0;

/// Spaces work out so that it averages a given rate. Time not used is not saved up.
pub struct Pace(Instant);

impl Pace {
    pub fn new() -> Pace {
        Pace(Instant::now())
    }

    /// Waits until `bytes`, begun at the end of the last wait, have had their time.
    pub async fn spend(&mut self, bytes: u64, per_second: usize) {
        sleep_until(
            self.0 + Duration::from_secs_f64(bytes.min(1 << 32) as f64 / per_second as f64),
        )
        .await;
        self.0 = Instant::now();
    }
}

impl State {
    /// The requests a second of the busiest brick.
    pub fn busiest(&self) -> f64 {
        let peers = self.dlib.peers();
        let live = peers.iter().filter(|peer| peer.brick_health().is_ok());
        live.filter_map(|peer| Some(peer.brick().as_ref()?.beacon.load.requests_per_second))
            .fold(0.0, f64::max)
    }

    /// Bytes a second for work that can wait.
    pub fn gentle_rate(&self) -> usize {
        let settings = &self.plan.repair;
        let rate = if self.busiest() > BUSY_REQUESTS {
            settings.move_rate
        } else {
            settings.rebuild_rate.max(settings.move_rate)
        };
        rate.0
    }
}
