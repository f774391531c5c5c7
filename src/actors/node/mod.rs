//! A node: starts its actors under one supervisor, and routes requests from the bridge to them.
//!
//! It holds no data. It keeps its brick running and filled, and tells others where the bricks are.

mod admin;
mod plan;
mod router;
mod services;

use std::rc::Rc;
use std::time::Duration;

use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::admin::{Admin, Counters, NotReady};
pub use self::plan::NodePlan;
use self::router::{Actors, Router};
pub use self::services::Services;
use super::Host;
use super::beacon::{self, BeaconActor, ClusterView};
use super::detector::Detector;
use super::dlib::Dlib;
use super::events::EventLog;
pub use super::launcher::{BrickDriver, InProcess, RunningBrick, StartError};
use super::launcher::{Launcher, Shutdown};
use super::membership::Membership;
pub use super::orders::{HostDriver, ORDER_TIMEOUT};
use super::planner::Planner;
use super::repair::Repairer;
pub use super::repartitioner::Grower;
use super::repartitioner::Repartitioner;
use super::replica::OwnBrick;
use super::restart::{Brick, Restarter};
use super::steward::Steward;
use super::supervision::{Mailbox, Responder, Supervisor};
use crate::bridge::{ClusterCell, Port};
use crate::client::Client;

/// After this, the node serves from the other bricks while its own goes on starting.
const FIRST_START_TIMEOUT: Duration = Duration::from_secs(10);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);
const READY_POLL: Duration = Duration::from_millis(10);

/// A running node. Dropping this kills it and its brick.
pub struct NodeHandle {
    admin: Admin,
    dlib: Mailbox<Dlib>,
    launcher: Mailbox<Launcher>,
    _running: DropGuard,
}

impl NodeHandle {
    /// Starts the actors and the brick, and serves the node's bridge behind `port`. Fails only if
    /// the brick cannot start for a reason that needs a person.
    pub async fn start(
        host: Host,
        plan: NodePlan,
        port: &Port,
        driver: Box<dyn BrickDriver>,
    ) -> Result<NodeHandle, StartError> {
        let (plan, stopped) = (Rc::new(plan), CancellationToken::new());
        let (supervisor, _running) =
            (Supervisor::new(plan.beacon_period, stopped.clone()), stopped.drop_guard());
        let settings = beacon::Settings {
            seeds: plan.peers.iter().chain([&plan.address]).cloned().collect(),
            cluster: ClusterCell::new(plan.cluster.map(Into::into).unwrap_or_default()),
            beacon_period: plan.beacon_period,
            own: Some(plan.address.clone()),
        };
        let view = BeaconActor::start(&supervisor, host, settings);
        let own = OwnBrick {
            view: view.clone(),
            name: plan.name.clone(),
            address: plan.address.clone(),
            beacon_period: plan.beacon_period,
        };
        let (dlib, traffic) = Dlib::start(&supervisor, view.clone(), Some(plan.name.clone()));
        let events = EventLog::start(&supervisor, &plan.name, &view);
        let (name, log) = (plan.name.clone(), events.clone());
        supervisor.on_failure(move |actor, why| {
            log.record(&name, "actor", format!("its {actor} actor is restarted: {why}"))
        });

        let (first_start, started) = Responder::new();
        let (launcher, life) = Launcher::start(
            &supervisor,
            driver.into(),
            own.clone(),
            plan.recovery.clone(),
            events.clone(),
            first_start,
        );
        let brick = Brick { own: own.clone(), launcher: launcher.clone(), life: life.clone() };
        let restart = Restarter::start(
            &supervisor,
            brick,
            plan.recovery.clone(),
            events.clone(),
            plan.host_driver.clone(),
        );
        let (detector, judgement) = Detector::start(
            &supervisor,
            own.clone(),
            &plan.recovery,
            events.clone(),
            restart.postbox(),
        );
        let admission =
            Membership::start(&supervisor, own.clone(), plan.membership(), events.clone());
        let gauges =
            Planner::start(&supervisor, own.clone(), plan.planner(), events.clone(), dlib.clone());
        let (repartitioner, progress) = Repartitioner::start(
            &supervisor,
            own.clone(),
            plan.repair.clone(),
            events.clone(),
            gauges.clone(),
            plan.grower.clone(),
        );
        let backlog = Repairer::start(
            &supervisor,
            own.clone(),
            plan.repair.clone(),
            plan.background_puts,
            events.clone(),
            gauges.clone(),
            dlib.clone(),
        );

        let services = Services::start(&supervisor, &plan, &view);
        let interpreter = (plan.interpreter)(&plan.limits, &services.pubsub, view.host.has_threads);
        let (steward, ballot) = Steward::start(
            &supervisor,
            own.clone(),
            (plan.limits, interpreter),
            plan.background_puts,
            events.clone(),
            dlib.clone(),
        );
        let front = Default::default();
        let admin = Admin { plan, own, events, admission, supervisor, services, front };
        let actors = Actors {
            restart,
            detector,
            repartitioner,
            steward,
            ballot,
            traffic,
            life,
            judgement,
            progress,
            backlog,
            gauges,
        };
        Router::start(admin.clone(), actors, port.clone());
        match timeout(FIRST_START_TIMEOUT, started).await {
            Ok(Ok(Err(error @ StartError::NeedsPerson(_)))) => Err(error),
            _ => Ok(NodeHandle { admin, dlib, launcher, _running }),
        }
    }

    pub fn admin(&self) -> Admin {
        self.admin.clone()
    }

    /// The cluster as the node sees it.
    pub fn view(&self) -> &ClusterView {
        &self.admin.own.view
    }

    /// A client of the node's own Dlib, as its gateway has.
    pub fn client(&self) -> Client {
        Client::new(self.dlib.clone(), None)
    }

    /// Waits until every key can be read and written through this node.
    pub async fn available(&self) {
        while !self.view().is_available() {
            tokio::time::sleep(READY_POLL).await;
        }
    }

    /// Kills the brick and waits until it is gone.
    pub async fn stop(self) {
        let _ = timeout(SHUTDOWN_TIMEOUT, self.launcher.ask(Shutdown)).await;
    }
}
