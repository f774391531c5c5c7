//! The handshake of the bridge.

use serde::{Deserialize, Serialize};

use super::ClusterId;
use super::format::Format;

/// Both sides open a connection with this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// The oldest and newest protocol versions that the sender speaks.
    pub oldest: Format,
    pub newest: Format,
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
        Hello { oldest: Format::OLDEST, newest: Format::NEWEST, cluster }
    }

    /// The format to use with a peer that said `theirs`, or why we cannot talk to it.
    pub fn agree(&self, theirs: &Hello) -> Result<Format, Mismatch> {
        if theirs.oldest > self.newest || theirs.newest < self.oldest {
            return Err(Mismatch::Versions { ours: *self, theirs: *theirs });
        }
        match (self.cluster, theirs.cluster) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(Mismatch::Cluster { ours, theirs }),
            _ => Ok(self.newest.min(theirs.newest)),
        }
    }
}
