//! The requests and replies of the bridge.
//!
//! To let releases mix: an [`Op`], an [`Upkeep::Store`] and the replies with records travel as arrays, so their fields are frozen and a
//! change needs a new variant. All else travels with named fields and may gain fields that have
//! defaults. A request that the receiver cannot read is refused as [`Refusal::Unsupported`].

use std::fmt;

use serde::{Deserialize, Serialize};

use super::recovery::{Event, Fault, ProbeResult, Recovery};
use super::status::Status;
use super::upkeep::{Outcome, Reshape, Upkeep};
use super::{
    Beacon, BrickId, CallId, ClusterId, Head, Key, LatencyBeacon, Ledger, NodeBeacon, Page,
    Position, Record, Rgid, ScanRange, Secret, Stamp, TooLarge, Version,
};

/// The version of the wire protocol that this build speaks.
pub const PROTOCOL_VERSION: u32 = 1;

/// Both sides open a connection with this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// The oldest and newest protocol versions that the sender speaks.
    pub oldest: u32,
    pub newest: u32,
    /// `None` from a sender that has no cluster yet.
    pub cluster: Option<ClusterId>,
}

/// Why two sides cannot talk, as one says it of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mismatch {
    #[error(
        "it speaks protocol versions {} to {} and this build speaks {} to {}; upgrade the older one",
        theirs.oldest, theirs.newest, ours.oldest, ours.newest
    )]
    Versions { ours: Hello, theirs: Hello },
    #[error(
        "it belongs to another cluster ({theirs}, not {ours}); check its address and its data directory"
    )]
    Cluster { ours: ClusterId, theirs: ClusterId },
}

impl Hello {
    pub fn new(cluster: Option<ClusterId>) -> Hello {
        Hello { oldest: PROTOCOL_VERSION, newest: PROTOCOL_VERSION, cluster }
    }

    /// Why we cannot talk to a peer that said `theirs`, if so.
    pub fn check(&self, theirs: &Hello) -> Result<(), Mismatch> {
        if theirs.oldest > self.newest || theirs.newest < self.oldest {
            return Err(Mismatch::Versions { ours: *self, theirs: *theirs });
        }
        match (self.cluster, theirs.cluster) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(Mismatch::Cluster { ours, theirs }),
            _ => Ok(()),
        }
    }
}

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
}

impl Op {
    pub fn key(&self) -> Option<&Key> {
        match self {
            Op::Write { key, .. }
            | Op::Settle { key, .. }
            | Op::Purge { key, .. }
            | Op::Mend { key, .. }
            | Op::Prepare { key, .. }
            | Op::Accept { key, .. } => Some(key),
            Op::ReadVal(key) | Op::ReadTs(key) => Some(key),
            Op::Scan(_) => None,
        }
    }

    /// The record that this would store.
    pub fn record(&self) -> Option<&Record> {
        match self {
            Op::Write { record, .. } | Op::Mend { record, .. } | Op::Accept { record, .. } => {
                Some(record)
            }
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
            | Op::Accept { .. } => QueueKind::Put,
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
    /// A key's record and its accepted value.
    #[serde(rename = "p")]
    Promised(Box<[Record; 2]>),
    Beacon(Box<Beacon>),
    NodeBeacon(Box<NodeBeacon>),
    Ledger(Box<Ledger>),
    Upkeep(Box<Outcome>),
    Name(String),
    Status(Box<Status>),
    #[serde(rename = "Testimony")]
    ProbeResult(ProbeResult),
    Events(Vec<Event>),
    /// The request had no effect and never will.
    Refused(Refusal),
    /// The request may or may not have had an effect.
    Failed(String),
}

/// A brick's three queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum QueueKind {
    Read,
    Ts,
    Put,
}

impl QueueKind {
    pub const ALL: [QueueKind; 3] = [QueueKind::Read, QueueKind::Ts, QueueKind::Put];
}

impl fmt::Display for QueueKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            QueueKind::Read => "read",
            QueueKind::Ts => "ts",
            QueueKind::Put => "put",
        })
    }
}

/// Why a request was turned away.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("WRONG_REPLICA_GROUP")]
    WrongReplicaGroup,
    #[error("offline")]
    Offline,
    #[error("overloaded, its {0} queue is full")]
    Overloaded(QueueKind),
    #[error("overloaded, too many of its replies are unread")]
    Congested,
    /// With the brick's floor.
    #[error("it has purged tombstones since the call began")]
    Purged(u64),
    #[error("its disk is full; free some space, delete keys or add a brick")]
    DiskFull,
    #[error("a settled read has voided this write")]
    Voided,
    #[error("{0}")]
    Invalid(String),
    /// Asking again later may work.
    #[error("{0}")]
    NotNow(String),
    #[error("it does not know this request; it may run an older release")]
    Unsupported,
    /// For want of credentials.
    #[error("{0}")]
    Denied(String),
}

impl From<TooLarge> for Refusal {
    fn from(error: TooLarge) -> Refusal {
        Refusal::Invalid(error.to_string())
    }
}

impl Refusal {
    pub fn faults_disabled() -> Refusal {
        Refusal::Invalid(
            "its node does not allow faults; set recovery.allow_faults = true there".into(),
        )
    }
}
