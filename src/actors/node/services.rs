//! The actors that a node's gateway uses beside the Dlib.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::plan::NodePlan;
use crate::actors::beacon::ClusterView;
use crate::actors::pubsub::{Backlog, PubSub};
use crate::actors::roster::{List, Roster};
use crate::actors::scripts::{Scripts, Shelf};
use crate::actors::supervision::{Mailbox, Published, Supervisor};

/// Unlike the node's other handles, this can go to any thread.
#[derive(Clone)]
pub struct Services {
    pub roster: Mailbox<Roster>,
    pub list: Published<Arc<List>>,
    pub pubsub: Mailbox<PubSub>,
    pub scripts: Mailbox<Scripts>,
    pub shelf: Arc<Shelf>,
    pub backlog: Backlog,
    /// Gives each subscriber its id.
    pub subscribers: Arc<AtomicU64>,
}

impl Services {
    pub(super) fn start(supervisor: &Supervisor, plan: &NodePlan, view: &ClusterView) -> Services {
        let NodePlan { name, public_address, limits, .. } = plan;
        let (roster, list) =
            Roster::start(supervisor, name, public_address.at(public_address.port), view);
        let backlog = Backlog::default();
        let pubsub =
            PubSub::start(supervisor, name, view, (backlog.clone(), limits.max_backlog_bytes()));
        let shelf = Arc::new(Shelf::new(view.host.random(1..), limits.max_script_bytes()));
        let scripts = Scripts::start(supervisor, name, view, shelf.clone());
        Services { roster, list, pubsub, scripts, shelf, backlog, subscribers: Arc::default() }
    }
}
