//! The Dlib's picture of the cluster, derived from its peers' beacons.

use std::cell::Ref;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use super::{Core, Peer};
use crate::protocol::{
    Address, BrickId, ClusterClock, Holding, Position, Rgid, RgidMap, SizeLimits, Slot,
};

const MAX_PEERS: usize = 1024;
/// A silent brick's last clock reading keeps its vote for this long, so that the median of three
/// clocks stays one of three through an outage.
const CLOCK_MEMORY: Duration = Duration::from_secs(600);
const REFRESH_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct View {
    peers: BTreeMap<Address, (Rc<Peer>, AbortOnDropHandle<()>)>,
    /// One peer for each known brick, even if it goes by several addresses.
    bricks: BTreeMap<BrickId, Rc<Peer>>,
    /// The holdings that a brick announces and the ledger confirms.
    map: RgidMap<Rc<Peer>>,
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

    /// Where the member `brick` last answered.
    pub fn peer_of(&self, brick: BrickId) -> Option<Rc<Peer>> {
        self.view().bricks.get(&brick).cloned()
    }

    /// The brick that last claimed `slot` at `position`, whether or not it answers.
    pub(super) fn holder(&self, position: Position, slot: Slot) -> Option<Rc<Peer>> {
        self.view().map.holder(position, slot).cloned()
    }

    /// Whether every key can be read and written.
    pub fn is_available(&self) -> bool {
        self.has_quorums(&[Rgid::ALL], |peer| peer.usable().is_ok())
    }

    /// Whether the bricks that pass `counts` are enough to read and write every key in `ranges`.
    pub fn has_quorums(&self, ranges: &[Rgid], counts: impl Fn(&Peer) -> bool) -> bool {
        let needed = self.ledger().map_or(usize::MAX, |ledger| ledger.quorum.serving());
        ranges.iter().all(|&range| self.weakest(range, &counts) >= needed)
    }

    /// The fewest slots whose holders pass `counts` that any key in `range` has.
    pub fn weakest(&self, range: Rgid, counts: impl Fn(&Peer) -> bool) -> usize {
        let view = self.view();
        self.ledger()
            .map_or(0, |ledger| view.map.weakest(range, ledger.quorum, |peer| counts(peer)))
    }

    /// Whether every slot of the keys in `range` is usable.
    pub fn is_whole(&self, range: Rgid) -> bool {
        let replicas = self.ledger().map_or(usize::MAX, |ledger| ledger.quorum.replicas());
        self.weakest(range, |peer| peer.usable().is_ok()) == replicas
    }

    /// Whether every slot of every key is usable.
    pub fn is_healthy(&self) -> bool {
        self.is_whole(Rgid::ALL)
    }

    /// Why the slot at `position` cannot be used, with its holder's name.
    pub(super) fn absence(&self, position: Position, slot: Slot) -> Option<String> {
        let ledger = self.ledger()?;
        let brick = ledger.group_at(position).seats.get(slot.index())?.brick;
        let why = match (self.peer_of(brick).map(|peer| peer.usable()), self.holder(position, slot))
        {
            (Some(Ok(())), Some(_)) => return None,
            _ if ledger.is_lost(brick) => "its data is lost".into(),
            (Some(Ok(())), None) => "it is copying those keys".into(),
            (Some(Err(why)), _) => why,
            (None, _) => "it has not answered".into(),
        };
        Some(format!("{}: {why}", ledger.name(brick)))
    }

    /// The same for all slots of a group, but one.
    pub fn absentees(&self, rgid: Rgid, except: Option<Slot>) -> Option<String> {
        let Some(ledger) = self.ledger() else { return Some(self.why_no_cluster()) };
        let slots = ledger.quorum.slots().filter(|&slot| Some(slot) != except);
        let absent: Vec<_> = slots.filter_map(|slot| self.absence(rgid.first(), slot)).collect();
        (!absent.is_empty()).then(|| absent.join("; "))
    }

    /// Fetches every beacon now.
    pub async fn refresh(&self) {
        join_all(self.peers().iter().map(|peer| peer.refresh())).await;
        self.catch_up().await;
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

    /// Watches the seeds, the members, the nodes that live nodes tell of, and any other that still answers.
    pub(super) fn update_peers(self: &Rc<Self>) {
        let mut wanted: BTreeSet<Address> = self.seeds.iter().cloned().collect();
        let (ledger, mut expected) = (self.ledger(), BTreeMap::new());
        if let Some(ledger) = &ledger {
            // Of two at one address, the later wins.
            let mut members: Vec<_> =
                ledger.members.iter().map(|(&id, m)| (!ledger.is_retired(id), id, m)).collect();
            members.sort_by_key(|&(current, _, member)| (current, member.is_active()));
            for (current, id, member) in members {
                let told = &member.profile.get().address;
                // The nodes of one host that listen on all addresses are wherever the seed is.
                let address =
                    self.seeds.first().map_or_else(|| told.clone(), |seed| told.as_told_by(seed));
                wanted.extend(current.then(|| address.clone()));
                expected.insert(address, (id, member.name.clone()));
            }
        }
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
        for (address, (peer, _)) in &view.peers {
            peer.expected.replace(expected.remove(address));
        }
        drop(view);
        self.outdate_map();
    }

    /// Beacons come in bursts, so what follows from them is worked out only when it is needed.
    pub(super) fn view(&self) -> Ref<'_, View> {
        if self.map_outdated.replace(false) {
            self.update_map();
        }
        if self.clock_outdated.replace(false) {
            self.update_clock();
        }
        self.view.borrow()
    }

    pub(super) fn outdate_map(&self) {
        self.map_outdated.set(true);
        self.outdate_clock();
    }

    pub(super) fn outdate_clock(&self) {
        self.clock_outdated.set(true);
    }

    fn update_map(&self) {
        // Where two peers say the same, the later wins: so those that answer go last.
        let mut peers = self.peers();
        peers.sort_by_key(|peer| peer.brick_health().is_ok());
        let Some(ledger) = self.ledger() else { return };
        let mut view = self.view.borrow_mut();
        let (mut bricks, mut claims, mut limits) = (BTreeMap::new(), Vec::new(), Vec::new());
        for peer in &peers {
            let Some(seen) = &*peer.brick() else { continue };
            let beacon = &seen.beacon;
            if beacon.cluster.is_none() {
                continue;
            }
            bricks.insert(beacon.brick, peer.clone());
            let withdrawn = beacon.withdrawn.map(|holding| holding.rgid);
            let seats = beacon.holdings.iter().flat_map(|&holding| ledger.seats(holding));
            for (Holding { rgid, slot }, _) in seats.filter(|(_, seat)| seat.brick == beacon.brick)
            {
                let online = rgid.without(withdrawn.as_slice()).into_iter();
                claims.extend(online.map(|rgid| (Holding { rgid, slot }, peer.clone())));
            }
            limits.extend((!ledger.is_retired(beacon.brick)).then_some(beacon.limits));
        }
        view.bricks = bricks;
        view.map = claims.into_iter().collect();
        view.limits = limits.into_iter().reduce(SizeLimits::min);
    }

    fn update_clock(&self) {
        let mut view = self.view.borrow_mut();
        let recent = |peer: &&Rc<Peer>| {
            peer.brick().as_ref().is_some_and(|seen| seen.asked.elapsed() < CLOCK_MEMORY)
        };
        let samples: Vec<_> =
            view.bricks.values().filter(recent).filter_map(|peer| peer.clock.get()).collect();
        view.clock = ClusterClock::new(&samples).or(view.clock);
    }
}
