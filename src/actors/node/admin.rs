//! What a node's own process can ask of it, without a connection.

use std::rc::Rc;

use tokio::time::Instant;

use super::{NodeHandle, ORDER_TIMEOUT, State};
use crate::actors::beacon::ClusterView;
use crate::actors::beacon::Peer;
use crate::actors::beacon::unfilled;
use crate::protocol::recovery::Event;
use crate::protocol::{Refusal, Reply, Request, Traffic};
use crate::{BrickState, Status};

/// The counters of a node and its brick, each with the time of its beacon. Far cheaper than a status.
pub struct Counters {
    pub name: String,
    pub serves: bool,
    pub restarts: u64,
    pub traffic: Option<(Instant, Traffic)>,
    pub requests: Option<(Instant, u64)>,
}

#[derive(Clone)]
pub struct Admin(Rc<State>);

impl NodeHandle {
    pub fn admin(&self) -> Admin {
        Admin(self.state.clone())
    }
}

impl Admin {
    fn dlib(&self) -> &ClusterView {
        &self.0.dlib
    }

    pub fn name(&self) -> &str {
        &self.0.plan.name
    }

    pub fn allows_faults(&self) -> bool {
        self.0.plan.recovery.faults_allowed()
    }

    pub fn can_add(&self) -> bool {
        self.0.plan.grower.is_some()
    }

    pub fn unix_ms(&self) -> u64 {
        self.dlib().unix_ms()
    }

    /// By the last beacons.
    pub fn status(&self) -> Status {
        self.dlib().status()
    }

    pub async fn fresh_status(&self) -> Status {
        self.dlib().refresh().await;
        self.status()
    }

    pub async fn events(&self) -> Vec<Event> {
        self.0.all_events().await
    }

    pub fn counters(&self) -> Vec<Counters> {
        let pulse = |(name, peer): (String, Rc<Peer>)| {
            let (node, brick) = (peer.node(), peer.brick());
            let requests = brick.as_ref().filter(|seen| !seen.silent).map(|seen| {
                let queues = seen.beacon.statistics.queues();
                (
                    seen.asked,
                    queues.iter().fold(0, |sum, queue| queue.successes.saturating_add(sum)),
                )
            });
            Counters {
                name,
                serves: peer.usable().is_ok()
                    || (peer.brick_health().is_ok() && peer.holdings().is_empty()),
                restarts: node.as_ref().map_or(0, |seen| seen.beacon.restarts),
                traffic: (node.as_ref().filter(|seen| !seen.silent))
                    .map(|seen| (seen.asked, seen.beacon.traffic.clone().unwrap_or_default())),
                requests,
            }
        };
        self.dlib().named_peers().into_iter().map(pulse).collect()
    }

    /// Has the node do what the command line would ask of it.
    pub async fn ask(&self, request: Request) -> Reply {
        let Some(own) = self.0.own_peer() else { return Reply::Refused(Refusal::Unsupported) };
        own.ask_node(request, ORDER_TIMEOUT)
            .await
            .unwrap_or_else(|why| Reply::Failed(why.to_string()))
    }

    /// Whether every key can be read and written through this node, or why not.
    pub fn check_ready(&self) -> Result<(), String> {
        match self.dlib().is_available() {
            true => Ok(()),
            false => Err(self.absentees(None)),
        }
    }

    /// Whether its own brick serves all that it should, or why not.
    pub fn check_brick(&self) -> Result<(), String> {
        let (_, beacon) = self.0.own_replica()?;
        let ledger = self.dlib().ledger().ok_or("it has no ledger yet")?;
        match unfilled(&ledger, &beacon).is_empty() {
            true => Ok(()),
            false => Err("its brick is still being filled".into()),
        }
    }

    /// Whether every key would still be served without this node, by fresh beacons; or why not.
    pub async fn check_safe_to_stop(&self) -> Result<(), String> {
        self.dlib().refresh().await;
        match self.0.others_suffice() {
            true => Ok(()),
            false => Err(self.absentees(Some(&self.0.plan.name))),
        }
    }

    fn absentees(&self, except: Option<&String>) -> String {
        if self.dlib().ledger().is_none() {
            return self.dlib().why_no_cluster();
        }
        let status = self.dlib().status();
        let others = status.bricks.iter().filter(|brick| Some(&brick.name) != except);
        let absent = others.filter(|brick| brick.state != BrickState::Online);
        let absent: String =
            absent.map(|brick| format!("; {} is {}", brick.name, brick.state)).collect();
        format!(
            "some keys {} too few copies online{absent}",
            if except.is_some() { "would have" } else { "have" }
        )
    }
}
