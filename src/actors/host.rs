//! What an actor is given in place of the operating system.

use std::cell::RefCell;
use std::ops::RangeBounds;
use std::rc::Rc;

use tokio::time::Instant;

use crate::bridge::Network;
use crate::os::{entropy, resident_bytes, unix_us};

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
    #[cfg(feature = "server")]
    pub fn cpu_ms(&self) -> u64 {
        if self.has_threads { crate::os::cpu_ms() } else { 0 }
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
