//! What the pub/sub actor is told: by its node's gateway, by other nodes, and by its own tasks.

use std::sync::Arc;

use bytes::Bytes;

use super::inbox::Inbox;
use crate::actors::supervision::Responder;
use crate::bridge::ReplyTo;
use crate::protocol::Reply;
use crate::protocol::gateway::{Fetch, Message, Publishing, Topic, TopicKind};

/// Answered with the number of receivers, once the message is queued for each.
pub struct Publish {
    pub message: Option<Message>,
    pub done: Responder<u64>,
}

/// A copy has no message, so that a doubled one is published once.
impl Clone for Publish {
    fn clone(&self) -> Publish {
        Publish { message: None, done: Responder::nobody() }
    }
}

/// Answered once the nodes that answer have heard of it.
#[derive(Clone)]
pub struct Subscribe {
    pub client: u64,
    pub inbox: Arc<Inbox>,
    pub topics: Vec<Topic>,
    pub done: Responder<()>,
}

/// The same. Without `topics`, from all.
#[derive(Clone)]
pub struct Unsubscribe {
    pub client: u64,
    pub topics: Option<Vec<Topic>>,
    pub done: Responder<()>,
}

/// The names of the topics of this kind that have a subscriber on any node.
#[derive(Clone)]
pub struct ListTopics(pub TopicKind, pub Responder<Vec<Bytes>>);

/// For each topic its subscribers on all nodes, perhaps with those of the patterns that match it.
#[derive(Clone)]
pub struct CountSubscribers {
    pub topics: Vec<Topic>,
    pub with_patterns: bool,
    pub done: Responder<Vec<u64>>,
}

/// The node stops. Answered once the others have all its messages, and know that.
#[derive(Clone)]
pub struct Retire(pub Responder<()>);

/// From another node.
#[derive(Clone)]
pub struct FetchMessages(pub Fetch, pub ReplyTo);

/// From another node, which is about to publish.
#[derive(Clone)]
pub struct Invitation {
    pub node: String,
    pub publishing: Publishing,
    pub reply: ReplyTo,
}

/// The other nodes have answered the invitations of this spell, or their time is up.
#[derive(Clone)]
pub struct InvitationsAnswered(pub u64);

/// A fetch from `node` is over; without a `reply` if its link has failed.
#[derive(Clone)]
pub struct MessagesFetched {
    pub node: String,
    pub number: u64,
    pub reply: Option<Reply>,
}

/// Something may have waited long enough.
#[derive(Clone)]
pub struct Recheck;
