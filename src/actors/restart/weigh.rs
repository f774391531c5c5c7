//! Weighing a report of silence. A brick that any node hears is healthy, whoever cannot reach it.

use std::rc::Rc;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::messages::Finding;
use crate::actors::beacon::Peer;
use crate::actors::orders;
use crate::actors::replica::OwnBrick;
use crate::protocol::recovery::{Order, ProbeResult, Recovery};
use crate::protocol::{Refusal, Reply, Request};

/// Probes `brick`, which is at `peer`, through the near nodes, and through all if a silent node
/// `needs_majority`. A refusal leaves it to the next in the ring.
pub async fn weigh(
    own: &OwnBrick,
    brick: &str,
    peer: &Peer,
    needs_majority: bool,
) -> Result<Finding, Refusal> {
    if !peer.is_suspect() && !peer.is_node_suspect() {
        return Ok(Finding::Handled);
    }
    let (view, time_limit) = (&own.view, own.beacon_period);
    let probe = async |(name, node): (String, Rc<Peer>)| {
        let request = Request::Recovery(Box::new(Recovery::Probe { brick: brick.into() }));
        match node.ask_node(request, time_limit).await {
            Ok(Reply::ProbeResult(result)) => Some((name, result)),
            _ => None,
        }
    };
    let mut nodes = view.ring_after(brick);
    nodes.retain(|(_, node)| node.is_near() || (needs_majority && peer.is_node_suspect()));
    let probes: Vec<_> =
        join_all(nodes.into_iter().map(probe)).await.into_iter().flatten().collect();
    let brick_is_heard = probes.iter().any(|(_, result)| result.hears_brick);
    let node_is_heard = probes.iter().any(|(_, result)| result.hears_node);
    // A silent node is restarted with its brick, unless that still serves and is needed.
    if brick_is_heard && (node_is_heard || !view.can_spare(brick)) {
        Ok(Finding::Handled)
    } else if peer.node_health().is_ok() {
        let order = Order::RestartSilent { by: own.name.clone() };
        orders::send(view, brick, order, time_limit).await.map(|_| Finding::Handled)
    } else if node_is_heard {
        Err(Refusal::NotNow("another node can reach its node".into()))
    } else if probes.first().is_none_or(|(name, _)| *name != own.name) {
        Err(Refusal::NotNow("it is another node's turn".into()))
    } else {
        Ok(Finding::HostSilent { probed: probes.len() })
    }
}

/// Whether this node hears `peer`. A far one is asked first, since its last beacon may be old.
pub async fn probe(peer: Option<Rc<Peer>>) -> ProbeResult {
    let Some(peer) = peer else { return ProbeResult { hears_brick: false, hears_node: false } };
    let (began, is_near) = (Instant::now(), peer.is_near());
    if !is_near {
        peer.refresh().await;
    }
    let is_fresh = |asked: Option<Instant>| is_near || asked >= Some(began);
    ProbeResult {
        hears_brick: !peer.is_suspect() && is_fresh(peer.brick().map(|seen| seen.asked)),
        hears_node: peer.node_health().is_ok() && is_fresh(peer.node().map(|seen| seen.asked)),
    }
}
