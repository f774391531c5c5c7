//! What a node starts from.

use std::rc::Rc;
use std::time::Duration;

use crate::actors::orders::HostDriver;
use crate::actors::pubsub::PubSub;
use crate::actors::repartitioner::Grower;
use crate::actors::steward::Interpreter;
use crate::actors::supervision::Mailbox;
use crate::actors::{membership, planner};
use crate::config::{Limits, RecoveryConfig, RepairConfig};
use crate::protocol::{Address, ClusterId, Quorum};

/// Who and where a node is.
#[derive(Clone)]
pub struct NodePlan {
    pub name: String,
    /// How the node reaches itself.
    pub address: Address,
    /// How others reach it, by its settings; and by a guess, unless it finds itself among its peers.
    pub advertise: Option<Address>,
    pub public_address: Address,
    pub zone: Option<String>,
    /// In thousandths.
    pub weight: Option<u32>,
    pub brick_port: u16,
    pub http_port: Option<u16>,
    pub peers: Vec<Address>,
    /// The thresholds to found a cluster with.
    pub quorum: Quorum,
    pub beacon_period: Duration,
    /// The cluster that its data directory belongs to, if any.
    pub cluster: Option<ClusterId>,
    pub recovery: RecoveryConfig,
    pub repair: RepairConfig,
    /// How many puts repair, and the steward's upkeep, may each have on their way.
    pub background_puts: usize,
    /// These run `restart_command` and `grow_command`.
    pub host_driver: Option<HostDriver>,
    pub grow_driver: Option<HostDriver>,
    pub grower: Option<Grower>,
    pub limits: Limits,
    pub interpreter: MakeInterpreter,
}

/// Makes what runs the steward's commands. It is told whether it may use threads.
pub type MakeInterpreter = fn(&Limits, &Mailbox<PubSub>, bool) -> Rc<dyn Interpreter>;

impl NodePlan {
    pub(super) fn planner(&self) -> planner::Settings {
        let NodePlan { recovery, repair, grow_driver: grow, .. } = self.clone();
        planner::Settings { recovery, repair, grow }
    }

    pub(super) fn membership(&self) -> membership::Settings {
        let NodePlan { peers, advertise, public_address, zone, weight, quorum, .. } = self.clone();
        membership::Settings { peers, advertise, public_address, zone, weight, quorum }
    }
}
