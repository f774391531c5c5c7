//! Turns the Dlib's view into a report.

use std::rc::Rc;

use super::{Core, Peer, TRUSTED_SKEW_US};
use crate::protocol::founding::name_order;
use crate::protocol::status::{BrickState, BrickStatus, HoldingStatus, Status};
use crate::protocol::{Holding, TABLES};

impl Core {
    /// The cluster, by the beacons heard so far.
    pub fn status(&self) -> Status {
        let named = self.named_peers();
        let mut bricks: Vec<_> = named.values().map(|peer| self.brick_status(peer)).collect();
        bricks.sort_by(|a, b| name_order(&a.name).cmp(&name_order(&b.name)));
        let replicas = self.view.borrow().quorum.map_or(0, |quorum| quorum.replicas());
        Status {
            healthy: self.is_healthy(),
            available: self.is_available(),
            cluster: self.cluster.get().map(ToString::to_string),
            replicas,
            table_keys: estimate_keys(named.values()),
            bricks,
        }
    }

    /// Why no brick of a cluster is known.
    pub fn why_no_cluster(&self) -> String {
        let peers = self.peers();
        let waiting = peers.iter().find_map(|peer| {
            let trouble = peer.node().as_ref()?.beacon.trouble.clone()?;
            Some(format!("the cluster is not running yet; {}: {trouble}", peer.name()))
        });
        waiting.unwrap_or_else(|| {
            let account = |peer: &Rc<Peer>| match peer.brick_health() {
                Ok(()) => format!("{}: its brick is empty", peer.address),
                Err(why) => format!("{}: {why}", peer.address),
            };
            let accounts: Vec<_> = peers.iter().take(5).map(account).collect();
            format!("no brick can be reached ({}); is DStore running there?", accounts.join("; "))
        })
    }

    fn brick_status(&self, peer: &Peer) -> BrickStatus {
        let (node, brick) = (peer.node(), peer.brick());
        let node = node.as_ref().map(|seen| &seen.beacon);
        let beacon = brick.as_ref().map(|seen| &seen.beacon);
        let quarantined = peer.node_health().is_ok() && node.is_some_and(|node| node.quarantined);
        let (state, why) = match (peer.brick_health(), beacon, peer.usable()) {
            (Err(_), ..) if quarantined => (BrickState::Quarantined, None),
            (Ok(()), Some(beacon), _) if beacon.holdings.is_empty() => (BrickState::Joining, None),
            (Ok(()), Some(beacon), _) if beacon.offline => (BrickState::Offline, None),
            (_, _, Err(why)) => (BrickState::Down, Some(why.to_string())),
            (_, _, Ok(())) => (BrickState::Online, None),
        };
        let clocks = self.view.borrow().clock.zip(peer.clock.get());
        let skew_us = clocks.map_or(0, |(cluster, own)| cluster.skew_us(own));
        let skewed = (skew_us.unsigned_abs() > TRUSTED_SKEW_US).then(|| {
            let span = std::time::Duration::from_secs(skew_us.unsigned_abs() / 1_000_000);
            let side = if skew_us > 0 { "ahead of" } else { "behind" };
            format!("its clock is {} {side} the cluster's", humantime::format_duration(span))
        });
        let (told, node_down) = match peer.node_health() {
            Ok(()) => (node.and_then(|node| node.trouble.clone()), None),
            Err(why) => (None, Some(format!("its node is down: {why}"))),
        };
        let holding = |h: &Holding| HoldingStatus { rgid: h.rgid.to_string(), slot: h.slot.0 };
        BrickStatus {
            name: peer.name(),
            address: peer.address.to_string(),
            state,
            detail: told.or(why).or(skewed).or(node_down),
            pid: beacon.map(|beacon| beacon.pid),
            node_pid: node.map(|node| node.pid),
            restarts: node.map_or(0, |node| node.restarts),
            keys: beacon
                .map_or(0, |beacon| beacon.keys.iter().fold(0, |sum, &n| n.saturating_add(sum))),
            clock_skew_ms: skew_us / 1000,
            anomaly_score: node.map_or(0, |node| node.anomaly_score),
            statistics: beacon.map(|beacon| beacon.statistics.clone()),
            holdings: beacon
                .map_or_else(Vec::new, |beacon| beacon.holdings.iter().map(holding).collect()),
        }
    }
}

/// The keys that the usable bricks count, divided by the copies of the keyspace that they hold.
fn estimate_keys<'a>(peers: impl Iterator<Item = &'a Rc<Peer>>) -> Vec<u64> {
    let (mut keys, mut copies) = ([0.0; TABLES], 0.0);
    for peer in peers.filter(|peer| peer.usable().is_ok()) {
        let Some(seen) = &*peer.brick() else { continue };
        copies += seen.beacon.holdings.iter().map(|holding| holding.rgid.share()).sum::<f64>();
        keys.iter_mut().zip(seen.beacon.keys).for_each(|(sum, count)| *sum += count as f64);
    }
    keys.iter().map(|sum| (sum / copies).round() as u64).collect()
}
