//! The Redis commands. [`table`] lists them, and each other file has one family.

mod connection;
mod introspection;
mod keys;
mod server;
mod strings;
mod table;
mod unsupported;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{self, Stream, StreamExt};

pub use self::table::KeyPositions;
use self::table::Run;
use super::decoder::parse_integer;
use super::flow::{Allowance, SHORT_OF_MEMORY};
use super::session::Session;
use super::value::Value;
use crate::{Client, Error};

/// How many keys of one command are worked on at once.
const CONCURRENT_KEYS: usize = 128;
const QUOTED_BYTES: usize = 128;

/// Why a command has no ordinary reply.
#[derive(Debug)]
pub enum Failure {
    /// The text of an error reply, with its code.
    Reply(String),
    /// The reply does not fit in memory just now.
    NoRoom,
}

impl Failure {
    pub fn err(text: impl std::fmt::Display) -> Failure {
        Failure::Reply(format!("ERR {text}"))
    }

    fn syntax() -> Failure {
        Failure::err("syntax error")
    }

    fn arity(command: &str) -> Failure {
        Failure::err(format!("wrong number of arguments for '{command}' command"))
    }

    fn subcommand(command: &str, subcommand: &[u8]) -> Failure {
        let subcommand = quote(subcommand);
        Failure::err(format!(
            "unknown subcommand or wrong number of arguments for '{subcommand}'. Try {command} HELP."
        ))
    }

    /// For a command on several keys that failed after it may have changed some.
    fn partial(error: &Error) -> Failure {
        Failure::Reply(format!("UNKNOWN only some of the keys may have changed: {error}"))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        let code = match error {
            Error::Invalid(_) => "ERR",
            Error::Unavailable(_) | Error::CannotSettle(_) => "UNAVAILABLE",
            Error::Unknown { .. } => "UNKNOWN",
        };
        Failure::Reply(format!("{code} {error}"))
    }
}

impl From<Failure> for Value {
    fn from(failure: Failure) -> Value {
        match failure {
            Failure::Reply(text) => Value::Error(text),
            Failure::NoRoom => Value::Error(SHORT_OF_MEMORY.into()),
        }
    }
}

type Outcome = Result<Value, Failure>;

/// What a command that uses the store works with.
pub struct StoreCall {
    pub client: Client,
    /// The first is the command's name. Their number fits its arity.
    pub arguments: Vec<Bytes>,
    pub allowance: Allowance,
}

pub type StoreFn = for<'a> fn(&'a StoreCall) -> LocalBoxFuture<'a, Outcome>;

/// What to do about a command.
pub enum Plan {
    Reply(Value),
    /// Without `keys`, it concerns all of them.
    Store {
        run: StoreFn,
        keys: Option<KeyPositions>,
    },
}

/// Checks a command, and runs it at once if it concerns only the connection.
pub fn plan(session: &mut Session, arguments: &[Bytes]) -> Result<Plan, Failure> {
    session.gateway.commands_processed.update(|count| count + 1);
    let Some(command) = table::find(&arguments[0]) else {
        return Err(unsupported::refuse(session, arguments));
    };
    if !command.accepts(arguments.len()) {
        return Err(Failure::arity(command.name));
    }
    if session.in_transaction && !matches!(command.name, "multi" | "exec" | "discard" | "quit") {
        return Ok(Plan::Reply(Value::Simple("QUEUED")));
    }
    let limits = session.gateway.limits.sizes();
    for key in command.keys.iter().flat_map(|keys| keys.of(arguments)) {
        limits.check_key(key.len()).map_err(Failure::err)?;
    }
    match command.run {
        Run::Session(run) => run(session, arguments).map(Plan::Reply),
        Run::Store(run) => Ok(Plan::Store { run, keys: command.keys }),
    }
}

fn is(argument: &[u8], word: &str) -> bool {
    argument.eq_ignore_ascii_case(word.as_bytes())
}

fn integer(argument: &[u8]) -> Result<i64, Failure> {
    parse_integer(argument).ok_or_else(|| Failure::err("value is not an integer or out of range"))
}

/// The start of what a user sent, for an error message.
fn quote(argument: &[u8]) -> String {
    String::from_utf8_lossy(&argument[..argument.len().min(QUOTED_BYTES)]).into_owned()
}

fn help(lines: &[&'static str]) -> Outcome {
    Ok(Value::Array(lines.iter().copied().map(Value::Simple).collect()))
}

/// Does `work` for several items at once, and yields the results as they come.
fn concurrently<I: IntoIterator, F: Future>(
    items: I,
    work: impl FnMut(I::Item) -> F,
) -> impl Stream<Item = F::Output> {
    stream::iter(items).map(work).buffer_unordered(CONCURRENT_KEYS)
}

/// Runs writes that each say whether to count them. After an error it starts no more, but lets the
/// running ones end, so that its own error is true and the next command on those keys comes after.
async fn write_each<I: IntoIterator, F: Future<Output = Result<bool, Error>>>(
    items: I,
    write: impl FnMut(I::Item) -> F,
) -> Result<usize, Failure> {
    let failed = std::cell::Cell::new(false);
    let mut results = concurrently(items.into_iter().take_while(|_| !failed.get()), write);
    let (mut counted, mut exposed, mut first_error) = (0, 0, None);
    while let Some(result) = results.next().await {
        exposed += usize::from(matches!(result, Ok(_) | Err(Error::Unknown { .. })));
        match result {
            Ok(counts) => counted += usize::from(counts),
            Err(error) => {
                failed.set(true);
                first_error.get_or_insert(error);
            }
        }
    }
    match first_error {
        None => Ok(counted),
        Some(error @ Error::Unknown { .. }) if exposed == 1 => Err(error.into()),
        Some(error) if exposed > 0 => Err(Failure::partial(&error)),
        Some(error) => Err(error.into()),
    }
}
