//! The tasks that ask for beacons, and tell the beacon actor what happens.
//!
//! Beacons are asked for rather than broadcast. That tests the link both ways, and the round trip
//! bounds the error of the clock reading that a beacon carries.

use std::rc::Rc;

use futures_util::future::join;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::BeaconActor;
use super::messages::{BeaconAsked, BrickHeard, LinkChanged, NodeHeard, Origin, RoundTrip};
use super::peer::{Peer, PeerState, REFRESH_TIMEOUT};
use super::view::ClusterView;
use crate::actors::supervision::{Mailbox, Published};
use crate::bridge::Link;
use crate::protocol::{LatencyBeacon, Reply, Request};

/// How often a peer is asked.
#[derive(Clone)]
pub struct Rhythm {
    pub(super) state: Published<PeerState>,
    /// Ends the wait for a far peer's turn.
    pub hurry: Rc<Notify>,
}

/// Asks over `link` once in each beacon period, and at once when it has connected. A far peer that
/// has answered is left alone until its turn.
pub async fn keep_polling(
    link: Rc<Link>,
    origin: Origin,
    rhythm: Rhythm,
    view: ClusterView,
    mailbox: Mailbox<BeaconActor>,
    mut latency: impl FnMut() -> LatencyBeacon,
) {
    // Bounded by the link, which gives up on a silent peer and on unanswered requests.
    let mut polls = FuturesUnordered::new();
    let (mut next_poll, mut last_poll) = (Instant::now(), Instant::now());
    loop {
        tokio::select! {
            biased;
            Some((asked, reply)) = polls.next() => {
                if let Ok(reply) = reply {
                    let far_periods = rhythm.state.read(|state| state.far_periods).filter(|_| asked == last_poll);
                    if let Some(periods) = far_periods.map(u64::from) {
                        // Spread at random, so that the turns of a cluster that started together do not come together.
                        next_poll = asked + view.beacon_period() * view.host.random(1..2 * periods) as u32;
                    }
                    pass_on(&mailbox, origin.clone(), asked, reply);
                }
            }
            () = link.changed() => {
                if link.health().is_ok() {
                    next_poll = Instant::now();
                }
                mailbox.tell(LinkChanged(origin.clone()));
            }
            () = rhythm.hurry.notified() => next_poll = next_poll.min(last_poll + view.beacon_period()),
            () = sleep_until(next_poll) => {
                let asked = Instant::now();
                (last_poll, next_poll) = (asked, asked + view.beacon_period());
                if let Ok(pending) = link.call(Request::Beacon(latency())) {
                    polls.push(async move { (asked, pending.await) });
                }
                mailbox.tell(BeaconAsked(origin.clone()));
            }
        }
    }
}

/// Asks for both beacons now, from whichever of the two is not silent.
pub async fn poll_now(peer: &Peer, mailbox: &Mailbox<BeaconActor>) {
    let (asked, request) = (Instant::now(), Request::Beacon(LatencyBeacon::default()));
    let (node_link, brick_link) = peer.read(|state| (state.node.link_id, state.brick.link_id));
    let origin = |link| Origin { address: peer.address.clone(), link };
    let node = async {
        let reply = peer.ask_node(request.clone(), REFRESH_TIMEOUT).await;
        reply.map(|reply| pass_on(mailbox, origin(node_link), asked, reply))
    };
    let brick = async {
        peer.brick_health()?;
        let reply = peer.ask_brick(request.clone(), REFRESH_TIMEOUT).await;
        reply.map(|reply| pass_on(mailbox, origin(brick_link), asked, reply))
    };
    let _ = join(node, brick).await;
}

fn pass_on(mailbox: &Mailbox<BeaconActor>, origin: Origin, asked: Instant, reply: Reply) {
    let trip = RoundTrip { asked, received: Instant::now() };
    match reply {
        Reply::NodeBeacon(beacon) => mailbox.tell(NodeHeard(origin, trip, beacon)),
        Reply::Beacon(beacon) => mailbox.tell(BrickHeard(origin, trip, beacon)),
        _ => {}
    }
}

/// Makes the paper's latency beacons for the brick of `peer`, each for the time since the last.
pub fn latency_beacons(peer: Rc<Peer>) -> impl FnMut() -> LatencyBeacon {
    let mut latency_us = 0u64;
    move || {
        let (requests, took) =
            peer.with_data_link(|link| Ok(link.take_answered())).unwrap_or_default();
        if let Some(mean) = took.checked_div(requests) {
            latency_us = latency_us.midpoint(mean.as_micros() as u64);
        }
        LatencyBeacon { latency_us, requests: requests.into() }
    }
}
