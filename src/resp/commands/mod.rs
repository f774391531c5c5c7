//! The Redis commands. [`table`] lists them, and most other files have one family each.

mod batch;
mod connection;
mod databases;
mod expiry;
mod hashes;
mod introspection;
mod keys;
mod numbers;
mod scripting;
mod server;
mod strings;
mod table;
mod transactions;
mod unsupported;

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{self, Stream, StreamExt};

use self::batch::Combine;
pub use self::scripting::call_from_script;
pub use self::table::KeyPositions;
use self::table::{Command, KeyCommand, Run};
use self::transactions::Execution;
pub use self::transactions::{Transaction, Watch};
use super::decoder::parse_integer;
use super::flow::{Allowance, SHORT_OF_MEMORY};
use super::lua::Invocation;
use super::session::Session;
use super::value::Value;
use crate::protocol::{Draft, Kind};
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
        job: Job,
        keys: Option<KeyPositions>,
    },
}

/// A command that uses the store.
pub enum Job {
    Database(StoreFn),
    Keys(&'static Command, KeyCommand, Combine),
    Script(Arc<Invocation>),
    Watch(Rc<Watch>),
    Exec(Execution),
}

impl Job {
    /// What it holds beside the command's own arguments.
    pub fn held_bytes(&self) -> usize {
        if let Job::Exec(execution) = self { execution.bytes } else { 0 }
    }

    /// Runs again after [`Failure::NoRoom`], which it therefore never returns once it has written.
    pub async fn run(&self, call: &StoreCall) -> Outcome {
        match self {
            Job::Database(run) => run(call).await,
            &Job::Keys(command, key_command, combine) => {
                batch::run_command(command, key_command, combine, call).await
            }
            // Boxed, so that their size is not added to every command's.
            Job::Script(script) => Box::pin(scripting::run(script, call)).await,
            Job::Watch(watch) => Box::pin(watch.read()).await,
            Job::Exec(execution) => Box::pin(execution.run(&call.allowance)).await,
        }
    }
}

/// Checks a command, and runs it at once if it concerns only the connection.
pub fn plan(session: &mut Session, arguments: &[Bytes]) -> Result<Plan, Failure> {
    session.gateway.commands_processed.add(1);
    choose(session, arguments).inspect_err(|_| session.spoil_transaction())
}

fn choose(session: &mut Session, arguments: &[Bytes]) -> Result<Plan, Failure> {
    let command =
        table::find(&arguments[0]).ok_or_else(|| unsupported::refuse(session, arguments))?;
    if !command.accepts(arguments.len()) {
        return Err(Failure::arity(command.name));
    }
    if session.pending_login.is_some()
        && !matches!(command.name, "auth" | "hello" | "quit" | "reset")
    {
        return Err(Failure::Reply("NOAUTH Authentication required.".into()));
    }
    let limits = session.gateway.limits.sizes();
    for key in command.keys.iter().flat_map(|keys| keys.of(arguments)) {
        limits.check_key(key.len()).map_err(Failure::err)?;
    }
    let job = match command.run {
        Run::Control(run) => return run(session, arguments),
        _ if session.transaction.is_some() => {
            return transactions::queue(session, command, arguments).map(Plan::Reply);
        }
        Run::Session(run) => return run(session, arguments).map(Plan::Reply),
        Run::Store(run) => Job::Database(run),
        Run::Key(key_command, combine) => Job::Keys(command, key_command, combine),
        Run::Script => Job::Script(scripting::invocation(session, arguments)?),
    };
    Ok(Plan::Store { job, keys: command.keys })
}

/// The value of a key that is absent or of this kind.
fn value_of(draft: &Draft, kind: Kind) -> Result<Option<Bytes>, Failure> {
    match draft.entry() {
        Some(entry) if entry.kind != kind => Err(Failure::Reply(
            "WRONGTYPE Operation against a key holding the wrong kind of value".into(),
        )),
        entry => Ok(entry.map(|entry| entry.value.clone())),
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
