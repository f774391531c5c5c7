//! Why a script has no reply, and the errors that pass through Lua.

use std::time::Duration;

use mlua::Lua;
use tokio::time::Instant;

use crate::actors::supervision::NoAnswer;
use crate::config::Size;
use crate::resp::commands;

/// A script is compiled on the gateway's thread when it is first seen.
pub const MAX_SOURCE_BYTES: usize = 1 << 20;
pub const TIME_IS_UP: &str = "its time is up";
const NO_MEMORY: &str = "not enough memory";

/// The text is the error reply.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Command(#[from] commands::Error),
    #[error("UNSUPPORTED the script is over {MAX_SOURCE_BYTES} bytes; pass its data as arguments")]
    TooLong,
    #[error("ERR Error compiling script (new function): {message}")]
    Syntax { message: String },
    #[error("ERR {what}{word}")]
    Header { what: &'static str, word: String },
    #[error("ERR Can not execute a script with write flag using *_ro command.")]
    MayWrite,
    /// The interpreter failed outside the script's own code.
    #[error("ERR {message}")]
    Interpreter { message: String },
    #[error(
        "UNSUPPORTED the script ran for over {}, and nothing was applied; shorten it or raise limits.script_time",
        humantime::format_duration(*.0)
    )]
    TooSlow(Duration),
    #[error(
        "UNSUPPORTED the script needs over {0}, and nothing was applied; use less or raise limits.script_memory"
    )]
    TooLarge(Size),
    #[error("UNAVAILABLE overloaded: too many scripts are running")]
    Overloaded,
    #[error("UNAVAILABLE {0}")]
    Actor(#[from] NoAnswer),
    /// A call of `redis.call` that Redis refuses too.
    #[error("ERR {0}")]
    BadCall(&'static str),
    /// The run lacks keys or has too many, and so counts for nothing.
    #[error("UNAVAILABLE the script was stopped before it had its keys")]
    Abandoned,
    #[error("UNSUPPORTED DStore's scripts cannot use {name}; nothing was applied")]
    Lacking { name: String },
}

impl Error {
    /// Whether the script was stopped for its time or memory. Its whole transaction then applies nothing.
    pub fn is_over_limit(&self) -> bool {
        matches!(self, Error::TooSlow(_) | Error::TooLarge(_) | Error::Overloaded)
    }

    /// The text without its code.
    pub fn reason(&self) -> String {
        self.to_string().split_once(' ').map_or_else(String::new, |(_, reason)| reason.into())
    }

    /// Whether Redis would have gone on where a call of the script has failed with this.
    pub fn is_unsupported(&self) -> bool {
        match self {
            Error::Command(error) => error.is_unsupported(),
            other => matches!(other, Error::Lacking { .. }),
        }
    }
}

/// An error reply on its way up through the script.
#[derive(Debug, thiserror::Error)]
#[error("{reply}")]
pub struct Refused {
    reply: String,
    /// Redis would have gone on, so the script is to apply nothing.
    pub is_unsupported: bool,
}

impl From<Error> for mlua::Error {
    fn from(error: Error) -> mlua::Error {
        mlua::Error::external(Refused {
            reply: error.to_string(),
            is_unsupported: error.is_unsupported(),
        })
    }
}

pub fn root(error: &mlua::Error) -> &mlua::Error {
    match error {
        mlua::Error::CallbackError { cause, .. } => root(cause),
        other => other,
    }
}

pub fn message(error: &mlua::Error) -> String {
    match root(error) {
        mlua::Error::SyntaxError { message, .. } | mlua::Error::RuntimeError(message) => {
            message.split("\nstack traceback").next().unwrap_or_default().into()
        }
        other => other.to_string(),
    }
}

/// The line of the script that is running.
pub fn script_line(lua: &Lua) -> Option<usize> {
    (0..8).find_map(|level| lua.inspect_stack(level, |frame| frame.current_line()).flatten())
}

/// An error as Lua's own functions raise it.
pub fn raise<T>(lua: &Lua, text: &str) -> mlua::Result<T> {
    Err(mlua::Error::runtime(format!("user_script:{}: {text}", script_line(lua).unwrap_or(0))))
}

/// `index` counts from 0.
pub fn bad_argument<T>(lua: &Lua, function: &str, index: usize, why: &str) -> mlua::Result<T> {
    raise(lua, &format!("bad argument #{} to '{function}' ({why})", index + 1))
}

pub fn type_name(value: Option<&mlua::Value>) -> &'static str {
    match value {
        None => "no value",
        Some(mlua::Value::Integer(_)) => "number",
        Some(mlua::Value::LightUserData(_)) => "userdata",
        Some(other) => other.type_name(),
    }
}

pub fn check_time(deadline: Instant) -> mlua::Result<()> {
    if Instant::now() < deadline { Ok(()) } else { Err(mlua::Error::runtime(TIME_IS_UP)) }
}

/// An error for what Redis's Lua would do, and this one does not.
pub fn lacking<T>(name: &str) -> mlua::Result<T> {
    Err(Error::Lacking { name: name.into() }.into())
}

/// Raises a caught error again if it is the lack of memory. Lua 5.1 reports that to `pcall` only as
/// a string.
pub fn check_memory(caught: &mlua::Value) -> mlua::Result<()> {
    let is_lack = match caught {
        mlua::Value::Error(error) => {
            matches!(root(error), mlua::Error::MemoryError(_)) || message(error).contains(NO_MEMORY)
        }
        mlua::Value::String(text) => *text.as_bytes() == *NO_MEMORY.as_bytes(),
        _ => false,
    };
    if is_lack { Err(mlua::Error::MemoryError(NO_MEMORY.into())) } else { Ok(()) }
}
