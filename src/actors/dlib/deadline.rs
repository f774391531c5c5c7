//! When a call must be over.

use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    pub at: Instant,
    /// How long the call was given.
    pub timeout: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Deadline {
        Deadline { at: Instant::now() + timeout, timeout }
    }
}

/// For how long a blocking call waits at the steward.
#[derive(Clone)]
pub struct WaitSpan {
    pub until: Instant,
    pub cut_short: CancellationToken,
}

impl WaitSpan {
    pub fn left(&self) -> Duration {
        match self.cut_short.is_cancelled() {
            true => Duration::ZERO,
            false => self.until.saturating_duration_since(Instant::now()),
        }
    }
}
