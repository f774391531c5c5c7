//! Connections that have not proved themselves. The oldest makes room for a new one, so that idle
//! strangers cannot keep anybody out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

pub struct PendingLogins {
    places: usize,
    time_limit: Duration,
    entered: AtomicU64,
    waiting: Mutex<BTreeMap<u64, CancellationToken>>,
}

/// One connection's place among them, given up when this is dropped.
pub struct PendingLogin {
    pending_logins: Arc<PendingLogins>,
    number: u64,
    deadline: Option<Instant>,
    evicted: CancellationToken,
}

impl PendingLogins {
    pub fn new(places: usize, time_limit: Duration) -> Arc<PendingLogins> {
        Arc::new(PendingLogins {
            places,
            time_limit,
            entered: AtomicU64::new(0),
            waiting: Mutex::default(),
        })
    }

    pub fn enter(self: &Arc<Self>) -> PendingLogin {
        if self.waiting.lock().len() >= self.places {
            self.evict_oldest();
        }
        let (number, evicted) =
            (self.entered.fetch_add(1, Ordering::Relaxed), CancellationToken::new());
        self.waiting.lock().insert(number, evicted.clone());
        PendingLogin {
            pending_logins: self.clone(),
            number,
            deadline: Some(Instant::now() + self.time_limit),
            evicted,
        }
    }

    /// Says whether there was one.
    pub fn evict_oldest(&self) -> bool {
        self.waiting.lock().pop_first().map(|(_, pending_login)| pending_login.cancel()).is_some()
    }
}

impl PendingLogin {
    /// Ends when its time is up, or its place is needed.
    pub fn dismissal(&self) -> impl Future<Output = ()> + use<> {
        let (deadline, evicted) = (self.deadline, self.evicted.clone().cancelled_owned());
        async move {
            match deadline {
                Some(deadline) => drop(timeout_at(deadline, evicted).await),
                None => evicted.await,
            }
        }
    }

    /// Lets it stay until its place is needed.
    pub fn lift_deadline(&mut self) {
        self.deadline = None;
    }

    /// Does `work`, unless it is dismissed first.
    pub async fn until_dismissed<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.dismissal() => None,
            done = work => Some(done),
        }
    }
}

impl Drop for PendingLogin {
    fn drop(&mut self) {
        self.pending_logins.waiting.lock().remove(&self.number);
    }
}
