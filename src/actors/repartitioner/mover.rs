//! Chooses the next seat or piece for the node's own brick, and takes it on.

use super::blocked::Blocked;
use super::handoff;
use super::messages::{Bookmark, SeatsDue};
use super::rebuild::Rebuild;
use super::tools::{Survivors, Tools};
use crate::actors::beacon::unfilled;
use crate::protocol::{Assignment, Holding};

/// Takes on the first that is not held up. An error is the first reason met.
pub async fn take_on(
    tools: &Tools,
    bookmark: Option<Bookmark>,
    survivors: Option<&Survivors>,
) -> Result<(), Blocked> {
    tools.own.save_ledger().await?;
    tools.own.peer()?.refresh().await;
    let ((own, beacon), ledger) = (tools.own.replica()?, tools.own.ledger()?);
    if beacon.cluster.map(|(_, digest)| digest) != tools.own.view.ledger_digest() {
        return Err(Blocked::LedgerBehind);
    }
    let rebuild = Rebuild { tools, me: beacon.brick, survivors };
    let ours = ledger.moves().filter(|&(.., successor)| successor == beacon.brick);
    let (lost, offered): (Vec<_>, Vec<_>) =
        ours.partition(|(_, seat, _)| ledger.is_lost(seat.brick));
    let unfilled = unfilled(&ledger, &beacon);
    let all = lost.iter().chain(&offered).map(|(holding, ..)| holding).chain(&unfilled);
    let share: f64 = all.map(|holding| holding.rgid.share()).sum();
    if share > 0.0 {
        tools.actor.tell(SeatsDue { share, rebuilding: !lost.is_empty() || !unfilled.is_empty() });
    }
    let mut trouble = None;
    let mut succeeded = |outcome: Result<(), Blocked>| {
        outcome.map_err(|why| trouble = trouble.take().or(Some(why))).is_ok()
    };
    // The sealed slot may turn out to be the brick's, which must never have two slots of one key.
    let may_hold_another = |holding: Holding| {
        let sealed = beacon.sealed.map(|sealed| sealed.assignment.holding);
        sealed.is_some_and(|other| other.rgid.overlaps(holding.rgid) && other.slot != holding.slot)
    };
    if let Some(sealed) = beacon.sealed {
        // Nothing can be copied until that copy is settled. If its giver is lost, only a claim does that.
        for (holding, seat, _) in lost {
            if !may_hold_another(holding) && succeeded(rebuild.claim(holding, seat).await) {
                return Ok(());
            }
        }
        return handoff::settle(tools, &own, sealed).await;
    } else if beacon.full {
        return Err(Blocked::DiskFull);
    }
    for (holding, seat) in unfilled.into_iter().flat_map(|holding| ledger.seats(holding)) {
        if succeeded(rebuild.fill(Assignment { holding, term: seat.term }, bookmark).await) {
            own.peer.refresh().await;
            return Ok(());
        }
    }
    for (holding, seat, _) in lost {
        if succeeded(rebuild.copy_ahead(holding, seat, bookmark).await)
            && succeeded(rebuild.claim(holding, seat).await)
        {
            return Ok(());
        }
    }
    for (holding, seat, _) in offered {
        if succeeded(handoff::take_piece(tools, holding, seat).await) {
            return Ok(());
        }
    }
    trouble.map_or(Ok(()), Err)
}
