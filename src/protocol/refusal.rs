//! Why a brick or a node turns a request away.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::format::NotEnabled;
use super::{TooLarge, Version};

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
    /// With a version that the write must be above: that of the promise, or of the record if higher.
    #[error("a later atomic update of the key bars this write")]
    Barred(Version),
}

impl From<TooLarge> for Refusal {
    fn from(error: TooLarge) -> Refusal {
        Refusal::Invalid(error.to_string())
    }
}

impl From<NotEnabled> for Refusal {
    fn from(why: NotEnabled) -> Refusal {
        match why {
            NotEnabled::Behind { .. } => Refusal::Invalid(why.to_string()),
            NotEnabled::Soon(_) => Refusal::NotNow(why.to_string()),
        }
    }
}

impl Refusal {
    pub fn faults_disabled() -> Refusal {
        Refusal::Invalid(
            "its node does not allow faults; set recovery.allow_faults = true there".into(),
        )
    }
}
