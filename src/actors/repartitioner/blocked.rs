//! Why a brick cannot go on taking on its seats just now. Status shows it.

use crate::actors::beacon::Unreachable;
use crate::actors::replica::{BrickError, UpkeepError};
use crate::actors::supervision::NoAnswer;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Blocked {
    #[error(transparent)]
    Upkeep(#[from] UpkeepError),
    #[error("its brick does not answer")]
    OwnBrickSilent,
    #[error("its brick is catching up with the ledger")]
    LedgerBehind,
    #[error("its disk is full")]
    DiskFull,

    #[error("it waits for {0} to take its keys first")]
    AnothersTurn(String),
    #[error("it is listening for the most loaded brick")]
    Listening,
    #[error(
        "it waits until another node reaches it; if that lasts, check its ports and `advertise`"
    )]
    Unheard,
    #[error(
        "it waits for the cluster to be whole ({absent}), or for `dstore replace OLD --with {node}`"
    )]
    Degraded { absent: String, node: String },
    #[error("no brick has keys to give it")]
    NoGiver,

    /// With an account of the copies that are not online.
    #[error("{0}")]
    GiverAbsent(String),
    #[error("its giver has changed")]
    GiverChanged,
    #[error("its giver is gone")]
    GiverGone,
    #[error("too few other copies are online ({})", .0.as_deref().unwrap_or("a disk is stalled"))]
    TooFewOthers(Option<String>),
    #[error("it must ask {giver} whether a handoff was made: {cause}")]
    HandoffInDoubt { giver: String, cause: Box<Blocked> },
    #[error("it has not answered")]
    GiverUnheard,

    #[error("its seat has changed hands")]
    SeatChanged,
    #[error("another brick has claimed its seat")]
    SeatClaimed,
    #[error("too few bricks answer")]
    TooFewAnswer,
    #[error("the newest value of {0} keys is damaged wherever it was asked for")]
    DamagedEverywhere(usize),
    /// Only an operator may let the rebuild go on as things are.
    #[error("{risk}, or risk acknowledged writes with `dstore rebuild {node} --accept-data-loss`")]
    NeedsConsent { risk: Risk, node: String },
}

/// Why a rebuild cannot be made safely, and the safe way out.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Risk {
    #[error("{}; {absent}; bring those back", self.cause())]
    TooFewSources { needed: usize, found: usize, absent: String },
    #[error("{}; bring its old disk back", self.cause())]
    NoStandIn,
    #[error("{}; wait for that to be mended", self.cause())]
    Damaged(Box<Blocked>),
}

impl Risk {
    fn cause(&self) -> String {
        match self {
            Risk::TooFewSources { needed, found, .. } => {
                format!("it needs {needed} other copies to rebuild from, and has {found}")
            }
            Risk::NoStandIn => {
                "with these replicas and thresholds, the other copies cannot stand in for a lost one".into()
            }
            Risk::Damaged(cause) => cause.to_string(),
        }
    }
}

impl Blocked {
    /// What is wrong, without the way out.
    pub fn cause(&self) -> String {
        match self {
            Blocked::NeedsConsent { risk, .. } => risk.cause(),
            other => other.to_string(),
        }
    }
}

impl From<BrickError> for Blocked {
    fn from(error: BrickError) -> Blocked {
        Blocked::Upkeep(error.into())
    }
}

impl From<Unreachable> for Blocked {
    fn from(error: Unreachable) -> Blocked {
        Blocked::Upkeep(error.into())
    }
}

impl From<NoAnswer> for Blocked {
    fn from(error: NoAnswer) -> Blocked {
        Blocked::Upkeep(error.into())
    }
}
