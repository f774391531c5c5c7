//! What the repair actor is told by its timers and its tasks.

use std::time::Duration;

use crate::protocol::Position;

/// Time to compare the brick with the other replicas.
#[derive(Clone)]
pub struct Compare;

/// The comparison's estimate of the keys that the brick still lacks; `None` if it cannot tell.
#[derive(Clone)]
pub struct Behind(pub Option<u64>);

/// The comparison has stored so many more keys on the brick.
#[derive(Clone)]
pub struct Fetched(pub u64);

/// The comparison is over.
#[derive(Clone)]
pub struct Compared {
    /// Every page was compared.
    pub is_complete: bool,
    pub fetched: u64,
    /// The digest of the seating by which the brick now has all that any slot had at the start.
    pub caught_up_by: Option<u64>,
}

/// Time to read the next page of values back.
#[derive(Clone)]
pub struct Scrub;

/// Where the scrub goes on, and after how long.
#[derive(Clone)]
pub struct Scrubbed {
    pub next: Position,
    pub rest: Duration,
}

/// This start of the brick has a damaged record that no other brick can replace.
#[derive(Clone)]
pub struct BeyondMending {
    pub boot: u32,
}
