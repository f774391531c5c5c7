//! The Dlib's picture of the cluster, derived from its peers' beacons.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use super::{Core, Peer};
use crate::protocol::{Address, ClusterClock, Position, Quorum, Rgid, RgidMap, SizeLimits, Slot};

const MAX_PEERS: usize = 1024;
/// A silent brick's last clock reading keeps its vote for this long, so that the median of three
/// clocks stays one of three through an outage.
const CLOCK_MEMORY: Duration = Duration::from_secs(600);
const REFRESH_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct View {
    peers: BTreeMap<Address, (Rc<Peer>, AbortOnDropHandle<()>)>,
    /// One peer for each known brick, even if it goes by several addresses.
    bricks: Vec<Rc<Peer>>,
    map: RgidMap<Rc<Peer>>,
    pub quorum: Option<Quorum>,
    /// The strictest limits of any brick.
    pub limits: Option<SizeLimits>,
    pub clock: Option<ClusterClock>,
}

impl Core {
    pub fn peers(&self) -> Vec<Rc<Peer>> {
        self.view.borrow().peers.values().map(|(peer, _)| peer.clone()).collect()
    }

    pub fn peer(&self, address: &Address) -> Option<Rc<Peer>> {
        self.view.borrow().peers.get(address).map(|(peer, _)| peer.clone())
    }

    /// The brick that last claimed `slot` at `position`, whether or not it answers.
    pub(super) fn holder(&self, position: Position, slot: Slot) -> Option<Rc<Peer>> {
        self.view.borrow().map.holder(position, slot).cloned()
    }

    /// Whether every key can be read and written.
    pub fn is_available(&self) -> bool {
        self.has_quorums(&[Rgid::ALL], |peer| peer.usable().is_ok())
    }

    /// Whether the bricks that pass `counts` are enough to read and write every key in `ranges`.
    pub fn has_quorums(&self, ranges: &[Rgid], counts: impl Fn(&Peer) -> bool) -> bool {
        let view = self.view.borrow();
        let enough = |&range: &Rgid| {
            view.quorum.is_some_and(|quorum| {
                view.map.weakest(range, quorum, |peer| counts(peer)) >= quorum.serving()
            })
        };
        ranges.iter().all(enough)
    }

    /// Whether every slot of every key is usable.
    pub fn is_healthy(&self) -> bool {
        let view = self.view.borrow();
        view.quorum.is_some_and(|quorum| {
            view.map.weakest(Rgid::ALL, quorum, |peer| peer.usable().is_ok()) == quorum.replicas()
        })
    }

    /// Fetches every beacon now.
    pub async fn refresh(&self) {
        join_all(self.peers().iter().map(|peer| peer.refresh())).await;
    }

    /// Starts a refresh, unless one has only just run.
    pub(super) fn refresh_soon(self: &Rc<Self>) {
        if !self.refreshing.replace(true) {
            let core = self.clone();
            actix_rt::spawn(async move {
                core.refresh().await;
                tokio::time::sleep(REFRESH_INTERVAL).await;
                core.refreshing.set(false);
            });
        }
    }

    /// Watches the seeds, the nodes that live nodes tell of, and any other that still answers.
    pub(super) fn update_peers(self: &Rc<Self>) {
        let mut wanted: BTreeSet<Address> = self.seeds.iter().cloned().collect();
        for peer in self.peers() {
            if let Some(node) = peer.node().as_ref().filter(|seen| !seen.silent) {
                wanted.extend(node.beacon.peers.iter().map(|told| told.as_told_by(&peer.address)));
            }
            if peer.node_health().is_ok() || peer.brick_health().is_ok() {
                wanted.insert(peer.address.clone());
            }
        }
        let mut view = self.view.borrow_mut();
        view.peers.retain(|address, _| wanted.contains(address));
        for address in wanted {
            if view.peers.len() < MAX_PEERS && !view.peers.contains_key(&address) {
                let peer = Rc::new(Peer::new(self, address.clone()));
                let watch = AbortOnDropHandle::new(actix_rt::spawn(peer.clone().watch()));
                view.peers.insert(address, (peer, watch));
            }
        }
        drop(view);
        self.update_map();
    }

    pub(super) fn update_map(&self) {
        // Where two peers say the same, the later wins: so those that answer go last.
        let mut peers = self.peers();
        peers.sort_by_key(|peer| peer.brick_health().is_ok());
        let mut view = self.view.borrow_mut();
        let (mut bricks, mut claims, mut limits) = (BTreeMap::new(), Vec::new(), Vec::new());
        for peer in &peers {
            let Some(seen) = &*peer.brick() else { continue };
            let Some((_, quorum)) = seen.beacon.cluster else { continue };
            view.quorum.get_or_insert(quorum);
            bricks.insert(seen.beacon.brick, peer.clone());
            claims.extend(seen.beacon.holdings.iter().map(|&holding| (holding, peer.clone())));
            limits.push(seen.beacon.limits);
        }
        view.bricks = bricks.into_values().collect();
        view.map = claims.into_iter().collect();
        view.limits = limits.into_iter().reduce(SizeLimits::min);
    }

    pub(super) fn update_clock(&self) {
        let mut view = self.view.borrow_mut();
        let recent = |peer: &&Rc<Peer>| {
            peer.brick().as_ref().is_some_and(|seen| seen.asked.elapsed() < CLOCK_MEMORY)
        };
        let samples: Vec<_> =
            view.bricks.iter().filter(recent).filter_map(|peer| peer.clock.get()).collect();
        view.clock = ClusterClock::new(&samples).or(view.clock);
    }
}
