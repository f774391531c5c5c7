//! The node actor: answers the node's bridge. It makes the node's beacon from what the other actors
//! publish, and turns every other request into a message to the actor that it is for.

use std::sync::Arc;

use actix::{AsyncContext, Context, Handler};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::admin::{Admin, Front};
use super::services::Services;
use crate::actors::detector::{ConfirmSlow, Detector};
use crate::actors::launcher::{BrickLife, Phase};
use crate::actors::pubsub::{FetchMessages, Invitation};
use crate::actors::repair::Backlog;
use crate::actors::repartitioner::{AcceptDataLoss, Progress, Repartitioner, Wish};
use crate::actors::replica::Gauges;
use crate::actors::restart::{
    EndQuarantine, InjectFault, Probe, RelayOrder, RestartNow, RestartSilent, Restarter, Suspect,
};
use crate::actors::roster::Called;
use crate::actors::scripts::{FetchScripts, ScriptsChanged};
use crate::actors::steward::{Asked, Steward};
use crate::actors::supervision::{Mailbox, Published, Scope, Tick, supervised};
use crate::bridge::{Port, ReplyTo, Requests, Service};
use crate::detect::Judgement;
use crate::protocol::actors::ActorFault;
use crate::protocol::format::Feature;
use crate::protocol::gateway::GatewayRequest;
use crate::protocol::member::UNIT_WEIGHT;
use crate::protocol::recovery::{Order, Recovery};
use crate::protocol::{NodeBeacon, Refusal, Reply, Request, Traffic, Version};

/// Further requests for the status get it from the last beacons, without a refresh.
const MAX_STATUS_CALLS: usize = 64;
/// Enough to find a ledger, which has the rest.
const MAX_PEERS_TOLD: usize = 8;

/// The other actors: the mailboxes of those that take requests, and what each publishes.
#[derive(Clone)]
pub struct Actors {
    pub restart: Mailbox<Restarter>,
    pub detector: Mailbox<Detector>,
    pub repartitioner: Mailbox<Repartitioner>,
    pub steward: Mailbox<Steward>,
    pub ballot: Published<Option<Version>>,
    pub traffic: Published<Traffic>,
    pub life: Published<BrickLife>,
    pub judgement: Published<Judgement>,
    pub progress: Published<Progress>,
    pub backlog: Published<Backlog>,
    pub gauges: Published<Gauges>,
}

pub struct Router {
    scope: Scope<Router>,
    node: Admin,
    actors: Actors,
    instance: u64,
    started: Instant,
    /// Until it has been opened.
    port: Option<Port>,
    status_calls: Arc<Semaphore>,
}

supervised!(Router, "node", []);

impl Router {
    pub fn start(node: Admin, actors: Actors, port: Port) {
        let instance = node.own.view.host.random(1..);
        node.supervisor.clone().start(move |scope| Router {
            scope,
            node: node.clone(),
            actors: actors.clone(),
            instance,
            started: Instant::now(),
            port: Some(port.clone()),
            status_calls: Arc::new(Semaphore::new(MAX_STATUS_CALLS)),
        });
    }

    fn route(&self, request: Request, reply: ReplyTo) {
        match request {
            Request::Ping => reply.send(Reply::Done),
            Request::Beacon(_) => reply.send(Reply::NodeBeacon(Box::new(self.beacon()))),
            Request::Status => self.tell_status(reply),
            Request::Reshape(wish) => self.actors.repartitioner.tell(Wish(wish, reply)),
            Request::Recovery(request) => self.route_recovery(*request, reply),
            Request::Gateway(request) => self.route_gateway(*request, reply),
            Request::Steward(request) => self.actors.steward.tell(Asked(*request, reply)),
            _ => reply.refuse(Refusal::Unsupported),
        }
    }

    fn route_gateway(&self, request: GatewayRequest, reply: ReplyTo) {
        let Services { roster, pubsub, scripts, .. } = &self.node.services;
        match request {
            GatewayRequest::Roll(call) => roster.tell(Called(call, reply)),
            GatewayRequest::Fetch(fetch) => pubsub.tell(FetchMessages(fetch, reply)),
            GatewayRequest::ScriptsChanged(node) => scripts.tell(ScriptsChanged(node, reply)),
            GatewayRequest::Scripts { after, wants_all } => {
                scripts.tell(FetchScripts { after, wants_all, reply })
            }
            GatewayRequest::Invite { node, publishing } => {
                pubsub.tell(Invitation { node, publishing, reply })
            }
        }
    }

    fn route_recovery(&self, request: Recovery, reply: ReplyTo) {
        let restart = &self.actors.restart;
        match request {
            Recovery::Suspect { brick } => restart.tell(Suspect { brick, reply }),
            Recovery::Probe { brick } => restart.tell(Probe { brick, reply }),
            Recovery::Order { order: Order::InjectIntoActor { .. }, .. }
                if let Err(why) = self.node.own.view.check_enabled(Feature::ActorFaults) =>
            {
                reply.refuse(why.into())
            }
            Recovery::Order { brick, order, .. } if brick == self.node.name() => {
                self.route_order(order, reply)
            }
            Recovery::Order { brick, order, relayed: false } => {
                restart.tell(RelayOrder { brick, order, reply })
            }
            Recovery::Order { .. } => {
                reply.refuse(Refusal::NotNow("another node is at its address".into()))
            }
            Recovery::Events { all } => {
                let node = self.node.clone();
                self.scope.reply_with(reply, async move {
                    Ok(Reply::Events(if all {
                        node.events().await
                    } else {
                        node.events.own().await
                    }))
                });
            }
        }
    }

    /// An order about the node's own brick.
    fn route_order(&self, order: Order, reply: ReplyTo) {
        let Actors { restart, detector, repartitioner, .. } = &self.actors;
        match order {
            Order::RestartSilent { by } => restart.tell(RestartSilent { by, reply }),
            Order::RestartSlow { by } => detector.tell(ConfirmSlow { by, reply }),
            Order::Restart { force } => restart.tell(RestartNow { force, reply }),
            Order::Resume => restart.tell(EndQuarantine(reply)),
            Order::Inject(fault) => restart.tell(InjectFault(fault, reply)),
            Order::InjectIntoActor { actor, fault } => reply.done(self.inject(&actor, &fault)),
            Order::AcceptDataLoss => repartitioner.tell(AcceptDataLoss(reply)),
        }
    }

    fn inject(&self, actor: &str, fault: &ActorFault) -> Result<(), Refusal> {
        if !self.node.allows_faults() {
            return Err(Refusal::faults_disabled());
        }
        self.node
            .supervisor
            .inject(actor, fault)
            .map_err(|why| Refusal::Invalid(why.to_string()))?;
        self.node.events.record(self.node.name(), "fault", format!("its {actor} actor: {fault}"));
        Ok(())
    }

    fn tell_status(&self, reply: ReplyTo) {
        let node = self.node.clone();
        let Ok(place) = self.status_calls.clone().try_acquire_owned() else {
            return reply.send(Reply::Status(Box::new(node.status())));
        };
        self.scope.spawn(async move {
            reply.send(Reply::Status(Box::new(node.fresh_status().await)));
            drop(place);
        });
    }

    fn beacon(&self) -> NodeBeacon {
        let (plan, actors) = (&self.node.plan, &self.actors);
        let (life, admission, backlog) =
            (actors.life.get(), self.node.admission.get(), actors.backlog.get());
        let traffic = Traffic { background_repairs: backlog.fetched, ..actors.traffic.get() };
        let (anomaly_score, threshold) =
            actors.judgement.read(|found| (found.score, found.threshold));
        let mut states = self.node.supervisor.actors();
        let names = states.iter().map(|actor| actor.name.clone()).collect();
        states.retain(|actor| !actor.is_untroubled());
        let Front { clients, backups } = self.node.front.reader().get();
        NodeBeacon {
            steward: actors.ballot.get(),
            clients,
            backups,
            name: plan.name.clone(),
            instance: self.instance,
            uptime_ms: self.started.elapsed().as_millis() as u64,
            pid: std::process::id(),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            brick_port: plan.brick_port,
            peers: plan.peers.iter().take(MAX_PEERS_TOLD).cloned().collect(),
            beacon_period_ms: plan.beacon_period.as_millis() as u32,
            proposal: admission.proposal,
            restarts: life.restarts.values().sum(),
            restart_causes: life.restarts,
            traffic: Some(traffic).filter(|sum| *sum != Traffic::default()),
            http_port: plan.http_port,
            anomaly_threshold: threshold.unwrap_or(plan.recovery.anomaly_threshold),
            quarantined: life.phase == Phase::Quarantined,
            launched: plan.grower.is_some(),
            unusable: self.node.own.view.unusable_bricks(),
            zone: plan.zone.clone(),
            weight: plan.weight.unwrap_or(UNIT_WEIGHT),
            activity: actors.progress.read(Progress::activity),
            behind: backlog.behind,
            caught_up_by: backlog.caught_up_by,
            swept_by: actors.progress.read(|progress| progress.swept_by),
            marks: self.node.own.view.marks(),
            overload: actors.gauges.get().overload,
            anomaly_score,
            trouble: life.trouble.or(admission.trouble),
            actors: names,
            troubled_actors: states,
            scripts: Some(self.node.services.shelf.mark()).filter(|mark| mark.serial > 0),
            gateway: self.node.services.list.read(|list| Some(list.own.as_ref()?.card.clone())),
        }
    }
}

/// The first tick opens the port. Its connections close when this start of the actor ends.
impl Handler<Tick> for Router {
    type Result = ();

    fn handle(&mut self, _: Tick, ctx: &mut Context<Self>) {
        if let Some(port) = self.port.take() {
            let (cluster, stopped) =
                (self.node.own.view.cluster.clone(), self.scope.ended().child_token());
            port.open(Service { actor: ctx.address().recipient(), cluster, stopped });
        }
    }
}

impl Handler<Requests> for Router {
    type Result = ();

    fn handle(&mut self, Requests { caller, frames }: Requests, _: &mut Context<Self>) {
        for frame in frames {
            self.route(frame.body, ReplyTo { caller: caller.clone(), id: frame.id });
        }
    }
}
