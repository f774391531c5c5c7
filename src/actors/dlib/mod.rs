//! A Dlib: coordinates quorum reads and writes, from soft state alone.
//!
//! The actor takes calls from any thread and runs each as a task over the shared [`Core`].

mod ledgers;
mod paxos;
mod peer;
mod poller;
mod read;
mod replica;
mod round;
mod scan;
mod status;
mod suspicion;
mod update;
mod verdict;
mod verify;
mod view;
mod write;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use actix::prelude::*;
use futures_util::future::LocalBoxFuture;
use tokio::time::Instant;

use self::ledgers::Ledgers;
pub use self::peer::Peer;
pub use self::replica::Replica;
use self::round::Round;
pub use self::scan::Listed;
pub use self::status::unfilled;
pub use self::update::Function;
pub use self::verify::Verification;
use self::view::View;
pub use self::write::{Expiry, Put};
use super::Host;
use crate::bridge::ClusterCell;
use crate::protocol::{
    Address, ClusterTime, HybridClock, KEY_CEILING_BYTES, Key, SizeLimits, Traffic,
    VALUE_CEILING_BYTES, Version,
};

/// A Dlib whose own clock is further than this from the cluster's stamps versions with the
/// cluster's. Any clock is safe, but a wild one would cost other writers a second round for long.
const TRUSTED_SKEW_US: u64 = 1_000_000;

/// Each purge raises a floor by at least 1, and a version must stay above it.
const FLOOR_MARGIN_US: u64 = 1000;

/// What a Dlib starts from.
pub struct Settings {
    /// Nodes to ask for the others.
    pub seeds: Vec<Address>,
    /// The cluster to accept; if empty, the first one met.
    pub cluster: ClusterCell,
    /// Used until a node tells its own.
    pub beacon_period: Duration,
}

/// The state that all calls of one Dlib share.
pub struct Core {
    pub host: Host,
    pub cluster: ClusterCell,
    pub traffic: RefCell<Traffic>,
    seeds: Vec<Address>,
    beacon_period: Cell<Duration>,
    view: RefCell<View>,
    ledgers: RefCell<Ledgers>,
    versions: RefCell<HybridClock>,
    updates: RefCell<BTreeMap<Key, update::Queue>>,
    map_outdated: Cell<bool>,
    clock_outdated: Cell<bool>,
    refreshing: Cell<bool>,
}

impl Core {
    /// Starts listening for beacons, until the last reference is dropped.
    pub fn start(host: Host, settings: Settings) -> Rc<Core> {
        let core = Rc::new(Core {
            versions: RefCell::new(HybridClock::new(host.random(1..))),
            host,
            cluster: settings.cluster,
            traffic: RefCell::default(),
            seeds: settings.seeds,
            beacon_period: Cell::new(settings.beacon_period),
            view: RefCell::default(),
            ledgers: RefCell::default(),
            updates: RefCell::default(),
            map_outdated: Cell::new(false),
            clock_outdated: Cell::new(false),
            refreshing: Cell::new(false),
        });
        core.update_peers();
        actix_rt::spawn(suspicion::report_silence(Rc::downgrade(&core)));
        core
    }

    /// The cluster's time; `None` before the first beacon.
    fn time(&self) -> Option<ClusterTime> {
        let clock = self.view().clock?;
        Some(clock.read(self.host.monotonic_us(Instant::now()), self.host.wall_us()))
    }

    /// The cluster's time, or our own before the first beacon.
    pub fn unix_ms(&self) -> u64 {
        self.time().map_or_else(|| self.host.wall_us() / 1000, ClusterTime::early_ms)
    }

    /// A new version above `seen`, and above the floors of the round's slots.
    fn version_above(&self, round: &Round<'_>, seen: Version) -> Result<Version, String> {
        let (own_us, time) =
            (self.host.wall_us(), round.time().map_err(|error| error.to_string())?);
        let now_us =
            if own_us.abs_diff(time.early_us) <= TRUSTED_SKEW_US { own_us } else { time.early_us };
        let floor =
            Version { time: round.floor_us().saturating_add(FLOOR_MARGIN_US), ..Version::ZERO };
        let version = self.versions.borrow_mut().next(now_us, seen.max(floor));
        version.ok_or_else(|| "a stored version is impossibly high".into())
    }

    /// The strictest limits of any brick.
    pub fn limits(&self) -> SizeLimits {
        let ceilings = SizeLimits {
            key_bytes: KEY_CEILING_BYTES,
            value_bytes: VALUE_CEILING_BYTES,
            record_bytes: None,
        };
        self.view().limits.unwrap_or(ceilings)
    }
}

/// When a call must be over.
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

/// Something to do with a Dlib, on its own thread.
pub struct Call(pub Box<dyn FnOnce(Rc<Core>) -> LocalBoxFuture<'static, ()> + Send>);

impl Message for Call {
    type Result = ();
}

/// The actor behind a [`Client`](crate::Client), which bounds the calls in its mailbox.
pub struct Dlib(pub Rc<Core>);

impl Actor for Dlib {
    type Context = Context<Self>;
}

impl Handler<Call> for Dlib {
    type Result = ();

    fn handle(&mut self, call: Call, _: &mut Context<Self>) {
        // Not `ctx.spawn`: an actor polls all of its futures whenever one of them wakes.
        actix_rt::spawn(call.0(self.0.clone()));
    }
}

/// What a Dlib knew of its cluster at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    /// The strictest limits of any brick.
    pub limits: SizeLimits,
    unix_ms: u64,
    taken: Instant,
}

impl Facts {
    pub fn new(limits: SizeLimits, unix_ms: u64) -> Facts {
        Facts { limits, unix_ms, taken: Instant::now() }
    }

    /// The cluster's time now.
    pub fn unix_ms(&self) -> u64 {
        self.unix_ms + self.taken.elapsed().as_millis() as u64
    }
}
