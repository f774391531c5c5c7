//! The requests and replies of the bridge.
//!
//! To let releases mix: an [`Op`] and its replies travel as arrays, so their fields are frozen and a
//! change needs a new variant. All else travels with named fields and may gain fields that have
//! defaults. A request that the receiver cannot read is refused as [`Refusal::Unsupported`].

use std::fmt;

use serde::{Deserialize, Serialize};

use super::recovery::{Event, Fault, Recovery, Testimony};
use super::status::Status;
use super::{
    Beacon, BrickId, CallId, ClusterId, Founding, Head, Key, NodeBeacon, Page, Position, Record,
    Rgid, ScanRange, Slot, Version,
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

impl Hello {
    pub fn new(cluster: Option<ClusterId>) -> Hello {
        Hello { oldest: PROTOCOL_VERSION, newest: PROTOCOL_VERSION, cluster }
    }

    /// Why we cannot talk to a peer that said `theirs`, if so.
    pub fn check(&self, theirs: &Hello) -> Result<(), String> {
        if theirs.oldest > self.newest || theirs.newest < self.oldest {
            return Err(format!(
                "it speaks protocol versions {} to {} and this build speaks {} to {}; \
                 upgrade the older one",
                theirs.oldest, theirs.newest, self.oldest, self.newest
            ));
        }
        match (self.cluster, theirs.cluster) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(format!(
                "it belongs to another cluster ({theirs}, not {ours}); \
                 check its address and its data directory"
            )),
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
}

impl Op {
    pub fn position(&self) -> Position {
        match self {
            Op::Write { key, .. } | Op::Settle { key, .. } | Op::ReadVal(key) | Op::ReadTs(key) => {
                key.position()
            }
            Op::Scan(range) => range.from,
        }
    }

    /// The bytes of key and value that this carries.
    pub fn payload_bytes(&self) -> usize {
        match self {
            Op::Write { key, record, .. } => key.name().len() + record.value.len(),
            Op::Settle { key, .. } | Op::ReadVal(key) | Op::ReadTs(key) => key.name().len(),
            Op::Scan(_) => 0,
        }
    }

    pub fn queue(&self) -> QueueKind {
        match self {
            Op::Write { .. } | Op::Settle { .. } => QueueKind::Put,
            Op::ReadVal(_) | Op::Scan(_) => QueueKind::Read,
            Op::ReadTs(_) => QueueKind::Ts,
        }
    }
}

/// What is asked of a brick or a node. Only [`Request::Data`] ever waits in a queue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Hello(Hello),
    Ping,
    #[serde(rename = "d")]
    Data(Slot, Op),
    Beacon,
    /// To a brick: the founding record that it has.
    Founding,
    /// To an empty brick, from its node: become a founder.
    Found(Box<Founding>),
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
    Beacon(Box<Beacon>),
    NodeBeacon(Box<NodeBeacon>),
    Founding(Box<Founding>),
    Status(Box<Status>),
    Testimony(Testimony),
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
    #[error("a settled read has voided this write")]
    Voided,
    #[error("{0}")]
    Invalid(String),
    /// Asking again later may work.
    #[error("{0}")]
    NotNow(String),
    #[error("it does not know this request; it may run an older release")]
    Unsupported,
}

impl Refusal {
    pub fn faults_disabled() -> Refusal {
        Refusal::Invalid(
            "its node does not allow faults; set recovery.allow_faults = true there".into(),
        )
    }
}
