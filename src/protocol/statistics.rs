//! A brick's operating statistics, which travel in its beacon.

use serde::{Deserialize, Serialize};

/// What a brick has done since it started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Statistics {
    /// Differs for each start of the brick.
    pub boot: u32,
    /// The time since that start.
    pub uptime_ms: u64,
    /// The processor time that its process has used.
    pub cpu_ms: u64,
    /// The cores that its process has kept busy lately.
    pub cpu_load: f64,
    /// The resident memory of its process.
    pub memory_bytes: u64,
    /// How often its timer has fired.
    pub ticks: u64,
    /// How late the timer was in all: time in which the brick could not run.
    pub tick_delay_us: u64,
    /// The requests that Dlibs have reported as answered.
    pub client_requests: u64,
    /// How long they waited for those in all.
    pub client_wait_us: u64,
    /// The queue of values and scans.
    pub read: QueueStatistics,
    /// The queue of versions.
    pub ts: QueueStatistics,
    /// The queue of writes.
    pub put: QueueStatistics,
}

/// One queue of a brick. Counts and totals run from the brick's start, so that any number of
/// observers can each take their own differences.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct QueueStatistics {
    /// The requests that are waiting or being worked on.
    pub length: u64,
    /// The requests answered, from a cache or by a worker.
    pub successes: u64,
    /// The requests shed.
    pub drops: u64,
    /// A moving average of how long a request waits for a worker.
    pub delay_ms: f64,
    /// A moving average of how long the worker then takes.
    pub latency_ms: f64,
    /// The waits of all requests.
    pub total_delay_us: u64,
    /// The latencies of all requests. Each of a batch counts the whole batch's time.
    pub total_latency_us: u64,
    /// The time that workers have spent.
    pub total_busy_us: u64,
    /// What they did in that time: a unit for each request that no cache could answer, and more
    /// for large values and for versions that had to be looked up.
    pub total_work: f64,
    /// How long the oldest running batch has been running.
    pub running_us: u64,
}

impl Statistics {
    pub(crate) fn queues(&self) -> [&QueueStatistics; 3] {
        [&self.read, &self.ts, &self.put]
    }
}
