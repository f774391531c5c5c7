//! The gateways that a node knows, and where its clients should go.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::gateway::Card;

/// A Sentinel client connects within this long of its question.
pub const CONNECT_TIME: Duration = Duration::from_secs(2);

/// Only so many other nodes are called and listed, which bounds the traffic in a large cluster.
pub const MAX_OTHERS: usize = 32;

pub type Hosts = BTreeMap<IpAddr, Range<Instant>>;

/// A node with a gateway.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub name: String,
    pub card: Card,
}

/// What the roster actor publishes.
#[derive(Clone, Default)]
pub struct List {
    /// `None` for a node without a gateway.
    pub own: Option<Entry>,
    /// The gateways that clients should use, by name. That is the own one alone if there is no better.
    pub open: Vec<Entry>,
    /// None of those answers this node, which may be cut off.
    pub is_guess: bool,
    /// The node is stopping.
    pub is_leaving: bool,
    /// When Sentinel clients connect from each host: those that this node has named itself to, and those
    /// that another has sent here.
    pub(super) asked: Hosts,
    pub(super) referred: Hosts,
}

impl List {
    pub fn is_own(&self, entry: &Entry) -> bool {
        self.own.as_ref().is_some_and(|own| own.name == entry.name)
    }

    /// Whether clients are better off at another node.
    pub fn turns_away(&self) -> bool {
        !self.open.is_empty() && !self.open.iter().any(|entry| self.is_own(entry))
    }

    /// The open gateway that is `turns` after the first from `name` on, round the ring. All nodes
    /// thus send the clients of one that has gone to the same other.
    pub fn open_from(&self, name: &str, turns: usize) -> Option<&Entry> {
        let first = self.open.partition_point(|entry| entry.name.as_str() < name);
        self.open.get((first + turns).checked_rem(self.open.len())?)
    }

    /// The gateways that share the hash slots, each with its cluster port. All nodes leave out the same ones.
    pub fn shards(&self) -> impl Iterator<Item = (&Entry, u16)> {
        self.open
            .iter()
            .filter_map(|entry| Some((entry, entry.card.cluster_port?)))
            .take(MAX_OTHERS)
    }

    /// Cluster clients join the keys of all nodes, so one shows them all. It is the one that has been
    /// listed for longest, since even a client whose list is old knows that one.
    pub fn lister(&self) -> Option<&Entry> {
        self.shards().map(|(entry, _)| entry).min_by_key(|entry| entry.card.listed_since_ms)
    }

    /// The same, if all the others take it for that too. While a link is down, their lists differ.
    pub fn agreed_lister(&self) -> Option<&Entry> {
        let mut others = self.shards().filter(|(entry, _)| !self.is_own(entry));
        self.lister().filter(|lister| {
            others.all(|(entry, _)| entry.card.lister.as_ref() == Some(&lister.name))
        })
    }

    /// Whether a connection from `host` that was made at `connected` is taken for a Sentinel client's.
    pub fn expects(&self, host: IpAddr, connected: Instant) -> bool {
        let has_asked = self.asked.get(&host).is_some_and(|span| span.contains(&connected));
        has_asked || self.referred.get(&host).is_some_and(|span| span.contains(&connected))
    }

    /// Word of a client that was sent here may come long after the client.
    pub fn has_referrals(&self) -> bool {
        !self.referred.is_empty()
    }

    /// Whether a client was given this node's address within `time`.
    pub fn has_directed_within(&self, time: Duration) -> bool {
        self.asked.values().any(|span| span.start.elapsed() < time)
    }
}
