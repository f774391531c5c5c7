//! Why a command has no ordinary reply.

use crate::actors::supervision::NoAnswer;
use crate::config::Size;
use crate::protocol::planted::Bug;
use crate::protocol::{Endpoint, call};
use crate::resp::wire::Refusal;
use crate::resp::{commands, lua};

/// The text is the error reply.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Command(#[from] commands::Error),
    #[error(transparent)]
    Script(#[from] lua::Error),
    #[error("{code} {0}", code = code_of(.0))]
    Store(#[from] call::Error),
    /// A command on several keys failed after it may have changed some.
    #[error("UNKNOWN only some of the keys may have changed: {0}")]
    Partial(Box<Failure>),
    #[error("UNKNOWN the flush stopped after {deleted} keys; run it again ({cause})")]
    FlushStopped { deleted: usize, cause: Box<Failure> },
    /// A reply of this size does not fit in memory just now, so the command is to wait and run again.
    #[error("{}", Refusal::ShortOfMemory)]
    NoRoom { bytes: usize },
    /// There is no memory for the command, and it has waited as long as it can.
    #[error("{}", Refusal::ShortOfMemory)]
    OutOfRoom,
    #[error(
        "UNSUPPORTED the reply is over the limit of {limit}; ask for less at once or raise limits.{setting}"
    )]
    ReplyTooLarge { limit: Size, setting: &'static str },
    #[error("UNSUPPORTED the transaction is over {limit}; split it or raise limits.{setting}")]
    TransactionTooLarge { limit: Size, setting: &'static str },
    /// The command is out of its place, inside or outside a transaction.
    #[error("ERR {0}")]
    Misplaced(&'static str),
    #[error("EXECABORT Transaction discarded because of previous errors.")]
    Spoiled,
    #[error("EXECABORT {0} cannot depend on a WATCH; send it before or after. Nothing was applied")]
    CannotBeWatched(String),
    #[error(
        "UNSUPPORTED the connection watches over {0} keys; UNWATCH them, or raise limits.transaction_keys"
    )]
    TooManyWatches(usize),
    #[error(
        "EXECABORT the transaction would not be atomic, since it has a command on a whole database or a node \
         runs an older release, and limits.strict_transactions refuses it; nothing was applied"
    )]
    NotAtomic,
    /// Nothing has happened yet, and the steward is to run the command: its key is held, or it uses further keys.
    #[error("UNAVAILABLE the key is held for a transaction")]
    Held,
    #[error("UNAVAILABLE the command needs the steward")]
    NeedsSteward,
    #[error(
        "UNBLOCKED this node is stopping or cut off; nothing was changed, so connect and ask again"
    )]
    Unblocked,
    #[error("UNSUPPORTED {0} cannot be part of a transaction; send it before or after")]
    NotInTransaction(String),
    #[error(
        "ERR Can't execute '{0}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
    )]
    Subscribed(&'static str),
    #[error(
        "UNSUPPORTED this node's subscriptions would take over an eighth of limits.max_buffered; \
         use fewer, above all fewer patterns, or raise it"
    )]
    TooManySubscriptions,
    #[error("UNSUPPORTED a connection cannot both monitor and subscribe; open another")]
    MonitorAndSubscriber,
    #[error("UNSUPPORTED this node has {0} monitors already; close one")]
    TooManyMonitors(usize),
    #[error("UNKNOWN the message may or may not be published: the pubsub actor has failed")]
    MayBePublished,
    #[error("UNAVAILABLE {0}")]
    Actor(#[from] NoAnswer),
    #[error("UNAVAILABLE this gateway's node is not running yet")]
    NoNode,
    #[error("MOVED {slot} {}:{}", to.host, to.port)]
    Moved { slot: usize, to: Endpoint },
    #[error("CLUSTERDOWN this node is stopping or cut off; ask for the slots again")]
    OutOfCluster,
    #[error("UNAVAILABLE this node is stopping or cut off; ask another sentinel")]
    AskAnotherSentinel,
    #[error(
        "CLUSTERDOWN not all nodes hear each other, so their keys cannot be joined; ask one on its plain port"
    )]
    NoLister,
    #[error(
        "UNSUPPORTED only {0} further copies are known to have each write, and this would wait for ever; \
         ask for no more, or give a time-out"
    )]
    EndlessWait(usize),
    #[error("NOAUTH Authentication required.")]
    NeedsLogin,
    #[error(
        "NOAUTH HELLO must be called with the client already authenticated; \
         send AUTH first, or HELLO <proto> AUTH default <password>"
    )]
    HelloNeedsLogin,
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
    #[error(
        "ERR AUTH <password> called without any password configured for the default user. \
         Are you sure your configuration is correct?"
    )]
    NoPasswordIsSet,
}

impl Failure {
    /// Whether a write may have taken effect all the same.
    pub fn is_in_doubt(&self) -> bool {
        matches!(self, Failure::Store(call::Error::Unknown { .. }))
    }
}

fn code_of(error: &call::Error) -> &'static str {
    match error {
        // What Redis refuses too never gets as far as the store.
        call::Error::Invalid(_) => "UNSUPPORTED",
        call::Error::Unavailable(_) | call::Error::CannotSettle(_) => "UNAVAILABLE",
        call::Error::Unknown { .. } if Bug::DoubtIsHidden.is_planted() => "UNAVAILABLE",
        call::Error::Unknown { .. } => "UNKNOWN",
    }
}
