//! Every command that the gateway runs. `COMMAND` is answered from here.

use bytes::Bytes;

use super::{Outcome, StoreFn, connection, introspection, is, keys, server, strings, unsupported};
use crate::resp::session::Session;

/// Which arguments are keys. The first key always follows the command's name.
#[derive(Clone, Copy, Debug)]
pub enum KeyPositions {
    First,
    All,
    /// Keys and values alternate.
    EveryOther,
}

impl KeyPositions {
    pub fn of(self, arguments: &[Bytes]) -> impl ExactSizeIterator<Item = &Bytes> {
        let [_, last, step] = self.first_last_step();
        arguments[1..if last < 0 { arguments.len() } else { 2 }].iter().step_by(step as usize)
    }

    /// As `COMMAND INFO` reports them.
    pub fn first_last_step(self) -> [i64; 3] {
        match self {
            KeyPositions::First => [1, 1, 1],
            KeyPositions::All => [1, -1, 1],
            KeyPositions::EveryOther => [1, -1, 2],
        }
    }
}

#[derive(Clone, Copy)]
pub enum Run {
    /// Runs as soon as it is read.
    Session(fn(&mut Session, &[Bytes]) -> Outcome),
    Store(StoreFn),
}

pub struct Command {
    pub name: &'static str,
    /// Redis's convention: counts the name, and a negative number is a minimum.
    pub arity: i64,
    pub flag: &'static str,
    pub keys: Option<KeyPositions>,
    pub group: &'static str,
    pub summary: &'static str,
    pub run: Run,
}

impl Command {
    pub fn accepts(&self, arguments: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        arguments == needed || (self.arity < 0 && arguments > needed)
    }
}

pub fn find(name: &[u8]) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| is(name, command.name))
}

macro_rules! commands {
    (@run session $run:path) => { Run::Session($run) };
    (@run store $run:path) => { Run::Store(|call| Box::pin($run(call))) };
    (@keys None) => { None };
    (@keys $keys:ident) => { Some(KeyPositions::$keys) };
    ($($name:literal $arity:literal $flag:ident $keys:ident $group:ident $how:ident $run:path, $summary:literal;)*) => {
        &[$(Command {
            name: $name,
            arity: $arity,
            flag: stringify!($flag),
            keys: commands!(@keys $keys),
            group: stringify!($group),
            summary: $summary,
            run: commands!(@run $how $run),
        }),*]
    };
}

/// The busiest come first, since lookup is a walk.
pub static COMMANDS: &[Command] = commands! {
    "get"      2  readonly First      string       store   strings::get,            "Read a value";
    "set"      -3 write    First      string       store   strings::set,            "Write a value, with an optional expiry";
    "setex"    4  write    First      string       store   strings::setex,          "Write a value that expires in seconds";
    "psetex"   4  write    First      string       store   strings::psetex,         "Write a value that expires in milliseconds";
    "mget"     -2 readonly All        string       store   strings::mget,           "Read several values";
    "mset"     -3 write    EveryOther string       store   strings::mset,           "Write several values, each on its own";
    "strlen"   2  readonly First      string       store   strings::strlen,         "Measure a value";
    "del"      -2 write    All        generic      store   keys::del,               "Delete keys";
    "unlink"   -2 write    All        generic      store   keys::del,               "Delete keys";
    "exists"   -2 readonly All        generic      store   keys::exists,            "Count the keys that exist";
    "ttl"      2  readonly First      generic      store   keys::ttl,               "Tell the seconds that a key has left";
    "pttl"     2  readonly First      generic      store   keys::pttl,              "Tell the milliseconds that a key has left";
    "type"     2  readonly First      generic      store   keys::type_of,           "Tell the type of a key";
    "scan"     -2 readonly None       generic      store   keys::scan,              "List keys step by step";
    "keys"     2  readonly None       generic      store   keys::keys,              "List all keys that match a pattern";
    "dbsize"   1  readonly None       server       store   keys::dbsize,            "Count the keys of this database";
    "flushdb"  -1 write    None       server       store   keys::flushdb,           "Delete the keys of this database";
    "flushall" -1 write    None       server       store   keys::flushall,          "Delete the keys of all databases";
    "info"     -1 stale    None       server       store   server::info,            "Describe the node and the cluster";
    "config"   -2 stale    None       server       session server::config,          "Read the settings that tools ask for";
    "command"  -1 stale    None       server       session introspection::command,  "Describe the commands";
    "ping"     -1 fast     None       connection   session connection::ping,        "Test the connection";
    "echo"     2  fast     None       connection   session connection::echo,        "Send the argument back";
    "hello"    -1 fast     None       connection   session connection::hello,       "Choose RESP2 or RESP3";
    "auth"     -2 fast     None       connection   session connection::auth,        "Log in as the default user";
    "select"   2  fast     None       connection   session connection::select,      "Choose a database";
    "client"   -2 stale    None       connection   session connection::client,      "Name or list connections";
    "quit"     -1 fast     None       connection   session connection::quit,        "Close the connection";
    "multi"    1  fast     None       transactions session unsupported::multi,      "Begin a transaction, which EXEC will refuse";
    "exec"     1  stale    None       transactions session unsupported::exec,       "Refuse the transaction and apply none of it";
    "discard"  1  fast     None       transactions session unsupported::discard,    "Abandon the transaction";
};
