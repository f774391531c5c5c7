//! What a Dlib can be asked.

use std::any::Any;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::batch::{Function, Settle, keep};
use super::deadline::{Deadline, WaitSpan};
use super::scan::Listed;
use super::write::Write;
use crate::actors::supervision::Responder;
use crate::protocol::call::{DEFAULT_TIMEOUT, Error};
use crate::protocol::status::Status;
use crate::protocol::steward::{Outcome, Work};
use crate::protocol::{CallId, Draft, Key, Position, Quorum, ScanRange, SizeLimits, Table};

/// Reads a key, or only its head.
#[derive(Clone)]
pub struct Get {
    pub key: Key,
    pub wants_value: bool,
    pub call: Call<Draft>,
}

/// Writes or deletes a key. The answer says whether it was live, which only a linearizable write learns.
#[derive(Clone)]
pub struct Put {
    pub write: Write,
    pub call: Call<bool>,
}

/// Changes a key atomically. The answer is that of the run of `function` that counted.
pub struct Update {
    pub key: Key,
    pub function: Function,
    /// If the key is held, the answer is to be [`Yielded`](super::Yielded).
    pub yields: bool,
    pub call: Call<Box<dyn Any + Send>>,
}

/// Reads a key so that `write` has either taken effect or never will.
#[derive(Clone)]
pub struct GetSettled {
    pub key: Key,
    pub write: CallId,
    pub call: Call<Draft>,
}

/// From repair: finishes or voids the atomic updates of a key that were left half done.
#[derive(Clone)]
pub struct SettleUpdates {
    pub key: Key,
    pub how: Settle,
    pub done: Responder<Result<(), Error>>,
}

/// Has the steward do some work. That takes a cluster whose format has transactions.
#[derive(Clone)]
pub struct AskSteward {
    pub work: Work,
    pub call: Call<Outcome>,
}

impl AskSteward {
    /// For an actor of the node.
    pub fn own(work: Work, responder: Responder<Result<Outcome, Error>>) -> AskSteward {
        AskSteward { work, call: Call::own(responder) }
    }
}

/// Has the steward run a [`Work::Block`]. Its deadline counts from the end of the wait.
#[derive(Clone)]
pub struct WaitAtSteward {
    pub work: Work,
    pub span: WaitSpan,
    pub call: Call<Outcome>,
}

/// Lists live keys. The answer also has the position through which that is all of them.
#[derive(Clone)]
pub struct Scan {
    pub range: ScanRange,
    pub call: Call<(Vec<Listed>, Position)>,
}

/// Counts the live keys of a table from fresh beacons, if those can tell and a brick stores `least` records.
#[derive(Clone)]
pub struct Count {
    pub table: Table,
    pub least: u64,
    pub call: Call<Option<u64>>,
}

/// The cluster's state, from fresh beacons.
#[derive(Clone)]
pub struct GetStatus(pub Call<Status>);

#[derive(Clone)]
pub struct GetFacts(pub Call<Facts>);

/// What every message from a client carries.
pub struct Call<T> {
    pub deadline: Deadline,
    pub turn: Turn,
    pub responder: Responder<Result<T, Error>>,
}

/// A client lets only so many calls run at once, which bounds the Dlib's mailbox and its tasks.
pub enum Turn {
    Taken {
        _permit: OwnedSemaphorePermit,
    },
    /// It is an actor's, or a blocked connection's, which makes one at a time.
    Own,
    /// The call waited in vain, and is only counted.
    Missed,
    /// The message was duplicated. The copy is not run, so that no write takes effect twice.
    Copy,
}

impl<T> Call<T> {
    /// For an actor of the node.
    pub fn own(responder: Responder<Result<T, Error>>) -> Call<T> {
        Call { deadline: Deadline::after(DEFAULT_TIMEOUT), turn: Turn::Own, responder }
    }
}

impl<T> Clone for Call<T> {
    fn clone(&self) -> Self {
        Call { deadline: self.deadline, turn: Turn::Copy, responder: Responder::nobody() }
    }
}

impl Clone for Update {
    fn clone(&self) -> Self {
        Update { key: self.key.clone(), function: keep(), yields: false, call: self.call.clone() }
    }
}

/// What a Dlib knew of its cluster at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    /// The strictest limits of any brick.
    pub limits: SizeLimits,
    /// `None` before the first beacon.
    pub quorum: Option<Quorum>,
    /// The cluster's format has transactions; and a member has been seen to run a release without.
    pub has_transactions: bool,
    pub has_met_older: bool,
    unix_ms: u64,
    taken: Instant,
}

impl Facts {
    pub fn new(limits: SizeLimits, quorum: Option<Quorum>, unix_ms: u64) -> Facts {
        Facts {
            limits,
            quorum,
            has_transactions: false,
            has_met_older: false,
            unix_ms,
            taken: Instant::now(),
        }
    }

    /// The cluster's time now.
    pub fn unix_ms(&self) -> u64 {
        self.unix_ms + self.taken.elapsed().as_millis() as u64
    }
}
