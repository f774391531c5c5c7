//! What can be wrong with a command.
//!
//! What Redis refuses too has Redis's words. What Redis would do and DStore does not starts with
//! `UNSUPPORTED`, because some libraries turn an `ERR` into an empty result.

use crate::protocol::KeyError;
use crate::types;

const QUOTED_BYTES: usize = 128;

/// Why a command cannot be parsed, or does not apply to its key. The text is the error reply.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("ERR unknown command '{name}', with args beginning with: {beginning}")]
    UnknownCommand { name: String, beginning: String },
    #[error("ERR unknown subcommand '{subcommand}'. Try {} HELP.", .command.to_uppercase())]
    UnknownSubcommand { command: &'static str, subcommand: String },
    #[error("ERR wrong number of arguments for '{command}|{subcommand}' command")]
    SubcommandArity { command: &'static str, subcommand: String },
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR syntax error")]
    Syntax,
    /// An argument is wrong in a way that only its own command knows.
    #[error("ERR {0}")]
    Argument(&'static str),
    #[error("ERR {what} '{word}'")]
    Unknown { what: &'static str, word: String },
    #[error("NOPERM this user has no permissions to run the '{0}' command")]
    CommandDenied(&'static str),
    #[error("NOPERM this user has no permissions to access one of the {0} used as arguments")]
    Denied(&'static str),
    #[error("NOPERM this user has no permissions to access database {0}")]
    DatabaseDenied(u8),
    #[error("ERR invalid expire time in '{0}' command")]
    InvalidExpiry(&'static str),
    #[error("ERR Unsupported option {option}")]
    ExpireOption { option: String },
    #[error("ERR Syntax error in HELLO option '{option}'")]
    HelloOption { option: String },
    #[error("NOPROTO unsupported protocol version")]
    NoSuchProtocol,
    #[error("ERR {0} cannot contain spaces, newlines or special characters.")]
    UnprintableLabel(&'static str),
    #[error("NOSCRIPT No matching script. Please use EVAL.")]
    NoSuchScript,
    #[error("WRONGTYPE {}", types::Error::WrongType)]
    WrongType,
    #[error("ERR {0}")]
    Value(types::Error),
    /// The error of one type, which begins with its own code.
    #[error("{0}")]
    OfType(String),
    #[error("UNAVAILABLE {}", types::Error::Lacks)]
    NeedsPages,
    #[error("UNAVAILABLE {}", types::Error::Damaged)]
    Damaged,
    #[error("UNSUPPORTED {0}")]
    OverLimit(types::Error),
    #[error("UNSUPPORTED {name} is not supported: DStore has no {lacking}; nothing was changed")]
    Unsupported { name: String, lacking: &'static str },
    #[error("UNSUPPORTED {what} is over {limit} {unit}; use a shorter one")]
    TooLong { what: &'static str, limit: usize, unit: &'static str },
    #[error("UNSUPPORTED {0}")]
    Key(#[from] KeyError),
}

impl Error {
    pub fn is_unsupported(&self) -> bool {
        matches!(
            self,
            Error::Unsupported { .. } | Error::TooLong { .. } | Error::OverLimit(_) | Error::Key(_)
        )
    }
}

impl From<types::Error> for Error {
    fn from(error: types::Error) -> Error {
        match error {
            types::Error::WrongType => Error::WrongType,
            types::Error::Lacks => Error::NeedsPages,
            types::Error::Damaged => Error::Damaged,
            types::Error::TooLarge { bytes, .. } if bytes > REDIS_MAX_STRING_BYTES => {
                Error::Argument("string exceeds maximum allowed size (proto-max-bulk-len)")
            }
            types::Error::TooLarge { .. }
            | types::Error::TooLargeToConvert { .. }
            | types::Error::TooManyDraws
            | types::Error::CostlyPattern => Error::OverLimit(error),
            other => Error::Value(other),
        }
    }
}

/// Redis refuses a longer string too.
const REDIS_MAX_STRING_BYTES: usize = 512 << 20;

/// The start of what a user sent, for an error message.
pub fn quote(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(QUOTED_BYTES)]).into_owned()
}
