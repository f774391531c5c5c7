//! Connections that have not proved themselves. The oldest makes room for a new one, so that idle
//! strangers cannot keep anybody out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

pub struct Lobby {
    places: usize,
    patience: Duration,
    entered: AtomicU64,
    guests: Mutex<BTreeMap<u64, CancellationToken>>,
}

/// A place in the lobby, given up when this is dropped.
pub struct Guest {
    lobby: Arc<Lobby>,
    number: u64,
    deadline: Instant,
    evicted: CancellationToken,
}

impl Lobby {
    pub fn new(places: usize, patience: Duration) -> Arc<Lobby> {
        Arc::new(Lobby { places, patience, entered: AtomicU64::new(0), guests: Mutex::default() })
    }

    pub fn enter(self: &Arc<Self>) -> Guest {
        if self.guests.lock().len() >= self.places {
            self.evict_oldest();
        }
        let (number, evicted) =
            (self.entered.fetch_add(1, Ordering::Relaxed), CancellationToken::new());
        self.guests.lock().insert(number, evicted.clone());
        Guest { lobby: self.clone(), number, deadline: Instant::now() + self.patience, evicted }
    }

    /// Says whether there was one.
    pub fn evict_oldest(&self) -> bool {
        self.guests.lock().pop_first().map(|(_, guest)| guest.cancel()).is_some()
    }
}

impl Guest {
    /// Ends when its time is up, or its place is needed.
    pub fn dismissal(&self) -> impl Future<Output = ()> + use<> {
        let waiting = timeout_at(self.deadline, self.evicted.clone().cancelled_owned());
        async { drop(waiting.await) }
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

impl Drop for Guest {
    fn drop(&mut self) {
        self.lobby.guests.lock().remove(&self.number);
    }
}
