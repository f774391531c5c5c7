//! Turns the words of a command into a typed [`Command`]. Nothing here runs one.
//!
//! [`table`] lists the commands, and most other files parse one family each. To add a command on a
//! key, write its operation in `types`, a function here that reads its [`Arguments`] and binds them
//! to that operation, and a row in the table. It then also works in transactions and scripts.

mod arguments;
mod bitmaps;
pub mod blocking;
pub mod clients;
pub mod connection;
pub mod databases;
mod dumps;
mod error;
mod expiry;
pub mod failover;
mod geo;
mod hashes;
mod hyperloglogs;
pub mod joint;
mod keys;
mod lcs;
mod lists;
mod members;
pub mod names;
#[cfg(any(test, fuzzing))]
pub mod offline;
mod operation;
pub mod pubsub;
pub mod rights;
pub mod scripting;
pub mod server;
mod sets;
mod sort;
mod sorted_sets;
pub mod spec;
mod streams;
mod strings;
pub mod table;
pub mod transactions;
mod unsupported;

use bytes::Bytes;

use self::arguments::Arguments;
use self::connection::ConnectionCommand;
use self::databases::DatabaseCommand;
pub use self::error::{Error, quote};
use self::failover::{ClusterQuestion, SentinelQuestion, Wait};
use self::joint::Joint;
use self::names::Name;
pub use self::operation::{Combine, KeyCommand, Operation, Put};
use self::pubsub::{PubSubCommand, Subscription};
use self::scripting::{CacheCommand, Eval};
use self::server::ServerCommand;
use self::transactions::Control;
use crate::resp::wire::Value;

/// A command whose arguments have been read, by what it needs in order to run.
pub enum Command {
    /// Needs nothing: this is its reply.
    Reply(Value),
    Key(KeyCommand),
    /// An operation on each of several keys.
    Keys(Vec<KeyCommand>, Combine),
    Joint(Joint),
    Eval(Eval),
    /// Concerns all keys.
    Database(DatabaseCommand),
    Connection(ConnectionCommand),
    Server(ServerCommand),
    ScriptCache(CacheCommand),
    PubSub(PubSubCommand),
    Subscription(Subscription),
    Sentinel(SentinelQuestion),
    Cluster(ClusterQuestion),
    Wait(Wait),
    /// Runs as soon as it is read, also after `MULTI`.
    Control(Control),
}

type Parsed = Result<Command, Error>;

impl Command {
    /// The keys that it names.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let (operations, bare): (&[KeyCommand], &[Bytes]) = match self {
            Command::Key(command) => (std::slice::from_ref(command), &[]),
            Command::Keys(commands, _) => (commands, &[]),
            Command::Eval(Eval { keys, .. })
            | Command::Joint(Joint { keys, .. })
            | Command::Control(Control::Watch(keys)) => (&[], keys),
            _ => (&[], &[]),
        };
        operations.iter().map(|command| &command.key).chain(bare)
    }
}

/// A known command with a fitting number of arguments.
pub struct Request {
    pub name: &'static Name,
    /// An error here is the command's reply. In a transaction, it comes only at `EXEC`.
    pub command: Parsed,
}

/// Reads the `words` of a command, of which the first is its name. `seed` decides the command's
/// random choices, so that it makes the same ones whenever it is run again.
pub fn parse(words: Vec<Bytes>, seed: u64) -> Result<Request, Error> {
    let Some(name @ Name { spec, .. }) = words.first().and_then(|word| Name::of_command(word))
    else {
        return Err(unsupported::refuse(&words));
    };
    if !spec.accepts(words.len()) {
        return Err(Error::Arity(spec.name));
    }
    let mut arguments = Arguments::new(spec.name, words, seed);
    match (spec.parse)(&mut arguments) {
        // Redis would run it, so a transaction must not go ahead without it.
        Err(error) if error.is_unsupported() => Err(error),
        Err(error @ (Error::UnknownSubcommand { .. } | Error::SubcommandArity { .. })) => {
            Err(error)
        }
        command => Ok(Request { name: name.with_subcommand(&arguments.subcommand), command }),
    }
}

/// The keys among the `words` of a command; `None` if there is no such command.
pub fn keys_of(words: &[Bytes]) -> Option<Vec<Bytes>> {
    let positions = Name::of_command(words.first()?)?.spec.keys;
    Some(positions.into_iter().flat_map(|positions| positions.of(words)).cloned().collect())
}

fn help(lines: &[&'static str]) -> Parsed {
    Ok(Command::Reply(Value::Array(lines.iter().copied().map(Value::Simple).collect())))
}

/// What a command on one key does to it, given the arguments after the key.
type Bound = Result<Operation, Error>;

/// A command whose first argument is its key.
fn on_key(arguments: &mut Arguments, bind: fn(&mut Arguments) -> Bound) -> Parsed {
    Ok(Command::Key(KeyCommand { key: arguments.word()?, operation: bind(arguments)? }))
}

/// A command whose arguments are keys, each followed by any that `bind` reads.
fn on_each_key(
    arguments: &mut Arguments,
    bind: fn(&mut Arguments) -> Bound,
    combine: Combine,
) -> Parsed {
    let mut commands = Vec::new();
    while let Some(key) = arguments.optional() {
        commands.push(KeyCommand { key, operation: bind(arguments)? });
    }
    Ok(Command::Keys(commands, combine))
}
