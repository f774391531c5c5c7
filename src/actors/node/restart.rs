//! The restart actor: weighs reports of silent bricks, and passes orders to a brick's own node.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use futures_util::future::join_all;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::State;
use super::errand::Errand;
use crate::actors::beacon::Peer;
use crate::protocol::recovery::{Order, ProbeResult, Recovery};
use crate::protocol::{Refusal, Reply, Request};

const MAX_CALLS: usize = 256;
/// Longer than any order takes its brick's node.
pub const ORDER_TIMEOUT: Duration = Duration::from_secs(40);

pub struct Restarter {
    desk: Rc<Desk>,
    places: Arc<Semaphore>,
}

/// When a report came, and what became of it.
type Case = (Instant, Result<(), Refusal>);

struct Desk {
    state: Rc<State>,
    /// The bricks whose case is being weighed just now, or has been lately.
    cases: RefCell<BTreeMap<String, Case>>,
    /// When the operator's command was last run for each.
    commanded: RefCell<BTreeMap<String, Instant>>,
}

impl Restarter {
    pub fn new(state: Rc<State>) -> Restarter {
        Restarter {
            desk: Rc::new(Desk { state, cases: RefCell::default(), commanded: RefCell::default() }),
            places: Arc::new(Semaphore::new(MAX_CALLS)),
        }
    }
}

impl Actor for Restarter {
    type Context = Context<Self>;
}

impl Handler<Errand<Recovery>> for Restarter {
    type Result = ();

    fn handle(&mut self, errand: Errand<Recovery>, _: &mut Context<Self>) {
        let desk = self.desk.clone();
        errand.run(&self.desk.state, &self.places, async move |request| desk.answer(request).await);
    }
}

impl Desk {
    async fn answer(&self, request: Recovery) -> Result<Reply, Refusal> {
        let state = &self.state;
        match request {
            Recovery::Suspect { brick } => self.hear_report(brick).await.map(|()| Reply::Done),
            Recovery::Probe { brick } => {
                let peer = state.peer_named(&brick).ok();
                Ok(Reply::ProbeResult(ProbeResult {
                    hears_brick: peer.as_ref().is_some_and(|peer| !peer.is_suspect()),
                    hears_node: peer.is_some_and(|peer| peer.node_health().is_ok()),
                }))
            }
            Recovery::Order { brick, order, .. } if brick == state.plan.name => {
                state.obey(order).await.map(|()| Reply::Done)
            }
            Recovery::Order { brick, order, relayed: false } => {
                state.send_order(&brick, order, ORDER_TIMEOUT).await
            }
            Recovery::Order { .. } => Err(Refusal::NotNow("another node is at its address".into())),
            Recovery::Events { all: false } => Ok(Reply::Events(state.own_events())),
            Recovery::Events { all: true } => Ok(Reply::Events(state.all_events().await)),
        }
    }

    /// `Ok` means that no other node need be asked. Reports that come together are weighed once.
    async fn hear_report(&self, brick: String) -> Result<(), Refusal> {
        let peer = self.state.peer_named(&brick)?;
        self.cases
            .borrow_mut()
            .retain(|_, (since, _)| since.elapsed() < self.state.plan.beacon_period / 2);
        if let Some((_, outcome)) = self.cases.borrow().get(&brick) {
            return outcome.clone();
        }
        self.cases.borrow_mut().insert(brick.clone(), (Instant::now(), Ok(())));
        let outcome = self.weigh(&brick, &peer).await;
        self.cases.borrow_mut().entry(brick).and_modify(|case| case.1 = outcome.clone());
        outcome
    }

    /// A brick that any node hears is healthy, whoever cannot reach it.
    async fn weigh(&self, brick: &str, peer: &Peer) -> Result<(), Refusal> {
        let (state, not_now) = (&self.state, |why: &str| Err(Refusal::NotNow(why.into())));
        if !peer.is_suspect() && !peer.is_node_suspect() {
            return Ok(());
        }
        let time_limit = state.plan.beacon_period;
        let ask = async |(name, prober): (String, Rc<Peer>)| match prober
            .ask_node(
                Request::Recovery(Box::new(Recovery::Probe { brick: brick.into() })),
                time_limit,
            )
            .await
        {
            Ok(Reply::ProbeResult(result)) => Some((name, result)),
            _ => None,
        };
        let probes: Vec<_> = join_all(state.dlib.ring_after(brick).into_iter().map(ask))
            .await
            .into_iter()
            .flatten()
            .collect();
        let brick_is_heard = probes.iter().any(|(_, result)| result.hears_brick);
        let node_is_heard = probes.iter().any(|(_, result)| result.hears_node);
        // A silent node is restarted with its brick, unless that still serves and is needed.
        if brick_is_heard && (node_is_heard || !state.dlib.can_spare(brick)) {
            return Ok(());
        } else if peer.node_health().is_ok() {
            return state
                .send_order(brick, Order::RestartSilent { by: state.plan.name.clone() }, time_limit)
                .await
                .map(drop);
        } else if node_is_heard {
            return not_now("another node can reach its node");
        } else if probes.first().is_none_or(|(name, _)| *name != state.plan.name) {
            return not_now("it is another node's turn");
        }
        self.restart_host(brick, peer, probes.len());
        Ok(())
    }

    /// Runs the operator's command. A minority may be the ones who are cut off, so it never does.
    fn restart_host(&self, brick: &str, peer: &Peer, probes: usize) {
        let state = self.state.clone();
        let nodes = state.dlib.named_peers().len();
        let silence = format!("{probes} of {nodes} nodes do not hear its node");
        let Some(driver) = state.plan.host_driver.clone() else {
            return state.record_once(
                brick,
                "unreachable",
                format!("{silence}, and no recovery.restart_command is set"),
            );
        };
        if 2 * probes <= nodes {
            return state.record_once(
                brick,
                "unreachable",
                format!("{silence}, too few to run recovery.restart_command"),
            );
        }
        let mut commanded = self.commanded.borrow_mut();
        commanded.retain(|_, at| {
            at.elapsed() < state.plan.recovery.command_interval.max(2 * state.plan.beacon_period)
        });
        if commanded.contains_key(brick) {
            return;
        }
        commanded.insert(brick.into(), Instant::now());
        state.record(brick, "command", format!("{silence}; running recovery.restart_command"));
        let (brick, running) = (brick.to_owned(), driver(brick, &peer.address));
        actix_rt::spawn(async move {
            if let Some(Err(why)) = state.stopped.run_until_cancelled(running).await {
                state.record(&brick, "failed", format!("recovery.restart_command: {why}"));
            }
        });
    }
}

impl State {
    fn peer_named(&self, brick: &str) -> Result<Rc<Peer>, Refusal> {
        let mut peers = self.dlib.named_peers();
        peers.remove(brick).ok_or_else(|| {
            let names: Vec<_> = peers.into_keys().take(10).collect();
            Refusal::Invalid(format!(
                "there is no such brick; the names include {}",
                names.join(", ")
            ))
        })
    }

    /// Sends an order to the brick's own node.
    pub async fn send_order(
        &self,
        brick: &str,
        order: Order,
        time_limit: Duration,
    ) -> Result<Reply, Refusal> {
        let request = Request::Recovery(Box::new(Recovery::Order {
            brick: brick.into(),
            order,
            relayed: true,
        }));
        match self.peer_named(brick)?.ask_node(request, time_limit).await {
            Ok(Reply::Refused(refusal)) => Err(refusal),
            Ok(reply) => Ok(reply),
            Err(why) => Err(Refusal::NotNow(format!("its node cannot be reached: {why}"))),
        }
    }
}
