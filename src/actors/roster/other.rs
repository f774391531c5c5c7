//! What the roster knows of one other gateway, and the roll call that asks it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use crate::actors::beacon::Peer;
use crate::protocol::gateway::{Card, GatewayReply, GatewayRequest, RollCall};
use crate::protocol::{Reply, Request};

pub const ROLL_TIMEOUT: Duration = Duration::from_millis(200);

/// Another node with a gateway.
pub struct Other {
    pub peer: Rc<Peer>,
    pub card: Card,
    /// When it was asked for that card, and when for the last one that it failed to give.
    pub heard: Instant,
    pub missed: Option<Instant>,
    /// What it has yet to be told.
    pub was_left_out: bool,
    pub referred: BTreeMap<IpAddr, Instant>,
}

impl Other {
    pub fn new(peer: Rc<Peer>, card: Card, heard: Instant) -> Other {
        Other { peer, card, heard, missed: None, was_left_out: false, referred: BTreeMap::new() }
    }

    /// Whether it has yet to be told something, and could be.
    pub fn is_owed_word(&self) -> bool {
        let has_word = !self.referred.is_empty() || (self.was_left_out && self.card.serves);
        has_word && self.peer.node_health().is_ok()
    }

    /// Asks for its card. Yields what it was told, and its answer.
    pub fn call(&self) -> impl Future<Output = (RollCall, Option<Card>)> + use<> {
        let since = |(&host, at): (&IpAddr, &Instant)| (host, at.elapsed().as_millis() as u64);
        let call = RollCall {
            was_left_out: self.was_left_out,
            referred: self.referred.iter().map(since).collect(),
        };
        let peer = self.peer.clone();
        async move { (call.clone(), ask_for_card(&peer, call).await) }
    }

    /// Takes the outcome of a [`call`](Self::call) that `began` then.
    pub fn note_call(&mut self, (told, card): (RollCall, Option<Card>), began: Instant) {
        let Some(card) = card else { return self.missed = Some(began) };
        self.hear(card, began);
        self.was_left_out &= !told.was_left_out;
        self.referred.retain(|host, _| told.referred.iter().all(|(told, _)| told != host));
    }

    pub fn answers(&self) -> bool {
        self.peer.node_health().is_ok() && self.missed.is_none_or(|at| at < self.heard)
    }

    pub fn hear(&mut self, card: Card, asked: Instant) {
        if asked >= self.heard {
            let endpoint = card.endpoint.as_told_by(&self.peer.address.host);
            (self.card, self.heard) = (Card { endpoint, ..card }, asked);
        }
    }
}

async fn ask_for_card(peer: &Peer, call: RollCall) -> Option<Card> {
    let request = Request::Gateway(Box::new(GatewayRequest::Roll(call)));
    let Ok(Reply::Gateway(reply)) = peer.ask_node(request, ROLL_TIMEOUT).await else { return None };
    if let GatewayReply::Card(card) = *reply { card } else { None }
}
