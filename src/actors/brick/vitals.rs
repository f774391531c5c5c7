//! The statistics of a brick that belong to no queue.

use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::Instant;

use crate::actors::Host;
use crate::protocol::{LatencyBeacon, Load, Statistics};

/// The pause between two ticks. It varies, or else a brick that is stopped in a steady rhythm could
/// fall into step with that, and never be late.
const PAUSE_MS: RangeInclusive<u64> = 50..=150;
const TICKS_PER_SAMPLE: u64 = 5;
const LOAD_SMOOTHING: f64 = 0.1;

pub struct Vitals {
    pub started: Instant,
    last_tick: Instant,
    /// The next tick is due so long after that.
    pub pause: Duration,
    statistics: Statistics,
    /// Moving averages, for each second, of the requests that Dlibs report and of their latencies summed.
    requests: f64,
    waited_us: f64,
}

impl Vitals {
    pub fn new(host: &Host) -> Vitals {
        let statistics = Statistics {
            boot: host.random(..) as u32,
            cpu_ms: host.cpu_ms(),
            memory_bytes: host.memory_bytes(),
            ..Statistics::default()
        };
        Vitals {
            started: Instant::now(),
            last_tick: Instant::now(),
            pause: Duration::from_millis(host.random(PAUSE_MS)),
            statistics,
            requests: 0.0,
            waited_us: 0.0,
        }
    }

    pub fn tick(&mut self, host: &Host) {
        let pause =
            std::mem::replace(&mut self.pause, Duration::from_millis(host.random(PAUSE_MS)));
        let elapsed = std::mem::replace(&mut self.last_tick, Instant::now()).elapsed().max(pause);
        let kept = (-elapsed.as_secs_f64()).exp();
        (self.requests, self.waited_us) = (self.requests * kept, self.waited_us * kept);
        if self.is_time_to_sample() {
            self.statistics.memory_bytes = host.memory_bytes();
        }
        let statistics = &mut self.statistics;
        statistics.ticks += 1;
        statistics.tick_delay_us += (elapsed - pause).as_micros() as u64;
        let earlier_ms = std::mem::replace(&mut statistics.cpu_ms, host.cpu_ms());
        let load = statistics.cpu_ms.saturating_sub(earlier_ms) as f64 / elapsed.as_millis() as f64;
        statistics.cpu_load += LOAD_SMOOTHING * (load - statistics.cpu_load);
    }

    /// For what is too dear to measure at every tick.
    pub fn is_time_to_sample(&self) -> bool {
        self.statistics.ticks.is_multiple_of(TICKS_PER_SAMPLE)
    }

    pub fn hear(&mut self, LatencyBeacon { latency_us, requests }: LatencyBeacon) {
        let Statistics { client_requests, client_wait_us, .. } = &mut self.statistics;
        *client_requests = client_requests.saturating_add(requests);
        *client_wait_us = client_wait_us.saturating_add(requests.saturating_mul(latency_us));
        self.requests += requests as f64;
        self.waited_us += requests as f64 * latency_us as f64;
    }

    pub fn load(&self) -> Load {
        Load {
            latency_us: self.waited_us / self.requests.max(1e-3),
            requests_per_second: self.requests,
        }
    }

    pub fn report(&self) -> Statistics {
        let uptime_ms = self.started.elapsed().as_millis() as u64;
        Statistics { uptime_ms, ..self.statistics.clone() }
    }
}
