//! A node: holds no data, keeps its brick running and filled, and tells others where the bricks are.

mod admin;
mod bookkeeping;
mod detector;
mod driver;
mod errand;
mod events;
mod founding;
mod orders;
mod pace;
mod permit;
mod repair;
mod repartitioner;
mod restart;
mod supervisor;
mod voluntary;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use actix::prelude::*;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use self::admin::{Admin, Counters};
use self::detector::Detector;
pub use self::driver::{BrickDriver, HostDriver, InProcess, RunningBrick, StartError};
use self::errand::Errand;
use self::events::EventLog;
pub use self::repartitioner::Grower;
use self::repartitioner::{Progress, Repartitioner, Survivors};
pub use self::restart::ORDER_TIMEOUT;
use self::restart::Restarter;
use self::supervisor::{Command, Phase, Supervisor};
use super::Host;
use super::beacon::BeaconActor;
use super::dlib::{Dlib, SettleUpdates};
use super::supervision::{self, Mailbox, Published};
use crate::actors::beacon::ClusterView;
use crate::actors::beacon::Peer;
use crate::actors::beacon::Settings;
use crate::bridge::{ClusterCell, Port, Requests, Service};
use crate::config::{RecoveryConfig, RepairConfig};
use crate::detect::Judgement;
use crate::protocol::member::UNIT_WEIGHT;
use crate::protocol::{Address, ClusterId, NodeBeacon, Quorum, Refusal, Reply, Request, Traffic};

const MAX_COMMANDS: usize = 16;
const MAX_STATUS_CALLS: usize = 64;
/// After this, the node serves from the other bricks while its own goes on starting.
const FIRST_START_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough to find a ledger, which has the rest.
const MAX_PEERS_TOLD: usize = 8;
const READY_POLL: Duration = Duration::from_millis(10);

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
    pub host_driver: Option<HostDriver>,
    pub grower: Option<Grower>,
}

/// What a node's duties share.
struct State {
    plan: NodePlan,
    dlib: ClusterView,
    calls: Mailbox<Dlib>,
    traffic: Published<Traffic>,
    repairs: Cell<u64>,
    /// Cancelled when the node is gone, which ends all of its work.
    stopped: CancellationToken,
    supervisor: mpsc::Sender<Command>,
    phase: Cell<Phase>,
    /// A reboot under a permit is under way.
    rebooting: Cell<bool>,
    /// What the detector last made of the node's own brick.
    judgement: RefCell<Judgement>,
    events: RefCell<EventLog>,
    /// By cause.
    restarts: RefCell<BTreeMap<String, u64>>,
    proposal: Cell<Option<ClusterId>>,
    brick_trouble: RefCell<Option<String>>,
    membership_trouble: RefCell<Option<String>>,
    progress: RefCell<Progress>,
    /// What is left to rebuild from, if an operator has said that it must do.
    survivors: RefCell<Option<Survivors>>,
    /// About how many keys the brick lacks the newest version of.
    behind: Cell<Option<u64>>,
}

impl State {
    /// Runs `duty` for as long as the node does.
    fn spawn(&self, duty: impl Future<Output = ()> + 'static) {
        actix_rt::spawn(self.stopped.clone().run_until_cancelled_owned(duty));
    }

    async fn settle_updates(&self, key: crate::protocol::Key) -> bool {
        matches!(self.calls.ask(|done| SettleUpdates { key, done }).await, Ok(Ok(())))
    }

    fn own_peer(&self) -> Option<Rc<Peer>> {
        self.dlib.peer(&self.plan.address)
    }

    fn others_suffice(&self) -> bool {
        self.dlib.can_spare(&self.plan.name)
    }

    fn beacon(&self) -> NodeBeacon {
        let trouble = self.brick_trouble.borrow().clone();
        NodeBeacon {
            name: self.plan.name.clone(),
            pid: std::process::id(),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            brick_port: self.plan.brick_port,
            peers: self.plan.peers.iter().take(MAX_PEERS_TOLD).cloned().collect(),
            beacon_period_ms: self.plan.beacon_period.as_millis() as u32,
            proposal: self.proposal.get(),
            restarts: self.restarts.borrow().values().sum(),
            restart_causes: self.restarts.borrow().clone(),
            traffic: Some(Traffic { background_repairs: self.repairs.get(), ..self.traffic.get() })
                .filter(|sum| *sum != Traffic::default()),
            http_port: self.plan.http_port,
            anomaly_threshold: self.plan.recovery.anomaly_threshold,
            quarantined: self.phase.get() == Phase::Quarantined,
            launched: self.plan.grower.is_some(),
            unusable: self.dlib.unusable_bricks(),
            zone: self.plan.zone.clone(),
            weight: self.plan.weight.unwrap_or(UNIT_WEIGHT),
            activity: self.progress.borrow().activity(),
            behind: self.behind.get(),
            anomaly_score: self.judgement.borrow().anomalies.len(),
            trouble: trouble.or_else(|| self.membership_trouble.borrow().clone()),
        }
    }
}

/// A running node. Dropping this kills it and its brick.
pub struct NodeHandle {
    state: Rc<State>,
    stopping: CancellationToken,
    supervisor: AbortOnDropHandle<()>,
    _serving: tokio_util::sync::DropGuard,
}

impl NodeHandle {
    /// Starts the brick, and serves the node's bridge behind `port`. Fails only if the brick cannot
    /// start for a reason that needs a person.
    pub async fn start(
        host: Host,
        plan: NodePlan,
        port: &Port,
        driver: Box<dyn BrickDriver>,
    ) -> Result<NodeHandle, StartError> {
        let driver: Rc<dyn BrickDriver> = driver.into();
        let cluster = ClusterCell::new(plan.cluster.map(Into::into).unwrap_or_default());
        let seeds = plan.peers.iter().chain([&plan.address]).cloned().collect();
        let settings =
            Settings { seeds, cluster: cluster.clone(), beacon_period: plan.beacon_period };
        let (stopping, stopped) = (CancellationToken::new(), CancellationToken::new());
        let (supervisor, commands) = mpsc::channel(MAX_COMMANDS);
        let actors = supervision::Supervisor::new(plan.beacon_period, stopped.clone());
        let dlib = BeaconActor::start(&actors, host, settings);
        let (calls, traffic) = Dlib::start(&actors, dlib.clone());
        let state = Rc::new(State {
            plan,
            stopped: stopped.clone(),
            supervisor,
            phase: Cell::new(Phase::Restarting),
            rebooting: Cell::new(false),
            judgement: RefCell::default(),
            events: RefCell::default(),
            dlib,
            calls,
            traffic,
            repairs: Cell::new(0),
            restarts: RefCell::default(),
            proposal: Cell::new(None),
            brick_trouble: RefCell::default(),
            membership_trouble: RefCell::default(),
            progress: RefCell::default(),
            survivors: RefCell::default(),
            behind: Cell::new(None),
        });
        Detector::new(state.clone()).start();
        let restarter = Restarter::new(state.clone()).start();
        let repartitioner = Repartitioner::new(state.clone()).start();
        state.spawn(bookkeeping::keep_books(state.clone()));
        state.spawn(repair::keep_up(state.clone()));
        state.spawn(repair::look_after_disk(state.clone()));
        let actor = Node { state: state.clone(), restarter, repartitioner, status_calls: 0 }
            .start()
            .recipient();
        port.open(Service { actor, cluster, stopped: stopped.clone() });
        let serving = stopped.drop_guard();
        let mut first = supervisor::start(driver.clone());
        match tokio::time::timeout(FIRST_START_TIMEOUT, &mut first).await {
            Ok(Err(error @ StartError::NeedsPerson(_))) => return Err(error),
            Ok(started) => first = Box::pin(std::future::ready(started)),
            Err(_) => drop(state.brick_trouble.replace(Some("it is slow to start".into()))),
        }
        let supervisor = Supervisor::new(state.clone(), driver, commands);
        Ok(NodeHandle {
            supervisor: AbortOnDropHandle::new(actix_rt::spawn(
                supervisor.run(first, stopping.clone()),
            )),

            _serving: serving,
            state,
            stopping,
        })
    }

    /// The node's own Dlib, which its gateway uses.
    pub fn dlib(&self) -> &ClusterView {
        &self.state.dlib
    }

    /// A client of that Dlib.
    pub fn client(&self) -> crate::Client {
        crate::Client::new(self.state.calls.clone(), None)
    }

    /// Waits until every key can be read and written through this node.
    pub async fn available(&self) {
        while !self.dlib().is_available() {
            tokio::time::sleep(READY_POLL).await;
        }
    }

    /// Kills the brick and waits until it is gone.
    pub async fn stop(self) {
        self.state.stopped.cancel();
        self.stopping.cancel();
        let _ = self.supervisor.await;
    }
}

/// Answers the node's bridge.
struct Node {
    state: Rc<State>,
    restarter: Addr<Restarter>,
    repartitioner: Addr<Repartitioner>,
    status_calls: usize,
}

impl Actor for Node {
    type Context = Context<Self>;
}

impl Handler<Requests> for Node {
    type Result = ();

    fn handle(&mut self, Requests { caller, frames }: Requests, ctx: &mut Context<Self>) {
        for frame in frames {
            let reply = match frame.body {
                Request::Ping => Reply::Done,
                Request::Beacon(_) => Reply::NodeBeacon(Box::new(self.state.beacon())),
                Request::Recovery(request) => {
                    self.restarter.do_send(Errand {
                        request: *request,
                        caller: caller.clone(),
                        id: frame.id,
                    });
                    continue;
                }
                Request::Reshape(request) => {
                    self.repartitioner.do_send(Errand {
                        request,
                        caller: caller.clone(),
                        id: frame.id,
                    });
                    continue;
                }
                Request::Status if self.status_calls < MAX_STATUS_CALLS => {
                    self.status_calls += 1;
                    let (dlib, caller) = (self.state.dlib.clone(), caller.clone());
                    let answer = async move {
                        dlib.refresh().await;
                        caller.reply(frame.id, Reply::Status(Box::new(dlib.status())));
                    };
                    ctx.spawn(answer.into_actor(self).map(|(), node, _| node.status_calls -= 1));
                    continue;
                }
                Request::Status => Reply::Status(Box::new(self.state.dlib.status())),
                _ => Reply::Refused(Refusal::Unsupported),
            };
            caller.reply(frame.id, reply);
        }
    }
}
