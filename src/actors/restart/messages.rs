//! What a restart actor is told: by Dlibs, by other restart actors, by operators and by itself.

use crate::bridge::ReplyTo;
use crate::protocol::Refusal;
use crate::protocol::recovery::{Fault, Order};

/// From a beacon actor: `brick`, or its node, has missed two beacons. `Done` means that no other
/// node need be asked.
#[derive(Clone)]
pub struct Suspect {
    pub brick: String,
    pub reply: ReplyTo,
}

/// From another restart actor: do you hear `brick`, or its node?
#[derive(Clone)]
pub struct Probe {
    pub brick: String,
    pub reply: ReplyTo,
}

/// The other nodes have been asked about a suspect.
#[derive(Clone)]
pub struct Weighed {
    pub brick: String,
    pub finding: Result<Finding, Refusal>,
    pub reply: ReplyTo,
}

#[derive(Clone, Copy)]
pub enum Finding {
    /// The brick is well, or its own node has been told.
    Handled,
    /// So many nodes were asked, and none hears its node.
    HostSilent { probed: usize },
}

/// From the restart actor of the node `by`: nobody hears this node's brick.
#[derive(Clone)]
pub struct RestartSilent {
    pub by: String,
    pub reply: ReplyTo,
}

/// From an operator. Answered once the brick serves again.
#[derive(Clone)]
pub struct RestartNow {
    pub force: bool,
    pub reply: ReplyTo,
}

/// From an operator: end the brick's quarantine.
#[derive(Clone)]
pub struct EndQuarantine(pub ReplyTo);

/// From an operator: make the brick sick.
#[derive(Clone)]
pub struct InjectFault(pub Fault, pub ReplyTo);

/// From an operator: pass `order` on to the node of another brick.
#[derive(Clone)]
pub struct RelayOrder {
    pub brick: String,
    pub order: Order,
    pub reply: ReplyTo,
}

/// This start of the brick is due for the paper's rejuvenation.
#[derive(Clone)]
pub struct Rejuvenate {
    pub start: u64,
}
