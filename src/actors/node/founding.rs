//! Makes an empty brick a founder, when and only when that is safe.
//!
//! Each founder derives the founding record from its peers' beacons and proposes its id. Once all
//! propose the same, each tells its own brick. One that crashes before that finds itself listed in
//! a peer's record later. An empty brick that is not listed never founds anything.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::State;
use crate::actors::dlib::Peer;
use crate::protocol::founding::Founder;
use crate::protocol::{Beacon, Founding, Reply, Request};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LAST_PAUSE: Duration = Duration::from_millis(200);
const REPLY_PATIENCE: Duration = Duration::from_secs(2);
/// What holds a founding up is logged once it has lasted this long.
const REPORT_AFTER: Duration = Duration::from_secs(2);

/// Runs until the node's brick is a member.
pub async fn found(state: Rc<State>) {
    let (mut pause, mut since, mut reported) = (FIRST_PAUSE, Instant::now(), false);
    while let Err(why) = attempt(&state).await {
        if state.founding_trouble.replace(Some(why.clone())).as_ref() != Some(&why) {
            (pause, since, reported) = (FIRST_PAUSE, Instant::now(), false);
        } else if since.elapsed() > REPORT_AFTER && !std::mem::replace(&mut reported, true) {
            tracing::warn!(node = %state.plan.name, "{why}");
        }
        sleep(pause).await;
        pause = LAST_PAUSE.min(pause * 2);
    }
    state.founding_trouble.take();
}

async fn attempt(state: &State) -> Result<(), String> {
    if state.plan.cluster.is_some() {
        return Ok(());
    }
    state.dlib.refresh().await;
    let own = state.own_peer().ok_or("it has too many peers")?;
    let beacon = live_beacon(&own).map_err(|_| "waiting for its brick")?;
    if beacon.cluster.is_some() {
        return Ok(());
    }
    let founding = match state.dlib.cluster.get() {
        Some(_) => fetch_record(state, &beacon).await?,
        None => agree_on_record(state, &beacon)?,
    };
    let (cluster, founders) = (founding.cluster, founding.founders.len());
    match own.ask_brick(Request::Found(Box::new(founding)), REPLY_PATIENCE).await {
        Ok(Reply::Done) => {
            tracing::info!(node = %state.plan.name, %cluster, founders, "founded the cluster");
            state.dlib.refresh().await;
            Ok(())
        }
        _ => Err("waiting for its brick to record the founding".into()),
    }
}

/// The record of the cluster that exists already, if it lists `own`.
async fn fetch_record(state: &State, own: &Beacon) -> Result<Founding, String> {
    for peer in state.dlib.peers() {
        if live_beacon(&peer).is_ok_and(|beacon| beacon.cluster.is_some())
            && let Ok(Reply::Founding(founding)) =
                peer.ask_brick(Request::Founding, REPLY_PATIENCE).await
        {
            return if own.is_founder_of(&founding) {
                Ok(*founding)
            } else if founding.founders.iter().any(|founder| founder.name == own.name) {
                Err("its brick has lost its data, so it holds nothing and does not vote".into())
            } else {
                Err("its brick is new to a running cluster and holds nothing".into())
            };
        }
    }
    Err("waiting for a member of the cluster".into())
}

/// The record that all founders propose.
fn agree_on_record(state: &State, own: &Beacon) -> Result<Founding, String> {
    let peers: Vec<_> = state.plan.peers.iter().filter_map(|told| state.dlib.peer(told)).collect();
    let proposal = propose(state, own, &peers);
    state.proposal.set(proposal.as_ref().ok().map(|founding| founding.cluster));
    let founding = proposal?;
    let proposed = |peer: &Peer| peer.node().as_ref().and_then(|seen| seen.beacon.proposal);
    match peers.iter().find(|peer| proposed(peer) != Some(founding.cluster)) {
        None => Ok(founding),
        Some(peer) => Err(format!(
            "waiting for {} to agree on the founding; \
             all founders need the same --peers, replicas and thresholds",
            peer.name()
        )),
    }
}

fn propose(state: &State, own: &Beacon, peers: &[Rc<Peer>]) -> Result<Founding, String> {
    let founder = |peer: &Rc<Peer>| match live_beacon(peer) {
        Ok(Beacon { name, brick, .. }) => Ok(Founder { name, brick }),
        Err(why) => Err(format!(
            "waiting for {} ({why}); a cluster is founded once all of --peers are running",
            peer.address
        )),
    };
    let founders = peers.iter().map(founder).collect::<Result<Vec<_>, _>>()?;
    if !founders.iter().any(|founder| founder.brick == own.brick) {
        return Err("it is not among --peers, so it waits for them to found the cluster".into());
    }
    Founding::new(state.plan.quorum, founders)
}

fn live_beacon(peer: &Peer) -> Result<Beacon, Rc<str>> {
    peer.brick_health()?;
    peer.brick().as_ref().map(|seen| seen.beacon.clone()).ok_or_else(|| "no beacon".into())
}
