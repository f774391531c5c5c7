//! Makes an empty brick a member: of the cluster that its peers have, or of a new one.
//!
//! Each founder derives the founding record from its peers' beacons and proposes its id. Once all
//! propose the same, each tells its own brick. One that crashes before that finds itself seated in
//! a peer's ledger later. An empty brick that has seen a cluster never founds another.

use std::rc::Rc;

use super::Settings;
use super::waiting::Waiting;
use crate::actors::beacon::Peer;
use crate::actors::replica::{OwnBrick, Replica};
use crate::protocol::founding::Founder;
use crate::protocol::member::{Profile, UNIT_WEIGHT};
use crate::protocol::upkeep::Upkeep;
use crate::protocol::{Beacon, ClusterId, Founding};

/// One attempt for the empty `brick`. `propose` puts a cluster's id in the node's beacon.
pub async fn join(
    OwnBrick { view, name, .. }: &OwnBrick,
    settings: &Settings,
    brick: &Replica,
    beacon: &Beacon,
    propose: impl FnOnce(Option<ClusterId>),
) -> Result<(), Waiting> {
    view.refresh().await;
    let (ledger, founded) = match (view.ledger(), view.cluster.get(), &beacon.salvaged) {
        (Some(ledger), ..) => (ledger.as_ref().clone(), false),
        (None, _, Some(note)) => return Err(Waiting::FormerCluster(note.clone())),
        (None, Some(_), None) => return Err(Waiting::AnyMember),
        (None, None, None) => {
            let peers: Vec<_> = settings.peers.iter().filter_map(|told| view.peer(told)).collect();
            let record = derive_record(settings, beacon, &peers);
            propose(record.as_ref().ok().map(|record| record.cluster));
            (agreed(record?, &peers)?.ledger(), true)
        }
    };
    let (cluster, founders) = (ledger.cluster, ledger.founders);
    brick.ask(Upkeep::Join(ledger)).await.map_err(|_| Waiting::Recording)?;
    if founded {
        tracing::info!(node = %name, %cluster, founders, "founded the cluster");
    }
    view.refresh().await;
    Ok(())
}

/// `record`, if all founders propose it.
fn agreed(record: Founding, peers: &[Rc<Peer>]) -> Result<Founding, Waiting> {
    let proposed = |peer: &Peer| peer.node()?.beacon.proposal;
    match peers.iter().find(|peer| proposed(peer) != Some(record.cluster)) {
        None => Ok(record),
        Some(peer) => Err(Waiting::Agreement(peer.name())),
    }
}

fn derive_record(
    settings: &Settings,
    own: &Beacon,
    peers: &[Rc<Peer>],
) -> Result<Founding, Waiting> {
    let founder = |peer: &Rc<Peer>| {
        let beacon =
            peer.live_beacon().map_err(|why| Waiting::Founder(peer.address.clone(), why))?;
        if beacon.salvaged.is_some() {
            return Err(Waiting::FormerClusterOf(beacon.name.clone()));
        }
        let told = peer.node().map(|seen| (seen.beacon.zone.clone(), seen.beacon.weight));
        let (zone, weight) = told.unwrap_or((None, UNIT_WEIGHT));
        let profile = Profile { address: peer.address.clone(), zone, weight };
        Ok(Founder { name: beacon.name.clone(), brick: beacon.brick, profile })
    };
    let founders = peers.iter().map(founder).collect::<Result<Vec<_>, _>>()?;
    if !founders.iter().any(|founder| founder.brick == own.brick) {
        return Err(Waiting::NotAFounder);
    }
    Ok(Founding::new(settings.quorum, founders)?)
}
