//! Connections that have not proved themselves. The oldest makes room for a new one, so that idle
//! strangers cannot keep anybody out.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

pub struct Lobby {
    places: usize,
    patience: Duration,
    entered: Cell<u64>,
    guests: RefCell<BTreeMap<u64, CancellationToken>>,
}

/// A place in the lobby, given up when this is dropped.
pub struct Guest {
    lobby: Rc<Lobby>,
    number: u64,
    deadline: Instant,
    evicted: CancellationToken,
}

impl Lobby {
    pub fn new(places: usize, patience: Duration) -> Rc<Lobby> {
        Rc::new(Lobby { places, patience, entered: Cell::new(0), guests: RefCell::default() })
    }

    pub fn enter(self: &Rc<Self>) -> Guest {
        if self.guests.borrow().len() >= self.places {
            self.evict_oldest();
        }
        let (number, evicted) =
            (self.entered.replace(self.entered.get() + 1), CancellationToken::new());
        self.guests.borrow_mut().insert(number, evicted.clone());
        Guest { lobby: self.clone(), number, deadline: Instant::now() + self.patience, evicted }
    }

    /// Says whether there was one.
    pub fn evict_oldest(&self) -> bool {
        self.guests.borrow_mut().pop_first().map(|(_, guest)| guest.cancel()).is_some()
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
        self.lobby.guests.borrow_mut().remove(&self.number);
    }
}
