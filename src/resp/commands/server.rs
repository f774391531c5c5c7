//! What clients and tools ask about a server.

use bytes::Bytes;

use super::arguments::check_patterns;
use super::connection::ConnectionCommand;
use super::unsupported::{FIXED_SETTINGS, refuse_subcommand};
use super::{Arguments, Command, Error, Parsed, help};
use crate::resp::wire::Value;

/// The Redis whose replies ours follow. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.15";
const MAX_NAMES: usize = 1024;
const MAX_SLOW_COMMANDS: usize = 4096;

pub enum ServerCommand {
    Time,
    ConfigGet {
        patterns: Vec<Bytes>,
    },
    /// The threshold in microseconds, and the length.
    SetSlowLog {
        threshold_us: Option<i64>,
        length: Option<usize>,
    },
    ResetStatistics,
    /// So many of the latest, or all.
    SlowCommands(Option<usize>),
    CountSlowCommands,
    ForgetSlowCommands,
    Users {
        with_rules: bool,
    },
    /// All of them, or the commands of one.
    Categories(Option<Bytes>),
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
        ("set", 2..) if count.is_multiple_of(2) => set_slow_log(arguments),
        ("resetstat", 0) => Ok(Command::Server(ServerCommand::ResetStatistics)),
        ("help", 0) => help(&[
            "CONFIG GET <pattern> [<pattern> ...]",
            "CONFIG SET slowlog-log-slower-than|slowlog-max-len <value> ...",
            "CONFIG RESETSTAT",
        ]),
        _ => Err(refuse_subcommand(arguments)),
    }
}

/// The only settings that can change while a node runs.
fn set_slow_log(arguments: &mut Arguments) -> Parsed {
    let (mut threshold_us, mut length) = (None, None);
    while !arguments.remaining().is_empty() {
        if arguments.flag("slowlog-log-slower-than") {
            threshold_us = Some(arguments.integer()?);
        } else if arguments.flag("slowlog-max-len") {
            let asked = usize::try_from(arguments.integer()?);
            length =
                Some(asked.map_err(|_| Error::Argument("slowlog-max-len cannot be negative"))?);
        } else {
            return Err(Error::Unsupported { name: "CONFIG SET".into(), lacking: FIXED_SETTINGS });
        }
    }
    if length > Some(MAX_SLOW_COMMANDS) {
        return Err(Error::TooLong {
            what: "the slow log",
            limit: MAX_SLOW_COMMANDS,
            unit: "commands",
        });
    }
    Ok(Command::Server(ServerCommand::SetSlowLog { threshold_us, length }))
}

pub(super) fn slowlog(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    Ok(Command::Server(match (subcommand.as_str(), count) {
        ("get", 0) => ServerCommand::SlowCommands(Some(10)),
        ("get", 1) => match arguments.integer() {
            Ok(count @ -1..) => ServerCommand::SlowCommands(count.try_into().ok()),
            _ => return Err(Error::Argument("count should be greater than or equal to -1")),
        },
        ("len", 0) => ServerCommand::CountSlowCommands,
        ("reset", 0) => ServerCommand::ForgetSlowCommands,
        ("help", 0) => return help(&["SLOWLOG GET [<count>] | LEN | RESET"]),
        _ => return Err(refuse_subcommand(arguments)),
    }))
}

/// As in a Redis whose latency monitor is off, which is the default.
pub(super) fn latency(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    match (subcommand.as_str(), count) {
        ("latest", 0) | ("history", 1) => Ok(Command::Reply(Value::Array(Vec::new()))),
        ("reset", _) => Ok(Command::Reply(Value::Integer(0))),
        _ => Err(refuse_subcommand(arguments)),
    }
}

pub(super) fn acl(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    match (subcommand.as_str(), count) {
        ("whoami", 0) => Ok(Command::Connection(ConnectionCommand::WhoAmI)),
        ("users" | "list", 0) => {
            Ok(Command::Server(ServerCommand::Users { with_rules: subcommand == "list" }))
        }
        ("cat", ..=1) => Ok(Command::Server(ServerCommand::Categories(arguments.optional()))),
        ("help", 0) => help(&["ACL WHOAMI | USERS | LIST", "ACL CAT [<category>]"]),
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
