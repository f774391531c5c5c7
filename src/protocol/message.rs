//! The requests and replies of the bridge.
//!
//! An [`Op`], an [`Upkeep::Store`] and the replies with records travel as arrays, so their fields are
//! frozen and a change needs a new variant. All else travels with named fields, and may gain fields
//! that have defaults. [`compat`](super::compat) keeps what is new from an older release.

use serde::{Deserialize, Serialize};

use super::gateway::{GatewayReply, GatewayRequest};
use super::moment::{Pinning, Seats};
use super::recovery::{Event, Fault, ProbeResult, Recovery};
use super::status::Status;
use super::steward::{StewardReply, StewardRequest};
use super::upkeep::{Outcome, Reshape, Upkeep};
use super::{
    Beacon, BrickId, CallId, Granted, Head, Hello, Hold, Key, LatencyBeacon, Ledger, NodeBeacon,
    Page, Position, QueueKind, Record, Refusal, Rgid, ScanRange, Secret, Stamp, Version,
};

/// An operation on one slot of a brick's data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// `call` is `None` in a repair.
    #[serde(rename = "w")]
    Write {
        key: Key,
        record: Record,
        call: Option<CallId>,
    },
    #[serde(rename = "v")]
    ReadVal(Key),
    #[serde(rename = "t")]
    ReadTs(Key),
    /// Reads the value once the writes queued before it are done, and voids the rest of `call`.
    Settle {
        key: Key,
        call: CallId,
    },
    Scan(ScanRange),
    /// Removes the record, if it still has this version.
    Purge {
        key: Key,
        version: Version,
    },
    /// Paxos's first phase, on a key's promise. Answered with its record and its accepted value.
    #[serde(rename = "p")]
    Prepare {
        key: Key,
        ballot: Version,
    },
    /// The second phase, on a key's accepted value. Without `grows`, a full disk takes it too.
    #[serde(rename = "a")]
    Accept {
        key: Key,
        record: Record,
        grows: bool,
    },
    /// A repair that also replaces an equal version, whose value is damaged.
    Mend {
        key: Key,
        record: Record,
    },
    /// Leaves a key to the steward, unless the slot has seen a higher ballot. Answered with the key's state.
    #[serde(rename = "h")]
    Hold {
        key: Key,
        hold: Hold,
        wants_value: bool,
    },
    /// The steward's write of a record or an accepted value, or of its log. It brings its hold along.
    #[serde(rename = "b")]
    WriteBack {
        key: Key,
        record: Record,
        hold: Hold,
    },
}

impl Op {
    pub fn key(&self) -> Option<&Key> {
        match self {
            Op::Write { key, .. }
            | Op::Settle { key, .. }
            | Op::Purge { key, .. }
            | Op::Mend { key, .. }
            | Op::Prepare { key, .. }
            | Op::Accept { key, .. }
            | Op::Hold { key, .. }
            | Op::WriteBack { key, .. } => Some(key),
            Op::ReadVal(key) | Op::ReadTs(key) => Some(key),
            Op::Scan(_) => None,
        }
    }

    /// The record that this would store.
    pub fn record(&self) -> Option<&Record> {
        match self {
            Op::Write { record, .. }
            | Op::Mend { record, .. }
            | Op::Accept { record, .. }
            | Op::WriteBack { record, .. } => Some(record),
            _ => None,
        }
    }

    /// The key that this may change.
    pub fn changes(&self) -> Option<&Key> {
        self.key().filter(|_| self.queue() == QueueKind::Put && !matches!(self, Op::Settle { .. }))
    }

    /// Whether users may come to see something because of this alone.
    pub fn exposes(&self) -> bool {
        matches!(self, Op::Write { .. } | Op::Accept { .. })
    }

    pub fn position(&self) -> Position {
        match self {
            Op::Scan(range) => range.from,
            _ => self.key().map_or(0, Key::position),
        }
    }

    /// The bytes of key and value that this carries.
    pub fn payload_bytes(&self) -> usize {
        self.key().map_or(0, |key| key.name().len())
            + self.record().map_or(0, |record| record.value.len())
    }

    pub fn queue(&self) -> QueueKind {
        match self {
            Op::Write { .. }
            | Op::Settle { .. }
            | Op::Purge { .. }
            | Op::Mend { .. }
            | Op::Prepare { .. }
            | Op::Accept { .. }
            | Op::Hold { .. }
            | Op::WriteBack { .. } => QueueKind::Put,
            Op::ReadVal(_) | Op::Scan(_) => QueueKind::Read,
            Op::ReadTs(_) => QueueKind::Ts,
        }
    }
}

/// What is asked of a brick or a node. Only data and upkeep ever wait for a disk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Hello(Hello),
    /// On a socket, before the `Hello`.
    Login(Secret),
    Ping,
    #[serde(rename = "d")]
    Data(Stamp, Op),
    Beacon(LatencyBeacon),
    /// To a brick.
    Ledger,
    /// To the brick with this id, and no other that may have taken its address.
    Upkeep(BrickId, Box<Upkeep>),
    /// The same, for a backup.
    Pinning(BrickId, Pinning),
    /// To a node's repartitioner.
    Reshape(Reshape),
    /// To a brick: raise or lower its offline flag.
    SetOffline(bool),
    /// To a brick: a lease for `holder` to take its slots of these ranges away.
    Permit {
        holder: BrickId,
        ranges: Vec<Rgid>,
    },
    ReleasePermit {
        holder: BrickId,
    },
    /// To a brick, from its node.
    Fault(Fault),
    /// To a node's restart actor.
    Recovery(Box<Recovery>),
    /// To a node: the cluster as it sees it.
    Status,
    /// To a node's roster or pub/sub actor.
    Gateway(Box<GatewayRequest>),
    /// To a node's steward actor.
    #[serde(rename = "s")]
    Steward(Box<StewardRequest>),
    /// Stands for a request that could not be decoded.
    Unreadable,
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Hello(Hello),
    /// For a write: it is on disk.
    #[serde(rename = "k")]
    Done,
    /// For a write: this higher version is on disk.
    #[serde(rename = "n")]
    Newer(Version),
    #[serde(rename = "v")]
    Record(Record),
    #[serde(rename = "t")]
    Head(Head),
    Page(Page),
    /// A key's record and its accepted value, which lacks a result that is no newer than that record.
    #[serde(rename = "p")]
    Promised(Box<[Record; 2]>),
    #[serde(rename = "g")]
    Granted(Box<Granted>),
    /// The key is the steward's, and the slot gives no vote. This is no refusal, since another copy of
    /// the request may come after the release.
    Held,
    #[serde(rename = "s")]
    Steward(Box<StewardReply>),
    Beacon(Box<Beacon>),
    NodeBeacon(Box<NodeBeacon>),
    Ledger(Box<Ledger>),
    Upkeep(Box<Outcome>),
    Seats(Box<Seats>),
    Name(String),
    Status(Box<Status>),
    #[serde(rename = "Testimony")]
    ProbeResult(ProbeResult),
    Events(Vec<Event>),
    Gateway(Box<GatewayReply>),
    /// The request had no effect and never will.
    Refused(Refusal),
    /// The request may or may not have had an effect.
    Failed(String),
}
