//! What the repartitioner is told by operators, by its timer and by its tasks.

use std::time::Duration;

use super::blocked::Blocked;
use crate::bridge::ReplyTo;
use crate::protocol::upkeep::Reshape;
use crate::protocol::{Assignment, Position};

/// From an operator: change which bricks the cluster has, or even out their shares.
#[derive(Clone)]
pub struct Wish(pub Reshape, pub ReplyTo);

/// From an operator: rebuild from whichever slots answer, although they are too few.
#[derive(Clone)]
pub struct AcceptDataLoss(pub ReplyTo);

/// Time to look at what the ledger has in store for the brick.
#[derive(Clone)]
pub struct Step;

/// A step is over. `Ok` says whether more work is likely to be waiting.
#[derive(Clone)]
pub struct Stepped(pub Result<bool, Blocked>);

/// The brick has yet to take on this share of the keyspace.
#[derive(Clone)]
pub struct SeatsDue {
    pub share: f64,
    pub rebuilding: bool,
}

/// The brick has stored so much more.
#[derive(Clone)]
pub struct Copied {
    pub bytes: u64,
}

#[derive(Clone)]
pub struct RebuildAdvanced(pub Bookmark);

/// How far a rebuild has got. The brick has all before `next` on disk.
#[derive(Clone, Copy)]
pub struct Bookmark {
    pub assignment: Assignment,
    pub next: Position,
    /// The highest floor of any source so far.
    pub floor_us: u64,
}

impl Bookmark {
    pub fn share_done(&self) -> f64 {
        (self.next - self.assignment.holding.rgid.first()) as f64 / Position::MAX as f64
    }
}

/// A search for leftovers has gone through the whole brick.
#[derive(Clone)]
pub struct Swept {
    /// The digest of the ledger by which none are left, if none are.
    pub clean_by: Option<u64>,
    pub searched: Duration,
}
