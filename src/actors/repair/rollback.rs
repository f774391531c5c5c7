//! Has the node's own brick rebuilt if its directory was put back from a snapshot, or is a stale copy.

use super::tools::Tools;
use crate::actors::beacon::{Peer, Unreachable};
use crate::actors::orders::ORDER_TIMEOUT;
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{BrickId, Request};

/// No node uses the brick, so this takes no permit. Its files stay unless the others can refill it.
pub async fn set_aside(tools: Tools, brick: BrickId) {
    let (own, view) = (&tools.own, &tools.own.view);
    let (Ok(peer), Ok(ledger)) = (own.peer(), own.ledger()) else { return };
    // The verdict may be on a start that has ended.
    peer.refresh().await;
    if !matches!(peer.brick_health(), Err(Unreachable::RolledBack(now)) if now == brick) {
        return;
    }
    let verdict = Unreachable::RolledBack(brick).to_string();
    let is_sound = |peer: &Peer| peer.live_beacon().is_ok_and(|other| other.ruin.is_none());
    let can_be_refilled = ledger.holdings_of(brick).all(|holding| {
        ledger.quorum.fencing().is_some_and(|needed| view.weakest(holding.rgid, is_sound) >= needed)
    });
    if !can_be_refilled {
        let why = format!("{verdict}, but the other copies cannot stand in for it");
        return tools.events.record_once(&own.name, "spared", why);
    }
    let why = format!("{verdict}; its files are set aside, and it is rebuilt");
    tools.events.record_once(&own.name, "damaged", why);
    let request = Request::Upkeep(brick, Box::new(Upkeep::Condemn(verdict)));
    let _ = peer.ask_brick(request, ORDER_TIMEOUT).await;
}
