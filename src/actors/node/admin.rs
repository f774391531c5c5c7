//! What a node's own process can ask of it, without a connection.

use std::rc::Rc;

use tokio::time::Instant;

use super::plan::NodePlan;
use super::services::Services;
use crate::actors::beacon::{Peer, unfilled};
use crate::actors::events::Events;
use crate::actors::membership::Admission;
use crate::actors::orders::ORDER_TIMEOUT;
use crate::actors::replica::{OwnBrick, UpkeepError};
use crate::actors::supervision::{ActorDown, Published, Publisher, Supervisor};
use crate::protocol::actors::{ActorState, ActorStatus};
use crate::protocol::recovery::Event;
use crate::protocol::status::{BackupStatus, BrickState, Status};
use crate::protocol::{Address, Refusal, Reply, Request, Traffic};

/// The counters of a node and its brick, each with the time of its beacon. Far cheaper than a status.
pub struct Counters {
    pub name: String,
    pub serves: bool,
    pub restarts: u64,
    pub traffic: Option<(Instant, Traffic)>,
    pub requests: Option<(Instant, u64)>,
}

/// Why a probe fails.
#[derive(Debug, thiserror::Error)]
pub enum NotReady {
    #[error("its {} actor is {}", .0.name, .0.state)]
    Actor(ActorStatus),
    /// With an account of what answers in its place.
    #[error("{0}")]
    NoCluster(String),
    #[error("some keys have too few copies online{}", list(.0))]
    NoQuorum(Vec<(String, BrickState)>),
    #[error("some keys would have too few copies online{}", list(.0))]
    Needed(Vec<(String, BrickState)>),
    #[error("its brick is still being filled")]
    Filling,
    #[error("it is stopping")]
    Leaving,
    #[error("this process runs the whole cluster")]
    WholeCluster,
    #[error(transparent)]
    OwnBrick(#[from] UpkeepError),
}

fn list(absent: &[(String, BrickState)]) -> String {
    absent.iter().map(|(name, state)| format!("; {name} is {state}")).collect()
}

/// What the node's process does beside its actors, for its beacon.
#[derive(Clone, Default)]
pub struct Front {
    pub clients: usize,
    /// With the time at which they were read.
    pub backups: Option<(u64, BackupStatus)>,
}

#[derive(Clone)]
pub struct Admin {
    pub(super) plan: Rc<NodePlan>,
    pub(super) own: OwnBrick,
    pub(super) events: Events,
    pub(super) admission: Published<Admission>,
    pub(super) supervisor: Supervisor,
    pub services: Services,
    pub front: Publisher<Front>,
}

impl Admin {
    pub fn name(&self) -> &str {
        &self.plan.name
    }

    pub fn address(&self) -> &Address {
        &self.plan.address
    }

    pub fn allows_faults(&self) -> bool {
        self.plan.recovery.faults_allowed()
    }

    pub fn can_add(&self) -> bool {
        self.plan.grower.is_some()
    }

    pub fn unix_ms(&self) -> u64 {
        self.own.view.unix_ms()
    }

    /// By the last beacons.
    pub fn status(&self) -> Status {
        self.own.view.status()
    }

    pub async fn fresh_status(&self) -> Status {
        self.own.view.refresh().await;
        self.status()
    }

    pub async fn events(&self) -> Vec<Event> {
        self.events.all(&self.own.view).await
    }

    /// Records an event about this node.
    pub fn record(&self, kind: &'static str, detail: impl ToString) {
        self.events.record(self.name(), kind, detail);
    }

    pub fn counters(&self) -> Vec<Counters> {
        let counters = |(name, peer): (String, Rc<Peer>)| {
            let (node, brick) = (peer.node(), peer.brick());
            let requests = brick.as_ref().filter(|seen| !seen.silent).map(|seen| {
                let queues = seen.beacon.statistics.queues();
                (
                    seen.asked,
                    queues.iter().fold(0, |sum, queue| queue.successes.saturating_add(sum)),
                )
            });
            Counters {
                name,
                serves: peer.usable().is_ok()
                    || (peer.brick_health().is_ok() && peer.holdings().is_empty()),
                restarts: node.as_ref().map_or(0, |seen| seen.beacon.restarts),
                traffic: (node.as_ref().filter(|seen| !seen.silent))
                    .map(|seen| (seen.asked, seen.beacon.traffic.clone().unwrap_or_default())),
                requests,
            }
        };
        self.own.view.named_peers().into_iter().map(counters).collect()
    }

    /// Has the node do what the command line would ask of it.
    pub async fn ask(&self, request: Request) -> Reply {
        let Ok(own) = self.own.peer() else { return Reply::Refused(Refusal::Unsupported) };
        own.ask_node(request, ORDER_TIMEOUT)
            .await
            .unwrap_or_else(|why| Reply::Failed(why.to_string()))
    }

    /// Waits until one of its actors has failed too often. The process must then end.
    pub async fn down(&self) -> ActorDown {
        self.supervisor.down().await
    }

    /// Waits until the node is refused a place in the cluster for good, and says why it is.
    pub async fn refused(&self) -> String {
        loop {
            if let Admission { is_refused: true, trouble: Some(why), .. } = self.admission.get() {
                return why;
            }
            tokio::time::sleep(self.plan.beacon_period / 4).await;
        }
    }

    /// Whether all of its actors work.
    pub fn check_alive(&self) -> Result<(), NotReady> {
        let mut actors = self.supervisor.actors().into_iter();
        actors
            .find(|actor| actor.state != ActorState::Running)
            .map_or(Ok(()), |actor| Err(NotReady::Actor(actor)))
    }

    /// Whether every key can be read and written through this node; or with `partly`, any key.
    pub fn check_ready(&self, partly: bool) -> Result<(), NotReady> {
        let view = &self.own.view;
        match view.is_available() || (partly && view.serves_any_key()) {
            _ if self.services.list.read(|list| list.is_leaving) => Err(NotReady::Leaving),
            true => Ok(()),
            false => Err(NotReady::NoQuorum(self.absentees(None)?)),
        }
    }

    /// Whether its own brick serves all that it should.
    pub fn check_brick(&self) -> Result<(), NotReady> {
        let ((_, beacon), ledger) = (self.own.replica()?, self.own.ledger()?);
        if unfilled(&ledger, &beacon).is_empty() { Ok(()) } else { Err(NotReady::Filling) }
    }

    /// Whether every key would still be served without this node, by fresh beacons.
    pub async fn check_safe_to_stop(&self) -> Result<(), NotReady> {
        self.own.view.refresh().await;
        match self.own.can_be_spared() {
            true => Ok(()),
            false => Err(NotReady::Needed(self.absentees(Some(self.name()))?)),
        }
    }

    fn absentees(&self, except: Option<&str>) -> Result<Vec<(String, BrickState)>, NotReady> {
        if self.own.view.ledger().is_none() {
            return Err(NotReady::NoCluster(self.own.view.why_no_cluster()));
        }
        let bricks = self.status().bricks.into_iter().map(|brick| (brick.name, brick.state));
        Ok(bricks
            .filter(|(name, state)| Some(name.as_str()) != except && *state != BrickState::Online)
            .collect())
    }
}
