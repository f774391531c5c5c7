//! The messages by which nodes find, reboot and report sick bricks. A brick goes by its name.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::actors::ActorFault;

/// A request to a node's restart actor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Recovery {
    /// From a Dlib: this brick has missed two beacons.
    Suspect { brick: String },
    /// From another restart actor: do you hear this brick, or its node?
    #[serde(rename = "Witness")]
    Probe { brick: String },
    /// Any node passes this on to the brick's own, unless it is `relayed` already.
    Order { brick: String, order: Order, relayed: bool },
    /// This node's events, or those of all nodes that it can reach.
    Events { all: bool },
}

/// What a brick's own node is asked to do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Order {
    /// The node `by` does not hear it.
    RestartSilent {
        by: String,
    },
    /// The detector of the node `by` finds it slow.
    RestartSlow {
        by: String,
    },
    /// From an operator. Answered once the brick serves again.
    Restart {
        force: bool,
    },
    Resume,
    Inject(Fault),
    InjectIntoActor {
        actor: String,
        fault: ActorFault,
    },
    /// Rebuild from whichever slots answer, although they are too few.
    AcceptDataLoss,
}

/// A fault that can be injected into a brick. It lasts until it is cleared or the brick reboots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    Kill,
    Freeze,
    /// All work takes `factor` times as long; without one, a waste for each request that grows.
    Slow {
        factor: Option<u32>,
    },
    StallDisk,
    Clear,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Fault::Kill => f.write_str("kill"),
            Fault::Freeze => f.write_str("freeze"),
            Fault::Slow { factor: None } => f.write_str("slow"),
            Fault::Slow { factor: Some(factor) } => write!(f, "slow, by a factor of {factor}"),
            Fault::StallDisk => f.write_str("stall-disk"),
            Fault::Clear => f.write_str("clear"),
        }
    }
}

/// The answer to [`Recovery::Probe`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbeResult {
    pub hears_brick: bool,
    pub hears_node: bool,
}

/// A decision or a change, with its evidence.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Unix time by the cluster's clock.
    pub time_ms: u64,
    /// The node that recorded it.
    pub node: String,
    pub brick: String,
    /// Text, so that a later release can add kinds. `docs/recovery.md` lists them.
    pub kind: String,
    pub detail: String,
}

/// Why a node has started its brick again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Exited,
    FailedStart,
    Silent,
    Slow,
    Fault,
    Operator,
    Rejuvenation,
}

impl Cause {
    /// In the order of the variants.
    pub const NAMES: [&str; 7] =
        ["exited", "failed_start", "silent", "slow", "fault", "operator", "rejuvenation"];

    pub fn name(self) -> &'static str {
        Cause::NAMES[self as usize]
    }

    /// Whether it counts toward a quarantine.
    pub fn is_failure(self) -> bool {
        !matches!(self, Cause::Operator | Cause::Rejuvenation)
    }
}
