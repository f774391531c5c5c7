//! How a brick that holds nothing chooses the one to split.

use std::time::Duration;

use tokio::time::Instant;

use super::State;
use crate::protocol::founding::name_order;
use crate::protocol::plan::Candidate;
use crate::protocol::{BrickId, Ledger};

/// So many beacon periods let other newcomers be seen, and the latencies settle after a move.
const LISTENING_PERIODS: u32 = 3;
/// While a brick is down, a newcomer may be meant to replace it, so it waits this long to be told.
const DEGRADED_TIMEOUT: Duration = Duration::from_secs(60);
/// With fewer requests a second than this to any brick, latency says nothing.
const IDLE_REQUESTS: f64 = 5.0;

/// Plans the split, or says what it waits for. `since` is when its turn came.
pub async fn plan(
    state: &State,
    me: BrickId,
    ledger: &Ledger,
    since: &mut Option<Instant>,
) -> Result<(), String> {
    let dlib = &state.dlib;
    let answers = |brick| {
        dlib.peer_of(brick).is_some_and(|peer| peer.usable().is_ok() && peer.node_health().is_ok())
    };
    let moving = ledger
        .moves()
        .find(|&(holding, _, successor)| answers(successor) && dlib.is_whole(holding.rgid));
    let is_before = |&other: &BrickId| {
        name_order(ledger.name(other)) < name_order(ledger.name(me))
            && answers(other)
            && ledger.is_newcomer(other)
    };
    if let Some(other) = moving
        .map(|(.., successor)| successor)
        .or_else(|| ledger.members.keys().copied().find(is_before))
    {
        *since = None;
        return Err(format!("it waits for {} to take its keys first", ledger.name(other)));
    }
    let waited = since.get_or_insert_with(Instant::now).elapsed();
    if waited < LISTENING_PERIODS * state.plan.beacon_period {
        return Err("it is listening for the most loaded brick".into());
    }
    let degraded = ledger.groups().iter().find_map(|group| dlib.absentees(group.rgid, None));
    let wait_for_absent = |absent: &str| {
        format!(
            "it waits for the cluster to be whole ({absent}), or for `dstore replace OLD --with {}`",
            state.plan.name
        )
    };
    if let Some(absent) = degraded.as_deref().filter(|_| waited < DEGRADED_TIMEOUT) {
        return Err(wait_for_absent(absent));
    }
    let idle = state.busiest() < IDLE_REQUESTS;
    let candidate = |&brick: &BrickId| {
        let beacon = dlib.peer_of(brick)?.live_beacon().map(std::rc::Rc::unwrap_or_clone).ok()?;
        let load = if idle {
            beacon.bytes as f64
        } else {
            beacon.load.latency_us * beacon.load.requests_per_second
        };
        let can_give =
            degraded.is_none() || beacon.holdings.iter().all(|holding| dlib.is_whole(holding.rgid));
        (can_give && load.is_finite()).then_some(Candidate { brick, load })
    };
    let candidates: Vec<_> = ledger.members.keys().filter_map(candidate).collect();
    let Some((giver, planned)) = ledger.split_for(me, &candidates) else {
        return Err(degraded.map_or_else(
            || "no brick has keys to give it".into(),
            |absent| wait_for_absent(&absent),
        ));
    };
    let beacon = dlib
        .peer_of(giver)
        .and_then(|peer| peer.live_beacon().map(std::rc::Rc::unwrap_or_clone).ok())
        .ok_or("its giver is gone")?;
    let evidence = match idle {
        true => format!("the cluster is idle, and it stores {}", bytesize::ByteSize(beacon.bytes)),
        false => format!(
            "its latency is {:.2} ms at {:.0} requests a second",
            beacon.load.latency_us / 1000.0,
            beacon.load.requests_per_second
        ),
    };
    state.record(ledger.name(giver), "split", format!("for {}: {evidence}", state.plan.name));
    *since = None;
    state.publish(&planned).await
}
