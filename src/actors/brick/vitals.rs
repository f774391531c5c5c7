//! The statistics of a brick that belong to no queue.

use std::time::Duration;

use tokio::time::Instant;

use crate::actors::Host;
use crate::protocol::Statistics;

pub const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_MEMORY_SAMPLE: u64 = 5;
const LOAD_SMOOTHING: f64 = 0.1;

pub struct Vitals {
    pub started: Instant,
    last_tick: Instant,
    statistics: Statistics,
}

impl Vitals {
    pub fn new(host: &Host) -> Vitals {
        let statistics = Statistics {
            boot: host.random(..) as u32,
            cpu_ms: host.cpu_ms(),
            memory_bytes: host.memory_bytes(),
            ..Statistics::default()
        };
        Vitals { started: Instant::now(), last_tick: Instant::now(), statistics }
    }

    /// Call one [`TICK`] after the last call.
    pub fn tick(&mut self, host: &Host) {
        let elapsed = std::mem::replace(&mut self.last_tick, Instant::now()).elapsed().max(TICK);
        let statistics = &mut self.statistics;
        if statistics.ticks.is_multiple_of(TICKS_PER_MEMORY_SAMPLE) {
            statistics.memory_bytes = host.memory_bytes();
        }
        statistics.ticks += 1;
        statistics.tick_delay_us += (elapsed - TICK).as_micros() as u64;
        let earlier_ms = std::mem::replace(&mut statistics.cpu_ms, host.cpu_ms());
        let load = statistics.cpu_ms.saturating_sub(earlier_ms) as f64 / elapsed.as_millis() as f64;
        statistics.cpu_load += LOAD_SMOOTHING * (load - statistics.cpu_load);
    }

    pub fn report(&self) -> Statistics {
        let uptime_ms = self.started.elapsed().as_millis() as u64;
        Statistics { uptime_ms, ..self.statistics.clone() }
    }
}
