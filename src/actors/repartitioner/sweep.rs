//! Deletes what the brick has given away, in groups that have all their copies elsewhere.

use std::time::Duration;

use tokio::time::Instant;

use super::blocked::Blocked;
use super::messages::Swept;
use super::tools::Tools;
use crate::actors::replica::{BrickError, Pace, RECORD_BYTES, Replica};
use crate::protocol::upkeep::{Outcome, Upkeep};
use crate::protocol::{Ledger, Position, Reply};

/// About the records that one request removes.
const SWEEP_RECORDS: u64 = 8192;

/// Says whether it broke off because the brick has been given a seat, which comes first.
pub async fn sweep(tools: &Tools, ledger: &Ledger) -> Result<bool, Blocked> {
    let (view, (own, beacon)) = (&tools.own.view, tools.own.replica()?);
    let (mut next, mut all_gone, mut searched) = (Some(0), true, Duration::ZERO);
    let mut pace = Pace::new();
    while let Some(from) = next {
        let (began, found) = (Instant::now(), find_leftover(&own, from).await?);
        searched += began.elapsed();
        let Some(found) = found else { break };
        let rgid = ledger.group_at(found).rgid;
        // Until its step is settled, a slot that was dropped may have the second copy of a write.
        let is_settled = view.ledger().is_some_and(|now| now.is_settled());
        let through = if view.is_whole(rgid) && (is_settled || beacon.full) {
            let through = own.number(Upkeep::Sweep { from: found, through: rgid.last() }).await?;
            pace.spend(SWEEP_RECORDS * RECORD_BYTES, tools.gentle_rate()).await;
            through.max(found)
        } else {
            all_gone = false;
            rgid.last()
        };
        let has_seat_due = |now: &Ledger| now.moves().any(|(.., successor)| successor == own.brick);
        if !beacon.full && view.ledger().is_some_and(|now| has_seat_due(&now)) {
            return Ok(true);
        }
        next = through.checked_add(1);
    }
    let clean_by = beacon.cluster.map(|(_, digest)| digest).filter(|_| all_gone);
    tools.actor.tell(Swept { clean_by, searched });
    Ok(false)
}

async fn find_leftover(own: &Replica, from: Position) -> Result<Option<Position>, BrickError> {
    match own.ask(Upkeep::FindLeftover(from)).await? {
        Reply::Upkeep(outcome) => match *outcome {
            Outcome::Number(position) if position >= from => Ok(Some(position)),
            _ => Err(own.unfit()),
        },
        _ => Ok(None),
    }
}
