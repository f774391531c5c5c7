//! The serving side of a connection.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use actix::{Message, Recipient};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::pipe::{SendError, Sender};
use super::{ClusterCell, End, Frame, PIPE_BYTES, ServerEnd};
use crate::protocol::planted::Bug;
use crate::protocol::{
    ClusterId, Format, Hello, Refusal, Reply, Request, Role, VALUE_CEILING_BYTES,
};

const MAX_CONNECTIONS: usize = 4096;
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// A live link pings far more often than this.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Once values fill the pipe, small replies have this much left before the caller is dropped.
const SMALL_REPLY_BYTES: usize = 8 << 20;
const NEEDS_ADMIN: &str = "that needs the cluster's credentials: the admin's certificates \
    (--certs), or in a cluster without any, its admin password (DSTORE_ADMIN_PASSWORD)";

/// Requests that arrived together.
pub struct Requests {
    pub caller: Arc<Caller>,
    pub frames: Vec<Frame<Request>>,
}

impl Message for Requests {
    type Result = ();
}

/// The other end of an accepted connection.
pub struct Caller {
    /// The cluster that it named in its handshake.
    pub cluster: Option<ClusterId>,
    /// The newest format that both sides speak.
    pub format: Format,
    pub connected_at: Instant,
    replies: Sender<Reply>,
    highest_seen: AtomicU64,
    highest_refused: AtomicU64,
}

impl Caller {
    /// Never waits: a caller that does not read loses first its values and then its connection.
    pub fn reply(&self, id: u64, body: Reply) {
        let body = body.for_format(self.format);
        let small = if matches!(
            body,
            Reply::Record(_)
                | Reply::Page(_)
                | Reply::Promised(_)
                | Reply::Granted(_)
                | Reply::Steward(_)
                | Reply::Upkeep(_)
                | Reply::Ledger(_)
        ) {
            match self.replies.send(Frame { id, body }) {
                Err(SendError::Full) => Reply::Refused(Refusal::Congested),
                _ => return,
            }
        } else {
            body
        };
        let limit_bytes = PIPE_BYTES + VALUE_CEILING_BYTES + SMALL_REPLY_BYTES;
        if self.replies.send_within(Frame { id, body: small }, limit_bytes).is_err() {
            self.hang_up();
        }
    }

    /// Decides whether request `id`, which has an effect, may run; `verdict` is the actor's opinion.
    ///
    /// A refusal promises that the request never has an effect, and that must hold even on a
    /// network that repeats or reorders frames. So a request that may be a second copy is never
    /// called refused, and one that may have been refused before never runs. `Ok` says whether
    /// this is certainly the first copy.
    pub fn admit(&self, id: u64, verdict: Result<(), Refusal>) -> Result<bool, Reply> {
        let first_copy = self.highest_seen.fetch_max(id, Ordering::Relaxed) < id;
        match verdict {
            Ok(())
                if id > self.highest_refused.load(Ordering::Relaxed)
                    || Bug::RefusedWriteLands.is_planted() =>
            {
                Ok(first_copy)
            }
            Ok(()) => Err(Reply::Failed("the request arrived out of order".into())),
            Err(refusal) if first_copy => {
                self.highest_refused.store(id, Ordering::Relaxed);
                Err(Reply::Refused(refusal))
            }
            Err(refusal) => Err(Reply::Failed(refusal.to_string())),
        }
    }

    /// Whether a value would reach it now.
    pub fn is_reading(&self) -> bool {
        self.replies.has_room()
    }

    pub fn hang_up(&self) {
        self.replies.close();
    }
}

/// Where the reply to one request goes, for an actor that answers in its own time.
#[derive(Clone)]
pub struct ReplyTo {
    pub caller: Arc<Caller>,
    pub id: u64,
}

impl ReplyTo {
    pub fn send(self, reply: Reply) {
        self.caller.reply(self.id, reply);
    }

    pub fn refuse(self, refusal: Refusal) {
        self.send(Reply::Refused(refusal));
    }

    pub fn done(self, outcome: Result<(), Refusal>) {
        self.send(outcome.map_or_else(Reply::Refused, |()| Reply::Done));
    }
}

/// An actor that answers requests.
#[derive(Clone)]
pub struct Service {
    pub actor: Recipient<Requests>,
    pub cluster: ClusterCell,
    /// Cancelled when the actor is gone, which closes its connections.
    pub stopped: CancellationToken,
}

impl Service {
    async fn serve(&self, end: ServerEnd, role: Role) -> Option<()> {
        let End { outgoing: replies, mut incoming } = end;
        let opening = timeout(HELLO_TIMEOUT, incoming.recv()).await.ok()??;
        let &Frame { id, body: Request::Hello(theirs) } = opening.first()? else { return None };
        // Sent even to a stranger, who needs it to say what is wrong.
        let ours = Hello::new(self.cluster.get().copied());
        replies.send(Frame { id, body: Reply::Hello(ours) }).ok()?;
        let format = ours
            .agree(&theirs)
            .inspect_err(|why| tracing::debug!("refused a caller: {why}"))
            .ok()?;
        let caller = Arc::new(Caller {
            cluster: theirs.cluster,
            format,
            connected_at: Instant::now(),
            replies,
            highest_seen: AtomicU64::new(0),
            highest_refused: AtomicU64::new(0),
        });
        let relay = async {
            while let Ok(Some(mut frames)) = timeout(IDLE_TIMEOUT, incoming.recv()).await {
                for denied in frames.extract_if(.., |frame| !role.may(&frame.body)) {
                    caller.reply(denied.id, Reply::Refused(Refusal::Denied(NEEDS_ADMIN.into())));
                }
                // Waiting here keeps the mailbox to one batch for each connection.
                if self.actor.send(Requests { caller: caller.clone(), frames }).await.is_err() {
                    break;
                }
            }
        };
        self.stopped.run_until_cancelled(relay).await;
        caller.hang_up();
        Some(())
    }
}

/// Where connections arrive. It outlives the services that take turns behind it.
#[derive(Clone, Default)]
pub struct Port {
    service: Rc<RefCell<Option<Service>>>,
    connections: Rc<Cell<usize>>,
}

impl Port {
    pub fn open(&self, service: Service) {
        self.service.replace(Some(service));
    }

    /// Stops whoever is behind the port.
    pub fn stop_service(&self) {
        self.service.borrow().iter().for_each(|service| service.stopped.cancel());
    }

    /// Serves `end`, unless nobody is behind the port or it has too many connections.
    pub fn accept(&self, end: ServerEnd, role: Role) -> bool {
        let service = self.service.borrow().clone().filter(|s| !s.stopped.is_cancelled());
        let connections = self.connections.clone();
        let Some(service) = service.filter(|_| connections.get() < MAX_CONNECTIONS) else {
            return false;
        };
        connections.update(|count| count + 1);
        actix_rt::spawn(async move {
            service.serve(end, role).await;
            connections.update(|count| count - 1);
        });
        true
    }
}
