//! Injected faults, as a brick's workers feel them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::protocol::recovery::Fault;

/// The growing waste for each request starts at this, and gains as much in each second.
const WASTE_STEP: Duration = Duration::from_micros(1000);
/// So that a cleared or killed brick soon stops burning a core.
const MAX_WASTE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
struct State {
    frozen: bool,
    stalled: bool,
    factor: Option<u32>,
    growing_since: Option<Instant>,
}

#[derive(Default)]
pub struct Faults {
    state: Mutex<State>,
    /// Spares a healthy brick the lock on each request.
    ever_injected: AtomicBool,
    changed: Notify,
}

impl Faults {
    pub fn inject(&self, fault: Fault) {
        self.ever_injected.store(true, Ordering::Relaxed);
        let state = &mut *self.state.lock();
        match fault {
            Fault::Freeze => state.frozen = true,
            Fault::StallDisk => state.stalled = true,
            Fault::Slow { factor } => {
                (state.factor, state.growing_since) = (factor, factor.is_none().then(Instant::now))
            }
            Fault::Clear | Fault::Kill => *state = State::default(),
        }
        self.changed.notify_waiters();
    }

    pub fn is_frozen(&self) -> bool {
        self.state.lock().frozen
    }

    /// Whether cache hits must go through a worker too. The waste cannot happen on the actor's
    /// thread, which other bricks may share.
    pub fn wastes_on_every_request(&self) -> bool {
        self.ever_injected.load(Ordering::Relaxed) && self.state.lock().growing_since.is_some()
    }

    pub async fn until_thawed(&self) {
        self.until(|state| !state.frozen).await;
    }

    pub async fn until_disk_moves(&self) {
        self.until(|state| !state.frozen && !state.stalled).await;
    }

    async fn until(&self, holds: fn(&State) -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds(&self.state.lock()) {
                return;
            }
            changed.await;
        }
    }

    /// Wastes the time that is due for `requests`, which took `honest`.
    pub async fn waste(&self, requests: usize, honest: Duration, on_own_thread: bool) {
        let State { factor, growing_since, .. } = *self.state.lock();
        let growing = growing_since.map(|since| {
            WASTE_STEP.mul_f64((1.0 + since.elapsed().as_secs_f64()) * requests as f64)
        });
        let Some(waste) =
            growing.or(factor.map(|factor| honest.saturating_mul(factor.saturating_sub(1))))
        else {
            return;
        };
        let until = Instant::now() + waste.min(MAX_WASTE);
        if !on_own_thread {
            return tokio::time::sleep_until(until).await;
        }
        let mut junk = 1.0f64;
        while Instant::now() < until {
            junk = std::hint::black_box(junk + 1.0).sqrt();
        }
    }
}
