//! A node as one of a Redis Cluster. The hash slots are shared among the gateways that serve, only so that
//! a client knows several: each serves every key.
//!
//! Clients are told each node's cluster port. That is the only way to know them from plain clients, which
//! must get neither a redirection nor a part of the keys.

use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Outcome;
use super::executor::Executor;
use super::failure::Failure;
use super::identity::Ends;
use crate::actors::roster::{Entry, List, Survey};
use crate::protocol::Endpoint;
use crate::resp::commands::Error;
use crate::resp::commands::failover::{ClusterQuestion, HASH_SLOTS, hash_slot};
use crate::resp::wire::Value;

/// After a node has come or gone, the others take up to this long to agree on who shows the keys.
const AGREEMENT_TIME: Duration = Duration::from_secs(2);

/// A gateway, and its part of the hash slots.
struct Shard<'a> {
    entry: &'a Entry,
    endpoint: Endpoint,
    slots: RangeInclusive<usize>,
}

/// The 40 hex digits by which Redis's clients know a node.
pub fn node_id(entry: &Entry) -> String {
    sha1_smol::Sha1::from(&entry.name).digest().to_string()
}

fn shards<'a>(list: &'a List, ends: &Ends) -> Vec<Shard<'a>> {
    // Some clients ask only the first node for its keys.
    let mut open: Vec<_> = list.shards().collect();
    open.sort_by_key(|&(entry, _)| Some(entry) != list.lister());
    let count = open.len();
    let shard = |(index, (entry, port)): (usize, (&'a Entry, u16))| Shard {
        entry,
        endpoint: Endpoint { port, ..ends.reach(&entry.card.endpoint) },
        slots: index * HASH_SLOTS / count..=(index + 1) * HASH_SLOTS / count - 1,
    };
    open.into_iter().enumerate().map(shard).collect()
}

/// Where a client that is turned away is to take `key`. If it `needs_known` nodes, that is the one that
/// has been listed for longest.
pub(super) fn redirection(
    list: &List,
    ends: &Ends,
    key: &[u8],
    needs_known: bool,
) -> Option<Failure> {
    let slot = hash_slot(key);
    let is_fit = |shard: &Shard| {
        if needs_known { Some(shard.entry) == list.lister() } else { shard.slots.contains(&slot) }
    };
    let target = shards(list, ends).into_iter().find(is_fit)?;
    list.turns_away().then_some(Failure::Moved { slot, to: target.endpoint })
}

/// Whether this node shows cluster clients all keys, or none.
pub(super) async fn lists_keys(executor: &Executor) -> Result<bool, Failure> {
    let deadline = Instant::now() + AGREEMENT_TIME;
    loop {
        let list = executor.node()?.roster.ask(Survey).await?;
        match list.agreed_lister() {
            _ if list.turns_away() => return Err(Failure::OutOfCluster),
            Some(lister) => return Ok(list.is_own(lister)),
            None if Instant::now() >= deadline => return Err(Failure::NoLister),
            None => sleep(AGREEMENT_TIME / 40).await,
        }
    }
}

pub(super) async fn answer(question: ClusterQuestion, executor: &Executor, ends: &Ends) -> Outcome {
    if !executor.failover.cluster {
        // Clients ask in order to learn whether they have reached a cluster, and know these words.
        return Err(Error::Argument("This instance has cluster support disabled").into());
    } else if let ClusterQuestion::SlotOf(slot) = question {
        return Ok(Value::count(slot));
    }
    let list = executor.node()?.roster.ask(Survey).await?;
    let (own, shards) = (list.own.as_ref().ok_or(Failure::NoNode)?, shards(&list, ends));
    Ok(match question {
        ClusterQuestion::Slots => Value::Array(shards.iter().map(Shard::as_slots).collect()),
        ClusterQuestion::Shards => Value::Array(shards.iter().map(Shard::as_shard).collect()),
        ClusterQuestion::Nodes => {
            Value::Verbatim(shards.iter().map(|shard| shard.as_line(&list)).collect())
        }
        ClusterQuestion::Info => {
            let (is_ok, count) = (shards.iter().any(|shard| shard.entry.card.serves), shards.len());
            let (state, ok, failed) =
                if is_ok { ("ok", HASH_SLOTS, 0) } else { ("fail", 0, HASH_SLOTS) };
            Value::Verbatim(format!(
                "cluster_state:{state}\r\ncluster_slots_assigned:{HASH_SLOTS}\r\ncluster_slots_ok:{ok}\r\n\
                 cluster_slots_pfail:0\r\ncluster_slots_fail:{failed}\r\ncluster_known_nodes:{count}\r\n\
                 cluster_size:{count}\r\ncluster_current_epoch:0\r\ncluster_my_epoch:0\r\n"
            ))
        }
        ClusterQuestion::Id => Value::text(node_id(own)),
        ClusterQuestion::Replicas | ClusterQuestion::SlotOf(_) => Value::Array(Vec::new()),
    })
}

impl Shard<'_> {
    fn bounds(&self) -> Vec<Value> {
        vec![Value::count(*self.slots.start()), Value::count(*self.slots.end())]
    }

    fn as_slots(&self) -> Value {
        let Endpoint { host, port } = &self.endpoint;
        let node = [
            Value::text(host),
            Value::count(*port),
            Value::text(node_id(self.entry)),
            Value::Map(Vec::new()),
        ];
        Value::Array([self.bounds(), vec![Value::Array(node.into())]].concat())
    }

    fn as_shard(&self) -> Value {
        let node = Value::fields([
            ("id", Value::text(node_id(self.entry))),
            ("port", Value::count(self.endpoint.port)),
            ("ip", Value::text(&self.endpoint.host)),
            ("endpoint", Value::text(&self.endpoint.host)),
            ("role", Value::text("master")),
            ("replication-offset", Value::Integer(0)),
            ("health", Value::text("online")),
        ]);
        Value::fields([("slots", Value::Array(self.bounds())), ("nodes", Value::Array(vec![node]))])
    }

    /// Its line of `CLUSTER NODES`. There is no cluster bus, so that has the port 0.
    fn as_line(&self, list: &List) -> String {
        let flags = if list.is_own(self.entry) { "myself,master" } else { "master" };
        let (id, Endpoint { host, port }) = (node_id(self.entry), &self.endpoint);
        format!(
            "{id} {host}:{port}@0 {flags} - 0 0 0 connected {}-{}\n",
            self.slots.start(),
            self.slots.end()
        )
    }
}
