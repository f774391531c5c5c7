//! What the steward actor hands to each of its tasks.

use std::rc::Rc;
use std::time::Duration;

use super::run::Interpreter;
use crate::actors::beacon::{ClusterView, Peer};
use crate::actors::dlib::Holds;
use crate::actors::events::Events;
use crate::config::Limits;
use crate::protocol::call::Error;
use crate::protocol::{Key, Rgid};

/// Values are taken to reach a disk no slower than this.
const SLOW_BYTES_PER_US: usize = 8;

pub struct Tools {
    pub name: String,
    pub view: ClusterView,
    pub holds: Rc<Holds>,
    pub interpreter: Rc<dyn Interpreter>,
    pub limits: Limits,
    pub background_puts: usize,
    pub events: Events,
}

fn range_of(key: &Key) -> Rgid {
    Rgid::around(key.position(), u8::MAX)
}

fn takes_data(peer: &Peer) -> bool {
    peer.usable().is_ok() && !peer.is_full()
}

impl Tools {
    pub fn time_to_move(bytes: usize) -> Duration {
        Duration::from_micros((bytes / SLOW_BYTES_PER_US) as u64)
    }

    pub fn has_quorum(&self, key: &Key) -> bool {
        self.view.can_write(key.position(), |peer| peer.usable().is_ok())
    }

    pub fn check_quorum(&self, key: &Key) -> Result<(), Error> {
        if self.has_quorum(key) {
            return Ok(());
        }
        let absentees = self.view.absentees(range_of(key), None).unwrap_or_default();
        Err(Error::Unavailable(format!(
            "too few replicas of a key answer; {absentees}; see `dstore status`"
        )))
    }

    /// Whether every key can take new data.
    pub fn is_sound(&self) -> bool {
        self.view.has_quorums(&[Rgid::ALL], takes_data)
    }

    pub fn check_room(&self, key: &Key) -> Result<(), Error> {
        match self.view.can_write(key.position(), takes_data) {
            true => Ok(()),
            false => Err(Error::Unavailable(
                "a brick's disk is full; free some space, delete keys or add a brick".into(),
            )),
        }
    }
}
