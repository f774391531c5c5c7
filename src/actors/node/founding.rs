//! Makes an empty brick a member: of the cluster that its peers have, or of a new one.
//!
//! Each founder derives the founding record from its peers' beacons and proposes its id. Once all
//! propose the same, each tells its own brick. One that crashes before that finds itself seated in
//! a peer's ledger later. An empty brick that has seen a cluster never founds another.

use std::rc::Rc;

use super::State;
use crate::actors::beacon::Peer;
use crate::actors::replica::Replica;
use crate::protocol::founding::Founder;
use crate::protocol::member::{Profile, UNIT_WEIGHT};
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{Beacon, Founding};

/// One attempt. An error says what it waits for.
pub async fn join(state: &State, own: &Rc<Peer>, beacon: &Beacon) -> Result<(), String> {
    state.dlib.refresh().await;
    let (ledger, founded) = match (state.dlib.ledger(), state.dlib.cluster.get(), &beacon.salvaged)
    {
        (Some(ledger), ..) => (ledger.as_ref().clone(), false),
        (None, _, Some(note)) => {
            return Err(format!(
                "{note}, and no member of its cluster answers; start one, \
                 or start this node on an empty directory to found a new cluster"
            ));
        }
        (None, Some(_), None) => return Err("waiting for a member of the cluster".into()),
        (None, None, None) => (agree_on_record(state, beacon)?.ledger(), true),
    };
    let (cluster, founders) = (ledger.cluster, ledger.founders);
    let joined = Replica::of(own.clone(), beacon.brick).ask(Upkeep::Join(ledger)).await;
    joined.map_err(|_| "waiting for its brick to record the cluster")?;
    if founded {
        tracing::info!(node = %state.plan.name, %cluster, founders, "founded the cluster");
    }
    state.dlib.refresh().await;
    Ok(())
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
    let founder = |peer: &Rc<Peer>| match peer.live_beacon().map(std::rc::Rc::unwrap_or_clone) {
        Ok(Beacon { salvaged: Some(_), name, .. }) => {
            Err(format!("waiting for a member of the cluster that {name} belonged to"))
        }
        Ok(Beacon { name, brick, .. }) => {
            let told =
                peer.node().as_ref().map(|seen| (seen.beacon.zone.clone(), seen.beacon.weight));
            let (zone, weight) = told.unwrap_or((None, UNIT_WEIGHT));
            Ok(Founder {
                name,
                brick,
                profile: Profile { address: peer.address.clone(), zone, weight },
            })
        }
        Err(why) => Err(format!(
            "waiting for {} ({why}); a cluster is founded once all of --peers are running",
            peer.address
        )),
    };
    let founders = peers.iter().map(founder).collect::<Result<Vec<_>, _>>()?;
    if !founders.iter().any(|founder| founder.brick == own.brick) {
        return Err("it is not among --peers, so it waits for them to found the cluster".into());
    }
    Founding::new(state.plan.quorum, founders).map_err(|why| why.to_string())
}
