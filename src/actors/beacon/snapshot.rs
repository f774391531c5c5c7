//! What the beacon actor publishes: the peers and the ledger, and what follows from them.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use super::peer::Peer;
use crate::protocol::{Address, BrickId, ClusterClock, Holding, Ledger, RgidMap, SizeLimits};

/// A silent brick's last clock reading keeps its vote for this long, so that the median of three
/// clocks stays one of three through an outage.
const CLOCK_MEMORY: Duration = Duration::from_secs(600);

/// Beacons come in bursts, so the routes and the clock are worked out only when they are needed.
#[derive(Clone)]
pub struct Snapshot {
    pub beacon_period: Duration,
    pub peers: Rc<BTreeMap<Address, Rc<Peer>>>,
    /// All ledgers that were fetched, merged; and the digest of that.
    pub ledger: Option<(Rc<Ledger>, u64)>,
    routes: Rc<OnceCell<Routes>>,
    clock: OnceCell<Option<ClusterClock>>,
    earlier_clock: Option<ClusterClock>,
}

#[derive(Default)]
pub struct Routes {
    /// One peer for each known brick, even if it goes by several addresses.
    pub bricks: BTreeMap<BrickId, Rc<Peer>>,
    /// The holdings that a brick announces and the ledger confirms.
    pub map: RgidMap<Rc<Peer>>,
    /// The bricks that the ledger gives more than that.
    pub unconfirmed: BTreeSet<BrickId>,
    /// The strictest limits of any brick.
    pub limits: Option<SizeLimits>,
}

impl Snapshot {
    pub fn new(beacon_period: Duration) -> Snapshot {
        let (peers, ledger, routes, clock, earlier_clock) = Default::default();
        Snapshot { beacon_period, peers, ledger, routes, clock, earlier_clock }
    }

    pub fn set_peers(&mut self, peers: BTreeMap<Address, Rc<Peer>>) {
        self.peers = Rc::new(peers);
        self.outdate_routes();
    }

    pub fn set_ledger(&mut self, ledger: Ledger, digest: u64) {
        self.ledger = Some((Rc::new(ledger), digest));
        self.outdate_routes();
    }

    pub fn outdate_routes(&mut self) {
        self.routes = Rc::default();
        self.outdate_clock();
    }

    pub fn outdate_clock(&mut self) {
        self.earlier_clock = self.clock.take().flatten().or(self.earlier_clock);
    }

    pub fn routes(&self) -> &Routes {
        self.routes.get_or_init(|| match &self.ledger {
            Some((ledger, _)) => Routes::new(self.peers.values().collect(), ledger),
            None => Routes::default(),
        })
    }

    pub fn clock(&self) -> Option<ClusterClock> {
        *self.clock.get_or_init(|| {
            let sample = |peer: &Rc<Peer>| {
                peer.brick().filter(|seen| seen.asked.elapsed() < CLOCK_MEMORY)?;
                peer.read(|state| state.clock)
            };
            let samples: Vec<_> = self.routes().bricks.values().filter_map(sample).collect();
            ClusterClock::new(&samples).or(self.earlier_clock)
        })
    }
}

impl Routes {
    fn new(mut peers: Vec<&Rc<Peer>>, ledger: &Ledger) -> Routes {
        // Where two peers say the same, the later wins: so those that answer go last.
        peers.sort_by_key(|peer| peer.brick_health().is_ok());
        let (mut bricks, mut claims, mut limits) = (BTreeMap::new(), Vec::new(), Vec::new());
        let mut unclaimed: BTreeMap<BrickId, f64> = BTreeMap::new();
        for group in ledger.groups() {
            group
                .seats
                .iter()
                .for_each(|seat| *unclaimed.entry(seat.brick).or_default() += group.rgid.share());
        }
        let recorded: BTreeMap<_, _> =
            peers.iter().filter_map(|&peer| Some((peer.expected()?, peer))).collect();
        for peer in peers {
            let Some(beacon) = peer.brick().map(|seen| seen.beacon).filter(|b| b.cluster.is_some())
            else {
                continue;
            };
            // A copy of a directory has its brick's id, but lacks what that has since acknowledged.
            let elsewhere = recorded.get(&beacon.brick).filter(|&&other| !Rc::ptr_eq(other, peer));
            if elsewhere.is_some_and(|other| other.is_original_of(peer) != Some(false)) {
                continue;
            }
            bricks.insert(beacon.brick, peer.clone());
            let withdrawn = beacon.withdrawn.map(|holding| holding.rgid);
            let seats = beacon.holdings.iter().flat_map(|&holding| ledger.seats(holding));
            for (Holding { rgid, slot }, _) in seats.filter(|(_, seat)| seat.brick == beacon.brick)
            {
                for rgid in rgid.without(withdrawn.as_slice()) {
                    unclaimed.entry(beacon.brick).and_modify(|share| *share -= rgid.share());
                    claims.push((Holding { rgid, slot }, peer.clone()));
                }
            }
            limits.extend((!ledger.is_retired(beacon.brick)).then_some(beacon.limits));
        }
        let limits = limits.into_iter().reduce(SizeLimits::min);
        unclaimed.retain(|_, share| *share > 0.0);
        Routes {
            bricks,
            map: claims.into_iter().collect(),
            unconfirmed: unclaimed.into_keys().collect(),
            limits,
        }
    }
}

/// The addresses to watch, and the member that the ledger puts at each.
pub struct Wanted {
    pub addresses: BTreeSet<Address>,
    pub members: BTreeMap<Address, (BrickId, String)>,
}

impl Wanted {
    pub fn of<'a>(
        seeds: &[Address],
        ledger: Option<&Ledger>,
        known: impl Iterator<Item = &'a Peer>,
    ) -> Wanted {
        let mut wanted =
            Wanted { addresses: seeds.iter().cloned().collect(), members: BTreeMap::new() };
        if let Some(ledger) = ledger {
            // Of two at one address, the later wins.
            let mut members: Vec<_> =
                ledger.members.iter().map(|(&id, m)| (!ledger.is_retired(id), id, m)).collect();
            members.sort_by_key(|&(current, _, member)| (current, member.is_active()));
            for (current, id, member) in members {
                let told = &member.profile.get().address;
                // The nodes of one host that listen on all addresses are wherever the seed is.
                let address =
                    seeds.first().map_or_else(|| told.clone(), |seed| told.as_told_by(seed));
                wanted.addresses.extend(current.then(|| address.clone()));
                wanted.members.insert(address, (id, member.name.clone()));
            }
        }
        for peer in known {
            if let Some(node) = peer.node().filter(|seen| !seen.silent) {
                wanted
                    .addresses
                    .extend(node.beacon.peers.iter().map(|told| told.as_told_by(&peer.address)));
            }
            if peer.node_health().is_ok() || peer.brick_health().is_ok() {
                wanted.addresses.insert(peer.address.clone());
            }
        }
        wanted
    }
}
