//! Why a command has no ordinary reply.

use crate::config::Size;
use crate::protocol::call;
use crate::protocol::planted::Bug;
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
    #[error(
        "EXECABORT DStore can WATCH only the one key that a transaction uses; nothing was applied"
    )]
    WatchOfOtherKey,
    #[error(
        "EXECABORT a transaction on several keys is not atomic, and limits.strict_transactions \
         refuses it; nothing was applied"
    )]
    NotAtomic,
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
