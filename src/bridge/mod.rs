//! Carries requests and replies between actors.
//!
//! A connection is a pair of bounded [`pipe`]s. A [`Network`] either hands both ends to actors of
//! one process ([`local`]) or pumps them through a socket as framed msgpack ([`tcp`]). The calling
//! side ([`Link`]) and the serving side ([`Service`]) sit above that, and cannot tell which.

mod frame;
mod link;
pub mod local;
mod login;
pub mod pipe;
#[cfg(test)]
mod recorded;
mod service;
pub mod tcp;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::{Arc, OnceLock};

use futures_util::future::LocalBoxFuture;

#[cfg(any(test, fuzzing))]
pub use frame::FrameDecoder;
pub use frame::{Frame, Wire};
pub use link::{Link, LinkError, Pending, call_once};
pub use service::{Caller, Port, ReplyTo, Requests, Service};

use crate::protocol::{ClusterId, Endpoint, Reply, Request};

/// What may wait in one direction of a connection. One larger message still passes alone.
const PIPE_BYTES: usize = 64 << 20;

/// The cluster that a process belongs to, once it knows. It never changes.
pub type ClusterCell = Arc<OnceLock<ClusterId>>;

/// One end of a connection. Dropping either half closes that direction.
pub struct End<Out, In> {
    pub outgoing: pipe::Sender<Out>,
    pub incoming: pipe::Receiver<In>,
}

pub type ClientEnd = End<Request, Reply>;
pub type ServerEnd = End<Reply, Request>;

/// Both ends of a new connection.
pub fn connection() -> (ClientEnd, ServerEnd) {
    let (send_requests, requests) = pipe::new(PIPE_BYTES);
    let (send_replies, replies) = pipe::new(PIPE_BYTES);
    (
        End { outgoing: send_requests, incoming: replies },
        End { outgoing: send_replies, incoming: requests },
    )
}

/// Opens connections.
pub trait Network {
    fn dial(&self, to: &Endpoint) -> LocalBoxFuture<'static, io::Result<ClientEnd>>;
}
