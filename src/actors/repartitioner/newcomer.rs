//! How a brick that holds nothing chooses the one to split.

use std::time::Duration;

use tokio::time::Instant;

use super::blocked::Blocked;
use super::tools::Tools;
use crate::actors::replica::busiest;
use crate::protocol::founding::name_order;
use crate::protocol::plan::Candidate;
use crate::protocol::{BrickId, Ledger};

/// So many beacon periods let other newcomers be seen, and the latencies settle after a move.
const LISTENING_PERIODS: u32 = 3;
/// While a brick is down, a newcomer may be meant to replace it, so it waits this long to be told.
const DEGRADED_TIMEOUT: Duration = Duration::from_secs(60);
/// With fewer requests a second than this to any brick, latency says nothing.
const IDLE_REQUESTS: f64 = 5.0;

/// The ledger that plans the split, or what it waits for. `since` is when its turn came.
pub fn plan(
    tools: &Tools,
    me: BrickId,
    ledger: &Ledger,
    since: &mut Option<Instant>,
) -> Result<Ledger, Blocked> {
    let view = &tools.own.view;
    let moving = ledger
        .moves()
        .find(|&(holding, _, successor)| view.answers(successor) && view.is_whole(holding.rgid));
    let is_before = |&other: &BrickId| {
        name_order(ledger.name(other)) < name_order(ledger.name(me))
            && view.answers(other)
            && ledger.is_newcomer(other)
    };
    if let Some(other) = moving
        .map(|(.., successor)| successor)
        .or_else(|| ledger.members.keys().copied().find(is_before))
    {
        *since = None;
        return Err(Blocked::AnothersTurn(ledger.name(other).into()));
    }
    if !view.is_heard_by_any(&tools.own.name) {
        *since = None;
        return Err(Blocked::Unheard);
    }
    let waited = since.get_or_insert_with(Instant::now).elapsed();
    if waited < LISTENING_PERIODS * tools.own.beacon_period {
        return Err(Blocked::Listening);
    }
    let degraded = ledger.groups().iter().find_map(|group| view.absentees(group.rgid, None));
    let wait_for_absent =
        |absent: &str| Blocked::Degraded { absent: absent.into(), node: tools.own.name.clone() };
    if let Some(absent) = degraded.as_deref().filter(|_| waited < DEGRADED_TIMEOUT) {
        return Err(wait_for_absent(absent));
    }
    let idle = busiest(view) < IDLE_REQUESTS;
    let candidate = |&brick: &BrickId| {
        let beacon = view.peer_of(brick)?.live_beacon().ok()?;
        let load = if idle {
            beacon.bytes as f64
        } else {
            beacon.load.latency_us * beacon.load.requests_per_second
        };
        let can_give =
            degraded.is_none() || beacon.holdings.iter().all(|holding| view.is_whole(holding.rgid));
        (can_give && load.is_finite()).then_some(Candidate { brick, load })
    };
    let candidates: Vec<_> = ledger.members.keys().filter_map(candidate).collect();
    let Some((giver, planned)) = ledger.split_for(me, &candidates) else {
        return Err(degraded.map_or_else(|| Blocked::NoGiver, |absent| wait_for_absent(&absent)));
    };
    let beacon =
        view.peer_of(giver).and_then(|peer| peer.live_beacon().ok()).ok_or(Blocked::GiverGone)?;
    let evidence = match idle {
        true => format!("the cluster is idle, and it stores {}", bytesize::ByteSize(beacon.bytes)),
        false => format!(
            "its latency is {:.2} ms at {:.0} requests a second",
            beacon.load.latency_us / 1000.0,
            beacon.load.requests_per_second
        ),
    };
    tools.events.record(ledger.name(giver), "split", format!("for {}: {evidence}", tools.own.name));
    *since = None;
    Ok(planned)
}
