//! One simulated host: its clock, its disk, and the node on it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use crate::actors::Clock;
use crate::actors::beacon::ClusterView;
use crate::actors::node::NodeHandle;
use crate::bridge::Port;
use crate::protocol::Address;
use crate::sim::network::Attachment;
use crate::storage::memory::MemoryDisk;

/// Where virtual time begins, as Unix time.
pub const EPOCH_US: u64 = 1_800_000_000_000_000;

/// A wall clock that is off by an adjustable amount.
pub struct SimClock {
    pub(super) started: Instant,
    pub skew_ms: Cell<i64>,
}

impl Clock for SimClock {
    fn wall_us(&self) -> u64 {
        (EPOCH_US + self.started.elapsed().as_micros() as u64)
            .saturating_add_signed(self.skew_ms.get() * 1000)
    }
}

/// A host with a node on it.
pub struct Machine {
    pub name: String,
    /// Its node's name, if that is not the host's.
    pub alias: Option<String>,
    pub disk: RefCell<MemoryDisk>,
    pub clock: Rc<SimClock>,
    /// How long its brick takes to start again.
    pub restart_time: Rc<Cell<Duration>>,
    /// The same for the first start after the machine is switched on.
    pub first_start_time: Cell<Duration>,
    /// A spare is not switched on until it is installed.
    pub installed: Cell<bool>,
    pub(super) bridge_port: Cell<u16>,
    pub zone: RefCell<Option<String>>,
    /// The node's `--peers`.
    pub peers: RefCell<Vec<Address>>,
    pub(super) node_port: Port,
    pub(super) brick_port: Port,
    pub(super) running: RefCell<Option<(NodeHandle, Attachment)>>,
}

impl Machine {
    pub fn address(&self) -> Address {
        Address { host: self.name.clone(), port: 1, bridge_port: self.bridge_port.get() }
    }

    /// A client of the node's own Dlib, as its gateway has, if the node is running.
    #[cfg(test)]
    pub fn client(&self) -> Option<crate::Client> {
        self.running.borrow().as_ref().map(|(node, _)| node.client())
    }

    #[cfg(test)]
    pub fn services(&self) -> Option<crate::actors::node::Services> {
        self.running.borrow().as_ref().map(|(node, _)| node.admin().services)
    }

    /// A gateway on the node's own actors, if it is running.
    #[cfg(test)]
    pub fn gateway(&self, limits: crate::config::Limits) -> Option<crate::resp::Gateway> {
        let environment =
            crate::resp::Environment::Simulated { unix_us: self.clock.wall_us(), seed: 0 };
        Some(crate::resp::Gateway::in_memory(self.client()?, self.services(), limits, environment))
    }

    /// The cluster as the node sees it, if it is running.
    pub fn view(&self) -> Option<ClusterView> {
        self.running.borrow().as_ref().map(|(node, _)| node.view().clone())
    }

    /// Kills the brick and loses what it had not synced. Its node starts it again.
    pub fn crash_brick(&self) {
        self.brick_port.stop_service();
        self.disk.borrow().crash();
    }

    /// Its brick goes on.
    #[cfg(test)]
    pub fn silence_node(&self) {
        self.node_port.stop_service();
        self.running.borrow().iter().for_each(|(_, process)| process.dead.cancel());
    }

    pub fn power_off(&self) {
        if let Some((_, process)) = self.running.take() {
            process.dead.cancel();
            self.crash_brick();
        }
    }
}
