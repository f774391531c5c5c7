//! What the beacon actor is told, by its own tasks and by other actors.

use tokio::time::Instant;

use crate::actors::supervision::Responder;
use crate::protocol::{Address, Beacon, BrickId, Ledger, NodeBeacon};

/// One link to a node or to its brick. News from a link that has been replaced is ignored.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub address: Address,
    pub link: u64,
}

/// When a beacon was asked for, and when it came.
#[derive(Clone, Copy)]
pub struct RoundTrip {
    pub asked: Instant,
    pub received: Instant,
}

/// A poller has asked for a beacon.
#[derive(Clone)]
pub struct BeaconAsked(pub Origin);

#[derive(Clone)]
pub struct NodeHeard(pub Origin, pub RoundTrip, pub Box<NodeBeacon>);

#[derive(Clone)]
pub struct BrickHeard(pub Origin, pub RoundTrip, pub Box<Beacon>);

/// A link has gone up or down.
#[derive(Clone)]
pub struct LinkChanged(pub Origin);

/// Fetch beacons now; and any new ledger, unless they are those of one peer.
#[derive(Clone)]
pub struct Refresh {
    pub whose: Whose,
    pub done: Responder<()>,
}

#[derive(Clone, PartialEq)]
pub enum Whose {
    One(Address),
    /// And those of the far peers that are in doubt.
    Near,
    All,
}

/// The beacons of a [`Refresh`] have been heard.
#[derive(Clone)]
pub struct Refreshed {
    pub awaits_ledgers: bool,
    pub done: Responder<()>,
}

/// A call has found the map out of date, perhaps by this peer's refusal. Many of these cause one refresh.
#[derive(Clone)]
pub struct MapOutdated(pub Option<Address>);

/// A brick has refused a request, and named its floor.
#[derive(Clone)]
pub struct FloorRaised {
    pub address: Address,
    pub brick: Option<BrickId>,
    pub floor_us: u64,
    pub done: Responder<()>,
}

/// Merge this ledger into the view's.
#[derive(Clone)]
pub struct Learn {
    pub ledger: Box<Ledger>,
    pub done: Responder<()>,
}

/// The request for the ledger with this digest is over.
#[derive(Clone)]
pub struct LedgerFetched {
    pub digest: u64,
    pub ledger: Option<Box<Ledger>>,
}

/// Time to report silent bricks and nodes to the restart actors.
#[derive(Clone)]
pub struct ReportSilence;

/// For each brick that was reported, how many nodes in a row have not taken the report on.
#[derive(Clone)]
pub struct SilenceReported(pub std::collections::BTreeMap<String, usize>);
