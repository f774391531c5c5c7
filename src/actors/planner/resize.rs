//! Taking the [steps](crate::protocol::copies) toward the number of copies that an operator wants.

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

/// Whether the node of `brick` tells, in `field`, of the ledger that the view has.
fn tells_of_ledger(
    view: &ClusterView,
    brick: BrickId,
    field: fn(&NodeBeacon) -> Option<u64>,
) -> bool {
    let node = view.peer_of(brick).and_then(|peer| peer.node());
    node.is_some_and(|seen| field(&seen.beacon) == view.ledger_digest())
}

/// Settles the last step, once the holder of every seat has caught up.
pub fn settle(view: &ClusterView, ledger: &Ledger) -> Option<Plan> {
    let mut seats = ledger.groups().iter().flat_map(|group| &group.seats);
    let is_due = !ledger.is_settled()
        && (seats.all(|seat| tells_of_ledger(view, seat.brick, |node| node.caught_up_by))
            || Bug::StepWithoutCatchUp.is_planted());
    is_due.then(|| {
        let mut ledger = ledger.clone();
        ledger.copies.settled = ledger.copies.steps;
        let why = format!("replicas is {}, and every copy is complete", ledger.quorum.replicas());
        Plan { ledger, brick: "*".into(), kind: "replicas", why }
    })
}

/// The count of copies to go to next, if the cluster is ready for that.
pub fn next_step(view: &ClusterView, ledger: &Ledger) -> Option<u8> {
    let (now, wanted) = (ledger.quorum.replicas(), ledger.wanted_replicas()?);
    let is_calm = ledger.is_settled()
        && ledger.moves().next().is_none()
        && ledger.orphans().next().is_none()
        && view.is_healthy();
    if !is_calm {
        return None;
    } else if wanted < now {
        return Some(now as u8 - 1);
    }
    // Calls may have to wait for the new slot, so its takers must have nothing to delete first.
    let is_ready = |brick| {
        view.answers(brick)
            && (ledger.is_newcomer(brick) || tells_of_ledger(view, brick, |node| node.swept_by))
    };
    let has_takers =
        || planned(view, ledger, now as u8 + 1).is_some_and(|next| next.orphans().next().is_none());
    (ledger.active().all(is_ready) && has_takers()).then_some(now as u8 + 1)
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
    let (view, digest) = (&own.view, own.view.ledger_digest());
    let ledger = view.ledger().filter(|ledger| next_step(view, ledger) == Some(proposed))?;
    let replicas = decide(&dlib, ledger.copies.steps + 1, proposed).await?;
    let next = planned(view, &ledger, replicas).filter(|_| view.ledger_digest() == digest)?;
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
    let update =
        |responder| Update { key, function, call: Call { deadline, turn: Turn::Own, responder } };
    let (decided, replicas) = *dlib.ask(update).await.ok()?.ok()?.downcast::<(u16, u8)>().ok()?;
    (decided == number).then_some(replicas)
}
