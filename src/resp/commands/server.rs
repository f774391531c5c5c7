//! What clients and tools ask about a server.

use bytes::Bytes;

use super::arguments::check_patterns;
use super::unsupported::refuse_subcommand;
use super::{Arguments, Command, Error, Parsed, help};
use crate::resp::wire::Value;

const MAX_NAMES: usize = 1024;

pub enum ServerCommand {
    Time,
    ConfigGet { patterns: Vec<Bytes> },
    Commands(Question),
}

/// What `COMMAND` is asked. An empty list of names stands for all commands.
pub enum Question {
    Info(Vec<Bytes>),
    Docs(Vec<Bytes>),
    Count,
    List,
    /// The keys among these words of a command.
    Keys(Vec<Bytes>),
}

/// The reply to `TIME`.
pub fn time_reply(unix_us: u64) -> Value {
    let parts = [unix_us / 1_000_000, unix_us % 1_000_000];
    Value::Array(parts.map(|part| Value::text(part.to_string())).into())
}

pub(super) fn config(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    match (subcommand.as_str(), count) {
        ("get", 1..) => {
            check_patterns(arguments.remaining())?;
            Ok(Command::Server(ServerCommand::ConfigGet { patterns: arguments.rest() }))
        }
        ("help", 0) => help(&["CONFIG GET <pattern> [<pattern> ...]"]),
        _ => Err(refuse_subcommand(arguments)),
    }
}

pub(super) fn command(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) =
        if arguments.remaining().is_empty() { ("info".into(), 0) } else { arguments.subcommand() };
    let question = match (subcommand.as_str(), count) {
        ("info" | "docs", _) if count > MAX_NAMES => {
            return Err(Error::TooLong { what: "the list", limit: MAX_NAMES, unit: "commands" });
        }
        ("info", _) => Question::Info(arguments.rest()),
        ("docs", _) => Question::Docs(arguments.rest()),
        ("count", 0) => Question::Count,
        ("list", _) => {
            arguments.refuse_lacking(&["filterby"])?;
            arguments.end().map(|()| Question::List)?
        }
        ("getkeys", 1..) => Question::Keys(arguments.rest()),
        ("help", 0) => {
            return help(&[
                "COMMAND COUNT | LIST",
                "COMMAND INFO|DOCS [<name> ...]",
                "COMMAND GETKEYS <command line>",
            ]);
        }
        _ => return Err(refuse_subcommand(arguments)),
    };
    Ok(Command::Server(ServerCommand::Commands(question)))
}
