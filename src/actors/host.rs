//! What an actor is given in place of the operating system.

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeBounds;
use std::rc::Rc;
use std::time::UNIX_EPOCH;

use rustix::time::{ClockId, clock_gettime};
use tokio::time::Instant;

use crate::bridge::Network;

/// A wall clock, which may be wrong and may jump.
pub trait Clock {
    /// Unix time in microseconds.
    fn wall_us(&self) -> u64;
}

struct SystemClock;

impl Clock for SystemClock {
    fn wall_us(&self) -> u64 {
        unix_us()
    }
}

/// This machine's own clock.
pub fn unix_us() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

/// A number that no other process will draw. The standard library seeds it from the system.
pub fn entropy() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

/// This process's memory, where the system tells it.
pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// A network, a clock and a source of chance.
#[derive(Clone)]
pub struct Host {
    pub network: Rc<dyn Network>,
    clock: Rc<dyn Clock>,
    started: Instant,
    random: Rc<RefCell<fastrand::Rng>>,
    /// Whether a brick's workers get threads of their own.
    pub has_threads: bool,
}

impl Host {
    pub fn real(network: Rc<dyn Network>) -> Host {
        Host { has_threads: true, ..Host::simulated(network, Rc::new(SystemClock), entropy()) }
    }

    pub fn simulated(network: Rc<dyn Network>, clock: Rc<dyn Clock>, seed: u64) -> Host {
        let random = Rc::new(RefCell::new(fastrand::Rng::with_seed(seed)));
        Host { network, clock, started: Instant::now(), random, has_threads: false }
    }

    pub fn wall_us(&self) -> u64 {
        self.clock.wall_us()
    }

    /// The processor time of this process; none in a simulation.
    pub fn cpu_ms(&self) -> u64 {
        let time = self.has_threads.then(|| clock_gettime(ClockId::ProcessCPUTime));
        time.map_or(0, |time| (time.tv_sec * 1000 + time.tv_nsec / 1_000_000) as u64)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.has_threads.then(resident_bytes).flatten().unwrap_or(0)
    }

    /// `instant` on a scale that never jumps.
    pub fn monotonic_us(&self, instant: Instant) -> u64 {
        instant.saturating_duration_since(self.started).as_micros() as u64
    }

    pub fn random(&self, range: impl RangeBounds<u64>) -> u64 {
        self.random.borrow_mut().u64(range)
    }
}
