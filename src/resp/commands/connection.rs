//! Commands about the connection itself.

use bytes::Bytes;

use super::clients::{self, Condition};
use super::unsupported::refuse_subcommand;
use super::{Arguments, Command, Error, Parsed, help, quote};
use crate::resp::wire::{Protocol, Value};
use crate::types::number::parse_integer;

const MAX_LABEL_BYTES: usize = 256;

pub enum ConnectionCommand {
    Auth(Login),
    Hello {
        protocol: Option<Protocol>,
        login: Option<Login>,
        name: Option<String>,
    },
    Select(i64),
    Unwatch,
    Id,
    GetName,
    SetName(String),
    SetLibrary(String),
    SetLibraryVersion(String),
    Describe,
    List(Vec<Condition>),
    /// In the old form, which names one address, the reply is no count.
    Kill {
        conditions: Vec<Condition>,
        counts: bool,
    },
    SetReplies(Replies),
    Monitor,
    WhoAmI,
    Role,
}

/// Which of its replies a client wants.
#[derive(Clone, Copy, PartialEq)]
pub enum Replies {
    On,
    Off,
    /// All but that to the next command.
    Skip,
}

pub struct Login {
    pub user: Option<Bytes>,
    pub password: Bytes,
}

pub(super) fn ping(arguments: &mut Arguments) -> Parsed {
    match arguments.remaining() {
        [] => Ok(Command::Reply(Value::Simple("PONG"))),
        [_] => echo(arguments),
        _ => Err(Error::Arity("ping")),
    }
}

pub(super) fn echo(arguments: &mut Arguments) -> Parsed {
    Ok(Command::Reply(Value::Bulk(arguments.word()?)))
}

pub(super) fn select(arguments: &mut Arguments) -> Parsed {
    Ok(Command::Connection(ConnectionCommand::Select(arguments.integer()?)))
}

pub(super) fn auth(arguments: &mut Arguments) -> Parsed {
    let user = if arguments.remaining().len() > 1 { arguments.optional() } else { None };
    let login = Login { user, password: arguments.word()? };
    arguments.end().map(|()| Command::Connection(ConnectionCommand::Auth(login)))
}

pub(super) fn hello(arguments: &mut Arguments) -> Parsed {
    let protocol = match arguments.optional().map(|version| parse_integer(&version)) {
        None => None,
        Some(Some(2)) => Some(Protocol::Resp2),
        Some(Some(3)) => Some(Protocol::Resp3),
        Some(Some(_)) => return Err(Error::NoSuchProtocol),
        Some(None) => {
            return Err(Error::Argument("Protocol version is not an integer or out of range"));
        }
    };
    let (mut login, mut name) = (None, None);
    while let [option, operands @ ..] = arguments.remaining() {
        let (option, operands) = (quote(option), operands.len());
        if operands >= 2 && arguments.flag("auth") {
            login = Some(Login { user: arguments.optional(), password: arguments.word()? });
        } else if operands >= 1 && arguments.flag("setname") {
            name = Some(label("Client names", arguments)?);
        } else {
            return Err(Error::HelloOption { option });
        }
    }
    Ok(Command::Connection(ConnectionCommand::Hello { protocol, login, name }))
}

pub(super) fn client(arguments: &mut Arguments) -> Parsed {
    let (subcommand, count) = arguments.subcommand();
    let command = match (subcommand.as_str(), count) {
        ("id", 0) => ConnectionCommand::Id,
        ("getname", 0) => ConnectionCommand::GetName,
        ("setname", 1) => ConnectionCommand::SetName(label("Client names", arguments)?),
        ("setinfo", 2) if arguments.flag("lib-name") => {
            ConnectionCommand::SetLibrary(label("lib-name", arguments)?)
        }
        ("setinfo", 2) if arguments.flag("lib-ver") => {
            ConnectionCommand::SetLibraryVersion(label("lib-ver", arguments)?)
        }
        ("info", 0) => ConnectionCommand::Describe,
        ("list", _) => ConnectionCommand::List(clients::to_list(arguments)?),
        ("kill", 1) => ConnectionCommand::Kill {
            conditions: vec![Condition::Peer(arguments.word()?)],
            counts: false,
        },
        ("kill", 2..) => {
            ConnectionCommand::Kill { conditions: clients::to_kill(arguments)?, counts: true }
        }
        ("reply", 1) => {
            let modes = [("on", Replies::On), ("off", Replies::Off), ("skip", Replies::Skip)];
            ConnectionCommand::SetReplies(arguments.keyword(&modes).ok_or(Error::Syntax)?)
        }
        // Nothing is ever evicted, so there is nothing to switch.
        ("no-evict" | "no-touch", 1) if arguments.flag("on") || arguments.flag("off") => {
            return Ok(Command::Reply(Value::OK));
        }
        ("no-evict" | "no-touch", 1) | ("setinfo", 2) => return Err(Error::Syntax),
        ("help", 0) => {
            return help(&[
                "CLIENT ID | GETNAME | INFO",
                "CLIENT LIST [TYPE <type> | ID <id> ...]",
                "CLIENT KILL <address> | ID|ADDR|LADDR|USER|TYPE|MAXAGE|SKIPME <value> ...",
                "CLIENT REPLY ON|OFF|SKIP",
                "CLIENT SETNAME <name>",
                "CLIENT SETINFO LIB-NAME|LIB-VER <text>",
                "CLIENT NO-EVICT|NO-TOUCH ON|OFF",
            ]);
        }
        _ => return Err(refuse_subcommand(arguments)),
    };
    Ok(Command::Connection(command))
}

/// Reads text that is safe in a line of `CLIENT LIST`.
fn label(what: &'static str, arguments: &mut Arguments) -> Result<String, Error> {
    let text = arguments.word()?;
    if !text.iter().all(u8::is_ascii_graphic) {
        Err(Error::UnprintableLabel(what))
    } else if text.len() > MAX_LABEL_BYTES {
        Err(Error::TooLong { what: "the name", limit: MAX_LABEL_BYTES, unit: "bytes" })
    } else {
        Ok(String::from_utf8_lossy(&text).into_owned())
    }
}
