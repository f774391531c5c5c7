//! Taking the [steps](crate::protocol::copies) toward the number of copies that an operator wants.

use std::rc::Rc;

use bytes::{Buf, Bytes};

use super::Plan;
use crate::actors::beacon::ClusterView;
use crate::actors::dlib::{Call, Deadline, Dlib, Function, Turn, Update};
use crate::actors::events::Events;
use crate::actors::replica::OwnBrick;
use crate::actors::supervision::Mailbox;
use crate::protocol::call::DEFAULT_TIMEOUT;
use crate::protocol::planted::Bug;
use crate::protocol::{BrickId, Draft, Key, Kind, Ledger, NodeBeacon};

/// The cluster's own key that holds the number of the last step, and its count of copies.
const LAST_STEP: &str = "step";

fn node_of(view: &ClusterView, brick: BrickId) -> Option<Rc<NodeBeacon>> {
    Some(view.peer_of(brick)?.node()?.beacon)
}

/// Settles the last step, once the holder of every seat has caught up.
pub fn settle(view: &ClusterView, ledger: &Ledger) -> Option<Plan> {
    let seating = Some((!ledger.is_settled()).then(|| ledger.seating_digest())?);
    let has_caught_up =
        |brick| node_of(view, brick).is_some_and(|node| node.caught_up_by == seating);
    let mut seats = ledger.groups().iter().flat_map(|group| &group.seats);
    (seats.all(|seat| has_caught_up(seat.brick)) || Bug::StepWithoutCatchUp.is_planted()).then(
        || {
            let mut ledger = ledger.clone();
            ledger.copies.settled = ledger.copies.steps;
            let why =
                format!("replicas is {}, and every copy is complete", ledger.quorum.replicas());
            Plan { ledger, brick: "*".into(), kind: "replicas", why }
        },
    )
}

/// The count of copies to go to next, if the cluster is ready for that.
pub fn next_step(view: &ClusterView, ledger: &Ledger) -> Option<u8> {
    let (now, wanted) = (ledger.quorum.replicas(), ledger.wanted_replicas()?);
    let next = if wanted < now { now - 1 } else { now + 1 } as u8;
    Some(next).filter(|&next| is_ready_for(view, ledger, next))
}

fn is_ready_for(view: &ClusterView, ledger: &Ledger, replicas: u8) -> bool {
    // Calls may have to wait for a new slot, so its takers must have nothing to delete first.
    let is_ready = |brick| {
        let is_swept =
            node_of(view, brick).is_some_and(|node| node.swept_by == view.ledger_digest());
        view.answers(brick) && (is_swept || ledger.is_newcomer(brick))
    };
    ledger.is_settled()
        && ledger.moves().next().is_none()
        && view.is_healthy()
        // A full brick could not catch up.
        && !ledger.active().filter_map(|brick| view.peer_of(brick)).any(|peer| peer.is_full())
        && (usize::from(replicas) < ledger.quorum.replicas() || ledger.active().all(is_ready))
        && ledger.orphans().next().is_none()
        && planned(view, ledger, replicas).is_some_and(|next| next.orphans().next().is_none())
}

fn planned(view: &ClusterView, ledger: &Ledger, replicas: u8) -> Option<Ledger> {
    Some(ledger.stepped_to(replicas)?.with_orphans_adopted_within(&view.capacities()))
}

/// Takes the next step: to `proposed`, unless another node has decided that step already.
pub async fn take_step(
    own: OwnBrick,
    dlib: Mailbox<Dlib>,
    events: Events,
    proposed: u8,
) -> Option<()> {
    let view = &own.view;
    let steps =
        view.ledger().filter(|ledger| next_step(view, ledger) == Some(proposed))?.copies.steps;
    let replicas = decide(&dlib, steps + 1, proposed).await?;
    let ledger = view.ledger().filter(|ledger| ledger.copies.steps == steps)?;
    if !is_ready_for(view, &ledger, replicas) {
        let why = format!(
            "a step to {replicas} is decided, and waits for {replicas} sound bricks with room"
        );
        events.record_once("*", "replicas", why);
        return None;
    }
    let next = planned(view, &ledger, replicas)?;
    events.record(
        "*",
        "replicas",
        format!("replicas goes from {} to {replicas}", ledger.quorum.replicas()),
    );
    view.learn(&next).await.ok()?;
    // All at once, since a call needs a quorum of bricks that are at its own step.
    view.spread_ledger(&view.bricks_with_another_ledger()).await;
    Some(())
}

/// The count of the step `number`. Ledgers that went up and down from one step could not be merged,
/// so an atomic update decides.
async fn decide(dlib: &Mailbox<Dlib>, number: u16, proposed: u8) -> Option<u8> {
    let function: Function = Box::new(move |mut draft: Draft| {
        let parse = |mut value: Bytes| Some((value.try_get_u16().ok()?, value.try_get_u8().ok()?));
        let last = draft.entry().and_then(|entry| parse(entry.value.clone()));
        let decided = last.filter(|&(last, _)| last >= number).unwrap_or_else(|| {
            draft.set_value(Kind::String, [&number.to_be_bytes()[..], &[proposed]].concat().into());
            (number, proposed)
        });
        Box::pin(async move { Ok((draft, Box::new(decided) as _)) })
    });
    let (key, deadline) = (Key::internal(LAST_STEP), Deadline::after(DEFAULT_TIMEOUT));
    let update = |responder| Update {
        key,
        function,
        yields: false,
        call: Call { deadline, turn: Turn::Own, responder },
    };
    let (decided, replicas) = *dlib.ask(update).await.ok()?.ok()?.downcast::<(u16, u8)>().ok()?;
    (decided == number).then_some(replicas)
}
