//! Whether a brick can be spared, and reporting silent ones to the restart actors in ring order.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::join_all;

use super::peer::Peer;
use super::view::ClusterView;
use crate::detect::ring;
use crate::protocol::BrickId;
use crate::protocol::recovery::Recovery;
use crate::protocol::starts::Mark;
use crate::protocol::{Reply, Request, Rgid};

impl ClusterView {
    pub fn unusable_bricks(&self) -> Vec<String> {
        if self.peers().iter().all(|peer| peer.usable().is_ok()) {
            return Vec::new();
        }
        let named = self.named_peers().into_iter();
        named.filter(|(_, peer)| peer.usable().is_err()).map(|(name, _)| name).collect()
    }

    /// How far each brick that does not answer had come.
    pub fn marks(&self) -> Vec<(BrickId, Mark)> {
        let of = |peer: Rc<Peer>| {
            peer.former_marks()
                .into_iter()
                .chain(peer.brick_health().err().and_then(|_| peer.mark()))
        };
        self.peers().into_iter().flat_map(of).collect()
    }

    /// Whether any node other than its own can use the brick `name`. One with another ledger may not know of it.
    pub fn is_heard_by_any(&self, name: &str) -> bool {
        let is_current = |peer: &Rc<Peer>| {
            let digest = peer.live_beacon().ok().and_then(|beacon| Some(beacon.cluster?.1));
            peer.node_health().is_ok() && digest == self.ledger_digest()
        };
        self.peers().into_iter().filter(is_current).any(|peer| {
            let Some(node) = peer.node().map(|seen| seen.beacon) else { return false };
            node.name != name && !node.unusable.iter().any(|unusable| unusable == name)
        })
    }

    /// Whether the keys of `brick` have their quorums without it, for us and for every node that
    /// would have them with it. If its holdings are not known, all keys must.
    pub fn can_spare(&self, brick: &str) -> bool {
        let peers = self.named_peers();
        let known = peers.get(brick).filter(|peer| peer.brick().is_some());
        let ranges = known.map_or(vec![Rgid::ALL], |peer| {
            peer.holdings().iter().map(|holding| holding.rgid).collect()
        });
        let has_quorums = |unusable: &[String], with_it: bool| {
            self.has_quorums(&ranges, |peer| match peer.name() {
                name if name == brick => with_it,
                name => peer.is_dependable() && !peer.is_full() && !unusable.contains(&name),
            })
        };
        let needs_it = |peer: &Rc<Peer>| {
            let node = peer.node();
            let unusable = node.as_ref().map_or(&[][..], |seen| &seen.beacon.unusable);
            unusable.iter().any(|name| name != brick)
                && has_quorums(unusable, true)
                && !has_quorums(unusable, false)
        };
        has_quorums(&[], false)
            && !peers.values().filter(|peer| peer.node_health().is_ok()).any(needs_it)
    }

    /// The nodes that answer, in the order in which they act for `brick`.
    pub fn ring_after(&self, brick: &str) -> Vec<(String, Rc<Peer>)> {
        let mut nodes: Vec<_> =
            self.named_peers().into_iter().filter(|(_, peer)| peer.node_health().is_ok()).collect();
        nodes.sort_by(|a, b| ring::turn(brick, &a.0).cmp(&ring::turn(brick, &b.0)));
        nodes
    }
}

/// Reports each near brick or node that is silent to one node. If that does not take the matter on, the next
/// report goes to the one after it: `declined` and the result count those, for each brick.
pub async fn report(
    view: &ClusterView,
    declined: &BTreeMap<String, usize>,
) -> BTreeMap<String, usize> {
    let is_suspect =
        |peer: &Rc<Peer>| peer.is_near() && (peer.is_suspect() || peer.is_node_suspect());
    let mut suspects =
        if view.peers().iter().any(is_suspect) { view.named_peers() } else { BTreeMap::new() };
    suspects.retain(|_, peer| is_suspect(peer));
    let report = async |brick: String| {
        let (ring, turn) = (view.ring_after(&brick), declined.get(&brick).copied().unwrap_or(0));
        let request = Request::Recovery(Box::new(Recovery::Suspect { brick: brick.clone() }));
        let reply = match turn.checked_rem(ring.len()) {
            Some(place) => ring[place].1.ask_node(request, 2 * view.beacon_period()).await.ok(),
            None => None,
        };
        (brick, turn + usize::from(reply != Some(Reply::Done)))
    };
    join_all(suspects.into_keys().map(report)).await.into_iter().collect()
}
