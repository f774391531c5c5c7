//! How the records of all bricks are pinned at one moment, for a backup.
//!
//! Each brick pauses its writes, and only then is any told to resume. So there is a moment at which
//! all that are still paused when they are told had just the records that they then pin. That rests on
//! no clock: a brick that has given up waiting says so, and does not count.

use serde::{Deserialize, Serialize};

use super::{Holding, Ledger};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Pinning {
    /// Answered with a token, once no write is under way. Writes wait for at most this long.
    Pause { most_ms: u32 },
    /// Pins the records, and lets the writes go on. Answered with the brick's [`Seats`].
    /// The token is then a [`Pass`](super::upkeep::Pass) to those records.
    Resume(u64),
    /// The records are still wanted.
    Keep(u64),
    /// Ends the pause, or lets go of the records.
    Release(u64),
}

/// Where a brick voted throughout its pause.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seats {
    pub ledger: Ledger,
    pub holdings: Vec<Holding>,
}
