//! What the other connections of a node can see of one, and the orders that they can give it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio::time::Instant;

use crate::actors::pubsub::Inbox;
use crate::actors::roster::List;
use crate::protocol::Endpoint;
use crate::resp::commands::clients::{ClientType, Condition};
use crate::resp::commands::rights::Rights;
use crate::resp::wire::Protocol;

/// The two ends of a connection. One in memory has none.
#[derive(Clone, Copy, Default)]
pub struct Ends {
    pub peer: Option<SocketAddr>,
    pub local: Option<SocketAddr>,
    /// It has come to the port that only the clients of a Redis Cluster are told of.
    pub is_cluster: bool,
}

impl Ends {
    /// What `INFO` and `HELLO` say that the server is.
    pub fn mode(&self) -> &'static str {
        if self.is_cluster { "cluster" } else { "standalone" }
    }

    /// `endpoint` as this client can reach it, also if it is one that listens on all addresses.
    pub fn reach(&self, endpoint: &Endpoint) -> Endpoint {
        let local = self.local.map(|local| local.ip().to_canonical().to_string());
        endpoint.as_told_by(local.as_ref().unwrap_or(&endpoint.host))
    }
}

pub enum Order {
    /// Close at once. The commands that have been received still run.
    Kill,
    /// Close when that fails no command. The list says where the client can go.
    Part(Arc<List>),
}

pub struct Identity {
    pub id: u64,
    pub ends: Ends,
    pub connected: Instant,
    /// Its last command, and when that came.
    pub command: &'static str,
    pub active: Instant,
    pub table: u8,
    pub protocol: Protocol,
    pub rights: Arc<Rights>,
    pub name: String,
    pub library: String,
    pub library_version: String,
    /// Its channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    pub is_monitor: bool,
    /// The commands that it has queued, if it is in a transaction.
    pub queued: Option<usize>,
    /// Where it hears of `+switch-master`, if it has subscribed to that.
    pub switches: Option<Arc<Inbox>>,
    /// Its client would go to another node if this one closed the connection.
    pub can_move: bool,
    order: Option<Order>,
    waker: Option<Waker>,
}

impl Identity {
    pub fn new(id: u64, ends: Ends, rights: Arc<Rights>) -> Identity {
        Identity {
            id,
            ends,
            connected: Instant::now(),
            command: "NULL",
            active: Instant::now(),
            table: 0,
            protocol: Protocol::Resp2,
            rights,
            name: String::new(),
            library: String::new(),
            library_version: String::new(),
            subscriptions: [0; 3],
            is_monitor: false,
            queued: None,
            switches: None,
            can_move: ends.is_cluster,
            order: None,
            waker: None,
        }
    }

    pub fn give(&mut self, order: Order) {
        if !matches!(self.order, Some(Order::Kill)) {
            self.order = Some(order);
        }
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    pub fn take_order(&mut self) -> Option<Order> {
        self.order.take()
    }

    /// Ready while an order waits. Only the connection's own task may call this.
    pub fn poll_order(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.waker.get_or_insert_with(|| cx.waker().clone());
        if self.order.is_some() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// phpredis crashes if it is redirected to a node that its slots do not name. It cannot be told from
    /// other cluster clients that say nothing of themselves.
    pub fn may_need_known_nodes(&self) -> bool {
        self.ends.is_cluster && self.library.is_empty() && self.protocol == Protocol::Resp2
    }

    /// Whether it is to part while a node with this `list` still listens.
    pub fn should_go(&self, list: &List) -> bool {
        self.can_move && list.turns_away() && !(list.is_leaving && self.may_need_known_nodes())
    }

    fn client_type(&self) -> ClientType {
        if self.subscriptions == [0; 3] { ClientType::Normal } else { ClientType::Subscriber }
    }

    pub fn meets(&self, condition: &Condition, asker: u64) -> bool {
        match condition {
            Condition::Ids(ids) => ids.contains(&(self.id as i64)),
            Condition::Peer(address) => *address == show(self.ends.peer),
            Condition::Local(address) => *address == show(self.ends.local),
            Condition::User(user) => *user == self.rights.user,
            Condition::Type(wanted) => *wanted == self.client_type(),
            Condition::OlderThanSeconds(age) => self.connected.elapsed().as_secs() as i64 >= *age,
            Condition::NotAsker => self.id != asker,
        }
    }

    /// Its line of `CLIENT LIST`.
    pub fn describe(&self) -> String {
        let flag = match self.client_type() {
            _ if self.is_monitor => 'O',
            ClientType::Subscriber => 'P',
            _ if self.queued.is_some() => 'x',
            _ => 'N',
        };
        let Identity { id, name, table, command, library, library_version, .. } = self;
        let [channels, patterns, shards] = self.subscriptions;
        format!(
            "id={id} addr={} laddr={} name={name} age={} idle={} flags={flag} db={table} sub={channels} \
             psub={patterns} ssub={shards} multi={} cmd={command} user={} resp={} lib-name={library} \
             lib-ver={library_version}\n",
            show(self.ends.peer),
            show(self.ends.local),
            self.connected.elapsed().as_secs(),
            self.active.elapsed().as_secs(),
            self.queued.map_or(-1, |count| count as i64),
            self.rights.user,
            self.protocol as u8,
        )
    }
}

pub fn show(address: Option<SocketAddr>) -> String {
    address.map(|address| address.to_string()).unwrap_or_default()
}
