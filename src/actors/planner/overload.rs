//! How much of the time the node's own brick cannot keep up.

use crate::protocol::Statistics;

const MEMORY_MS: f64 = 60_000.0;
/// Requests that wait this long for a worker, on average, come faster than they are served.
const LONG_WAIT_US: u64 = 25_000;

#[derive(Default)]
pub struct Overload {
    last: Option<Statistics>,
    share: f64,
}

impl Overload {
    /// A moving average over about a minute.
    pub fn observe(&mut self, now: &Statistics) -> f64 {
        if let Some(last) = self.last.replace(now.clone()).filter(|last| last.boot == now.boot) {
            let is_overloaded = now.queues().into_iter().zip(last.queues()).any(|(now, last)| {
                let served = now.successes.saturating_sub(last.successes);
                let waited_us = now.total_delay_us.saturating_sub(last.total_delay_us);
                now.drops > last.drops || waited_us > served.max(1).saturating_mul(LONG_WAIT_US)
            });
            let passed_ms = now.uptime_ms.saturating_sub(last.uptime_ms) as f64;
            let weight = 1.0 - (-passed_ms / MEMORY_MS).exp();
            self.share += weight * (f64::from(u8::from(is_overloaded)) - self.share);
        }
        self.share
    }
}
