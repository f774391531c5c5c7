//! The repartitioner actor: writes an operator's wishes into the ledger, and has the node's own
//! brick take on the seats that the ledger gives it.
//!
//! Every move is driven by its taker's node, so none needs a leader or outlives its two ends.

mod copy;
mod handoff;
mod mover;
mod newcomer;
mod progress;
mod rebuild;

use std::rc::Rc;
use std::sync::Arc;

use actix::prelude::*;
use futures_util::future::LocalBoxFuture;
use tokio::sync::Semaphore;

use self::mover::Mover;
pub use self::progress::Progress;
pub use self::rebuild::Survivors;
use super::State;
use super::errand::Errand;
use crate::protocol::founding::name_order;
use crate::protocol::member::Standing;
use crate::protocol::upkeep::{NewNode, Reshape};
use crate::protocol::{BrickId, Holding, Ledger, Refusal, Reply};

const MAX_CALLS: usize = 16;

/// Starts one more node of `up` or `launch`, and returns its name.
pub type Grower =
    Rc<dyn Fn(NewNode) -> LocalBoxFuture<'static, Result<String, Box<dyn std::error::Error>>>>;

/// Who takes the permits for a brick's moves. Under its own id, they would replace those of its reboots.
fn mover_id(brick: BrickId) -> BrickId {
    BrickId(!brick.0)
}

pub struct Repartitioner {
    state: Rc<State>,
    places: Arc<Semaphore>,
}

impl Repartitioner {
    pub fn new(state: Rc<State>) -> Repartitioner {
        Repartitioner { state, places: Arc::new(Semaphore::new(MAX_CALLS)) }
    }
}

impl Actor for Repartitioner {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        self.state.spawn(Mover::run(self.state.clone()));
    }
}

impl Handler<Errand<Reshape>> for Repartitioner {
    type Result = ();

    fn handle(&mut self, errand: Errand<Reshape>, _: &mut Context<Self>) {
        let state = self.state.clone();
        errand.run(&self.state, &self.places, async move |request| reshape(&state, request).await);
    }
}

async fn reshape(state: &State, request: Reshape) -> Result<Reply, Refusal> {
    state.dlib.refresh().await;
    let mut ledger = state
        .dlib
        .ledger()
        .ok_or_else(|| Refusal::NotNow(state.dlib.why_no_cluster()))?
        .as_ref()
        .clone();
    let (brick, wish) = match request {
        Reshape::Add(node) => {
            let grower = state.plan.grower.as_ref().ok_or_else(|| {
                Refusal::Invalid(
                    "this cluster was not started by `dstore up` or `dstore launch`; \
                     to add a brick, run `dstore node --peers ...` on an empty directory"
                        .into(),
                )
            })?;
            return grower(node)
                .await
                .map(Reply::Name)
                .map_err(|why| Refusal::Invalid(why.to_string()));
        }
        Reshape::Remove { brick, gone } => {
            remove(state, &mut ledger, &brick, gone).map_err(Refusal::Invalid)?;
            (brick, "an operator removes it".to_owned())
        }
        Reshape::Replace { old, new } => {
            replace(state, &mut ledger, &old, &new).map_err(Refusal::Invalid)?;
            (old, format!("an operator replaces it with {new}"))
        }
        Reshape::Rebalance => {
            ledger = ledger.rebalanced();
            ("*".into(), "an operator asked for a rebalance".to_owned())
        }
    };
    let ledger = ledger.with_orphans_adopted();
    if state.dlib.ledger().as_deref() != Some(&ledger) {
        state.record(&brick, "planned", wish);
        state.dlib.learn(&ledger).await.map_err(|why| Refusal::NotNow(why.to_string()))?;
    }
    let others = state.bricks_with_another_ledger();
    match state.spread(&others).await {
        0 if !others.is_empty() => Ok(Reply::Failed("no brick has stored the plan yet".into())),
        _ => Ok(Reply::Done),
    }
}

fn find(ledger: &Ledger, name: &str) -> Result<BrickId, String> {
    ledger.named(name).ok_or_else(|| {
        let current = ledger.members.iter().filter(|(id, _)| !ledger.is_retired(**id));
        let mut names: Vec<_> = current.map(|(_, member)| member.name.as_str()).collect();
        names.sort_by_key(|name| name_order(name));
        names.truncate(10);
        format!("there is no brick named {name:?}; the names include {}", names.join(", "))
    })
}

fn answers(state: &State, brick: BrickId) -> bool {
    state.dlib.peer_of(brick).is_some_and(|peer| peer.brick_health().is_ok())
}

fn remove(state: &State, ledger: &mut Ledger, name: &str, gone: bool) -> Result<(), String> {
    let brick = find(ledger, name)?;
    let (replicas, has_seats) =
        (ledger.quorum.replicas(), ledger.holdings_of(brick).next().is_some());
    let remaining =
        ledger.members.iter().filter(|(id, member)| **id != brick && member.is_active()).count();
    if remaining < replicas {
        return Err(format!(
            "{remaining} bricks would remain, and {replicas} replicas need {replicas}; add a brick first"
        ));
    } else if answers(state, brick) || !has_seats {
        ledger.set_standing(brick, Standing::Leaving);
    } else if gone {
        ledger.lose(brick, None);
    } else {
        return Err("it does not answer, so it cannot hand its keys over; start it, \
                    or if it is gone for good, add --gone or use `dstore replace`"
            .into());
    }
    Ok(())
}

fn replace(state: &State, ledger: &mut Ledger, old: &str, new: &str) -> Result<(), String> {
    let lost = find(ledger, old)?;
    let replacement = find(ledger, new).map_err(|why| {
        format!("{why}; start {new} first, with `dstore node --peers ...` on an empty directory or with `dstore add`")
    })?;
    if answers(state, lost) {
        return Err(format!(
            "{old} still answers; `dstore remove {old}` moves its keys without risk"
        ));
    } else if !answers(state, replacement) || !ledger.is_active(replacement) {
        return Err(format!("{new} does not answer, or is being removed; choose a running brick"));
    }
    let can_take =
        |holding: Holding| ledger.group_at(holding.rgid.first()).slot_of(replacement).is_none();
    if ledger.holdings_of(lost).next().is_some() && !ledger.holdings_of(lost).any(can_take) {
        return Err(format!(
            "{new} already has copies of the same keys; replace {old} with a new brick"
        ));
    }
    // What it had planned as a newcomer would keep it from these seats.
    let planned = ledger
        .moves()
        .filter(|&(_, seat, successor)| successor == replacement && ledger.is_active(seat.brick));
    for holding in planned.map(|(holding, ..)| holding).collect::<Vec<_>>() {
        ledger.edit(holding, |seat| seat.successor.set(None));
    }
    ledger.lose(lost, Some(replacement));
    match ledger.with_orphans_adopted().orphans().any(|(_, seat)| seat.brick == lost) {
        true => Err(format!(
            "too few bricks would remain for some of the keys; replace {old} with a new brick"
        )),
        false => Ok(()),
    }
}
