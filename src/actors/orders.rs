//! How a detector or a restart actor gets something done to a brick: by an order to its own node.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::beacon::{ClusterView, Peer};
use crate::bridge::ReplyTo;
use crate::protocol::recovery::{Order, Recovery};
use crate::protocol::{Address, Refusal, Reply, Request};

/// Runs an operator's command, given the name and the address of a node.
pub type HostDriver =
    Rc<dyn Fn(&str, &Address) -> LocalBoxFuture<'static, Result<(), Box<dyn std::error::Error>>>>;

/// Longer than any order takes its brick's node.
pub const ORDER_TIMEOUT: Duration = Duration::from_secs(40);

/// From a node's detector to its restart actor: two detectors find the node's own brick slow.
#[derive(Clone)]
pub struct RebootSlow {
    /// The node of the other detector.
    pub by: String,
    pub evidence: Evidence,
    pub reply: ReplyTo,
}

impl actix::Message for RebootSlow {
    type Result = ();
}

#[derive(Clone)]
pub enum Evidence {
    /// Its disk has not moved for this long.
    Stuck(Duration),
    /// The statistics in which it is unlike the other bricks.
    Anomalies(Vec<String>),
}

pub fn peer_named(view: &ClusterView, brick: &str) -> Result<Rc<Peer>, Refusal> {
    let mut peers = view.named_peers();
    peers.remove(brick).ok_or_else(|| {
        let names: Vec<_> = peers.into_keys().take(10).collect();
        Refusal::Invalid(format!("there is no such brick; the names include {}", names.join(", ")))
    })
}

/// Sends an order to the brick's own node.
pub async fn send(
    view: &ClusterView,
    brick: &str,
    order: Order,
    time_limit: Duration,
) -> Result<Reply, Refusal> {
    let request =
        Request::Recovery(Box::new(Recovery::Order { brick: brick.into(), order, relayed: true }));
    match peer_named(view, brick)?.ask_node(request, time_limit).await {
        Ok(Reply::Refused(refusal)) => Err(refusal),
        Ok(reply) => Ok(reply),
        Err(why) => Err(Refusal::NotNow(format!("its node cannot be reached: {why}"))),
    }
}
