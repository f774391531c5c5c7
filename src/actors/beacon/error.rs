//! Why a peer, or a request to it, has failed.

use crate::bridge::LinkError;
use crate::protocol::{BrickId, Format, Mismatch, Refusal};

/// Why a node or a brick cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Unreachable {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("it is no longer watched")]
    Unwatched,
    #[error("its node has not answered yet")]
    NodeUnheard,
    #[error("no beacon from it yet")]
    Unheard,
    #[error("it misses its beacons")]
    MissesBeacons,
    #[error(transparent)]
    Stranger(Mismatch),
    #[error("the cluster has format {needed}, and it speaks only {speaks}; upgrade it")]
    Outdated { speaks: Format, needed: Format },
    #[error("it lacks writes that it has acknowledged, as a snapshot or a copy does")]
    RolledBack(BrickId),
    #[error("offline")]
    Offline,
    #[error("it is empty")]
    Empty,
    #[error("it does not answer")]
    TimedOut,
}

/// Why a request to a brick has no result.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RequestError {
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    #[error(transparent)]
    Refused(Refusal),
    /// In the brick's own words. The request may have had its effect.
    #[error("{0}")]
    Failed(String),
    #[error("its reply does not fit the request")]
    Unfit,
    #[error("no brick serves it")]
    NoHolder,
}
