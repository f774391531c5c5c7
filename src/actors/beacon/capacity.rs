//! What the beacons say of the room and the load of the whole cluster.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::peer::Peer;
use super::view::ClusterView;
use crate::protocol::capacity::{Capacities, HIGH_FILL};

/// The cluster is short of capacity if most bricks are overloaded for this share of the time.
const HIGH_OVERLOAD: f64 = 0.5;
const RECORD_OVERHEAD_BYTES: f64 = 15.0;

impl ClusterView {
    /// Those of the bricks that answer. Keys are hashed, so a share's size follows from the others'.
    pub fn capacities(&self) -> Capacities {
        let Some(ledger) = self.ledger() else { return Capacities::default() };
        let live = |&brick| self.peer_of(brick)?.live_beacon().ok();
        let beacons: Vec<_> = ledger.members.keys().filter_map(live).collect();
        let holdings = beacons.iter().flat_map(|beacon| &beacon.holdings);
        let copies: f64 = holdings.map(|holding| holding.rgid.share()).sum();
        let (records, bytes) = beacons.iter().fold((0.0, 0.0), |(records, bytes), beacon| {
            (records + beacon.records as f64, bytes + beacon.bytes as f64)
        });
        if copies == 0.0 || records == 0.0 {
            return Capacities::default();
        }
        let capacities = beacons.iter().filter_map(|beacon| {
            let on_disk = |records, bytes| footprint(beacon.limits.record_bytes, records, bytes);
            let room = beacon.free_bytes?.saturating_sub(beacon.min_free_bytes) as f64;
            let size = on_disk(beacon.records as f64, beacon.bytes as f64) + room;
            Some((beacon.brick, size * copies / on_disk(records, bytes)))
        });
        Capacities(capacities.collect())
    }

    /// How full the fullest disk would be if the keys were spread as well as they can be.
    pub fn disk_fill(&self) -> f64 {
        let Some(ledger) = self.ledger() else { return 0.0 };
        let active: Vec<_> = ledger.active().collect();
        self.capacities().least_fill(&active, ledger.quorum.replicas().min(active.len()))
    }
}

/// The share of the last minute in which the median brick of `named` could not keep up.
pub fn overload(named: &BTreeMap<String, Rc<Peer>>) -> f64 {
    let peers = named.values().filter(|peer| peer.node_health().is_ok());
    let mut shares: Vec<_> = peers.filter_map(|peer| Some(peer.node()?.beacon.overload)).collect();
    shares.sort_by(f64::total_cmp);
    let median = shares.get(shares.len().saturating_sub(1) / 2).copied();
    median.filter(|share| share.is_finite()).unwrap_or(0.0)
}

/// What so many records take on disk: each a whole cell, if the engine has cells.
fn footprint(cell_bytes: Option<usize>, records: f64, bytes: f64) -> f64 {
    cell_bytes.map_or(bytes + records * RECORD_OVERHEAD_BYTES, |cell| records * cell.max(1) as f64)
}

/// What only another brick can mend, if anything.
pub fn shortage(disk_fill: f64, overload: f64) -> Option<String> {
    if disk_fill >= HIGH_FILL {
        let percent = 100.0 * disk_fill;
        Some(format!(
            "the cluster is short of disk: a brick is {percent:.0}% full however the keys are spread"
        ))
    } else if overload >= HIGH_OVERLOAD {
        Some("the cluster is short of capacity: most bricks cannot keep up".into())
    } else {
        None
    }
}
