//! What the nodes tell each other for their gateways' sake: where Redis clients can go, what
//! those publish and subscribe to, and their scripts. No brick has a part in it.

use std::net::IpAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Endpoint;

/// What a node says of its gateway.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// Where Redis clients reach it.
    pub endpoint: Endpoint,
    /// The port on the same host that is for the clients of a Redis Cluster.
    pub cluster_port: Option<u16>,
    /// It has the quorums of every key, and is not stopping.
    pub serves: bool,
    /// Since when no client has been given a list of nodes without it, as Unix time.
    pub listed_since_ms: u64,
    /// The node that, as far as it knows, shows cluster clients the keys.
    pub lister: Option<String>,
}

/// Asks a node for its [`Card`], and tells it what clients were told of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RollCall {
    /// Some were given a list of nodes without it.
    pub was_left_out: bool,
    /// The hosts of the Sentinel clients that were sent to it, and how many milliseconds ago the first was.
    pub referred: Vec<(IpAddr, u64)>,
}

/// The three ways to subscribe. A pattern hears of plain channels, and not of shard channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TopicKind {
    Channel,
    Pattern,
    Shard,
}

/// What a client subscribes to.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Topic(pub TopicKind, pub Bytes);

/// What a client publishes: a plain or a shard channel, and a payload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message(pub Topic, pub Bytes);

/// About what a topic or a message takes beside its text.
const ITEM_BYTES: usize = 96;

impl Topic {
    pub fn bytes(&self) -> usize {
        ITEM_BYTES + self.1.len()
    }
}

impl Message {
    pub fn bytes(&self) -> usize {
        self.0.bytes() + self.1.len()
    }
}

/// How far one start of a node's pub/sub actor has come as a publisher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publishing {
    /// Differs for each start.
    pub instance: u64,
    /// Rises when it begins to publish, and again when it has stopped and all is fetched.
    pub spell: u64,
    /// How many messages its clients have published, wanted or not.
    pub total: u64,
}

impl Publishing {
    pub fn is_active(self) -> bool {
        self.spell % 2 == 1
    }
}

/// From a node that has subscribers to one whose clients may publish. It may be repeated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fetch {
    /// The names of the two. Another node may have taken the address of the second.
    pub node: String,
    pub from: String,
    /// As the last [`News`] had it. Without one, a session begins.
    pub session: Option<u64>,
    /// A random name for these fetches, and their count, so that a late one undoes nothing.
    pub series: u64,
    pub number: u64,
    /// So many messages of the session have arrived, and need not be kept.
    pub received: u64,
    /// The topics whose numbers of subscribers have changed, with those numbers.
    pub changes: Vec<(Topic, u32)>,
    /// The answer may wait for a message.
    pub waits: bool,
}

/// The answer to a [`Fetch`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct News {
    /// `None` if the session has ended, and its messages are gone.
    pub session: Option<u64>,
    pub publishing: Publishing,
    /// Those after the `received` ones.
    pub messages: Vec<Message>,
    /// No further message waits.
    pub is_all: bool,
}

/// How far the scripts of one start of a node have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShelfMark {
    pub instance: u64,
    pub serial: u64,
}

impl ShelfMark {
    pub fn is_behind(self, other: ShelfMark) -> bool {
        self.instance != other.instance || self.serial < other.serial
    }
}

/// Some of a node's scripts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScriptPage {
    pub through: ShelfMark,
    pub is_last: bool,
    /// How often all scripts have been flushed, if the node has heard.
    pub flushes: Option<u64>,
    pub sources: Vec<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum GatewayRequest {
    Roll(RollCall),
    /// This node is about to publish. Answered once the other has told it all its topics.
    Invite {
        node: String,
        publishing: Publishing,
    },
    Fetch(Fetch),
    /// The node of this name has loaded or flushed scripts. Answered once they are fetched.
    ScriptsChanged(String),
    Scripts {
        after: ShelfMark,
        wants_all: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum GatewayReply {
    /// `None` from a node without a gateway.
    Card(Option<Card>),
    News(News),
    Scripts(ScriptPage),
}

impl GatewayRequest {
    pub fn payload_bytes(&self) -> usize {
        let GatewayRequest::Fetch(fetch) = self else { return 0 };
        fetch.changes.iter().map(|(topic, _)| topic.bytes()).sum()
    }
}

impl GatewayReply {
    pub fn payload_bytes(&self) -> usize {
        match self {
            GatewayReply::Card(_) => 0,
            GatewayReply::News(news) => news.messages.iter().map(Message::bytes).sum(),
            GatewayReply::Scripts(page) => page.sources.iter().map(Bytes::len).sum(),
        }
    }
}
