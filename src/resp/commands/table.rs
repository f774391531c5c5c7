//! Every command that the gateway runs. `COMMAND` and the table in `docs/redis.md` come from here.

use bytes::Bytes;

use super::arguments::{integer, is};
use super::connection::{self, ConnectionCommand};
use super::server::{self, ServerCommand};
use super::transactions::{self, Control};
use super::{
    Arguments, Combine, Command, Parsed, databases, expiry, hashes, keys, on_each_key, on_key,
    scripting, strings,
};

/// Which arguments are keys, as `COMMAND` tells clients.
#[derive(Clone, Copy, Debug)]
pub enum KeyPositions {
    First,
    /// The one after a subcommand.
    Second,
    All,
    /// Keys and values alternate.
    EveryOther,
    /// A count of them follows a script.
    Counted,
}

impl KeyPositions {
    pub fn of(self, arguments: &[Bytes]) -> impl ExactSizeIterator<Item = &Bytes> {
        let counted = || arguments.get(2).and_then(|count| integer(count).ok()?.try_into().ok());
        let (first, most, step) = match self {
            KeyPositions::First => (1, 1, 1),
            KeyPositions::Second => (2, 1, 1),
            KeyPositions::All => (1, usize::MAX, 1),
            KeyPositions::EveryOther => (1, usize::MAX, 2),
            KeyPositions::Counted => (3, counted().unwrap_or(0), 1),
        };
        arguments.get(first..).unwrap_or_default().iter().step_by(step).take(most)
    }

    /// As `COMMAND INFO` reports them.
    pub fn first_last_step(self) -> [i64; 3] {
        match self {
            KeyPositions::First => [1, 1, 1],
            KeyPositions::All => [1, -1, 1],
            KeyPositions::EveryOther => [1, -1, 2],
            KeyPositions::Second | KeyPositions::Counted => [0; 3],
        }
    }
}

/// A row of the table.
pub struct Spec {
    pub name: &'static str,
    /// Redis's convention: counts the name, and a negative number is a minimum.
    pub arity: i64,
    pub flag: &'static str,
    pub keys: Option<KeyPositions>,
    pub group: &'static str,
    pub summary: &'static str,
    pub(super) parse: fn(&mut Arguments) -> Parsed,
}

impl Spec {
    pub fn accepts(&self, arguments: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        arguments == needed || (self.arity < 0 && arguments > needed)
    }
}

pub fn find(name: &[u8]) -> Option<&'static Spec> {
    COMMANDS.iter().find(|command| is(name, command.name))
}

/// A row ends with how its command is parsed:
///
/// - `key F`: the first argument is a key, and `F` binds the others to an operation on it;
/// - `each F, C`: the same for one key after another, and `C` combines the replies;
/// - `with F`: `F` parses the whole command;
/// - `is C`: it has no arguments to read, and is the command `C`.
macro_rules! commands {
    (@parse key $bind:path) => { |arguments| on_key(arguments, $bind) };
    (@parse each $bind:path, $combine:ident) => { |arguments| on_each_key(arguments, $bind, Combine::$combine) };
    (@parse with $parse:path) => { $parse };
    (@parse is $kind:ident($command:path)) => { |_| Ok(Command::$kind($command)) };
    (@keys None) => { None };
    (@keys $keys:ident) => { Some(KeyPositions::$keys) };
    ($($name:literal $arity:literal $flag:ident $keys:ident $group:ident $summary:literal ($($parse:tt)*))*) => {
        &[$(Spec {
            name: $name,
            arity: $arity,
            flag: stringify!($flag),
            keys: commands!(@keys $keys),
            group: stringify!($group),
            summary: $summary,
            parse: commands!(@parse $($parse)*),
        }),*]
    };
}

/// The busiest come first, since lookup is a walk.
pub static COMMANDS: &[Spec] = commands! {
    "get"          2  readonly First      string       "Read a value"                                         (key strings::get)
    "set"          -3 write    First      string       "Write a value, with a condition or an expiry"         (key strings::set)
    "setex"        4  write    First      string       "Write a value that expires in seconds"                (key strings::setex)
    "psetex"       4  write    First      string       "Write a value that expires in milliseconds"           (key strings::setex)
    "setnx"        3  write    First      string       "Write a value if the key is absent"                   (key strings::setnx)
    "getset"       3  write    First      string       "Replace a value, and return the old one"              (key strings::getset)
    "getdel"       2  write    First      string       "Read a value and delete it"                           (key strings::getdel)
    "getex"        -2 write    First      string       "Read a value and change its expiry"                   (key strings::getex)
    "mget"         -2 readonly All        string       "Read several values"                                  (each strings::mget, List)
    "mset"         -3 write    EveryOther string       "Write several values, each on its own"                (each strings::mset, Ok)
    "strlen"       2  readonly First      string       "Measure a value"                                      (key strings::strlen)
    "append"       3  write    First      string       "Add to the end of a value"                            (key strings::append)
    "getrange"     4  readonly First      string       "Read a part of a value"                               (key strings::getrange)
    "setrange"     4  write    First      string       "Overwrite a part of a value"                          (key strings::setrange)
    "incr"         2  write    First      string       "Add one to a number"                                  (key strings::incr)
    "decr"         2  write    First      string       "Take one from a number"                               (key strings::decr)
    "incrby"       3  write    First      string       "Add to a number"                                      (key strings::incr)
    "decrby"       3  write    First      string       "Take from a number"                                   (key strings::decr)
    "incrbyfloat"  3  write    First      string       "Add a fraction to a number"                           (key strings::incrbyfloat)
    "del"          -2 write    All        generic      "Delete keys"                                          (each keys::del, Sum)
    "unlink"       -2 write    All        generic      "Delete keys"                                          (each keys::del, Sum)
    "exists"       -2 readonly All        generic      "Count the keys that exist"                            (each keys::exists, Sum)
    "touch"        -2 readonly All        generic      "Count the keys that exist"                            (each keys::exists, Sum)
    "type"         2  readonly First      generic      "Tell the type of a key"                               (key keys::type_of)
    "expire"       -3 write    First      generic      "Let a key expire in seconds"                          (key expiry::expire)
    "pexpire"      -3 write    First      generic      "Let a key expire in milliseconds"                     (key expiry::expire)
    "expireat"     -3 write    First      generic      "Let a key expire at a Unix time"                      (key expiry::expire)
    "pexpireat"    -3 write    First      generic      "Let a key expire at a Unix time in milliseconds"      (key expiry::expire)
    "persist"      2  write    First      generic      "Remove a key's expiry"                                (key expiry::persist)
    "ttl"          2  readonly First      generic      "Tell the seconds that a key has left"                 (key expiry::ttl)
    "pttl"         2  readonly First      generic      "Tell the milliseconds that a key has left"            (key expiry::ttl)
    "expiretime"   2  readonly First      generic      "Tell when a key expires"                              (key expiry::ttl)
    "pexpiretime"  2  readonly First      generic      "Tell when a key expires, in milliseconds"             (key expiry::ttl)
    "scan"         -2 readonly None       generic      "List keys step by step"                               (with databases::scan)
    "keys"         2  readonly None       generic      "List all keys that match a pattern"                   (with databases::keys)
    "hget"         3  readonly First      hash         "Read a field"                                         (key hashes::hget)
    "hset"         -4 write    First      hash         "Write fields"                                         (key hashes::hset)
    "hmset"        -4 write    First      hash         "Write fields"                                         (key hashes::hmset)
    "hsetnx"       4  write    First      hash         "Write a field if it is absent"                        (key hashes::hsetnx)
    "hmget"        -3 readonly First      hash         "Read fields"                                          (key hashes::hmget)
    "hgetall"      2  readonly First      hash         "Read all fields and values"                           (key hashes::hgetall)
    "hkeys"        2  readonly First      hash         "List the fields"                                      (key hashes::hkeys)
    "hvals"        2  readonly First      hash         "List the values"                                      (key hashes::hvals)
    "hlen"         2  readonly First      hash         "Count the fields"                                     (key hashes::hlen)
    "hexists"      3  readonly First      hash         "Tell whether a field exists"                          (key hashes::hexists)
    "hstrlen"      3  readonly First      hash         "Measure a field"                                      (key hashes::hstrlen)
    "hdel"         -3 write    First      hash         "Delete fields"                                        (key hashes::hdel)
    "hincrby"      4  write    First      hash         "Add to a field"                                       (key hashes::hincrby)
    "hincrbyfloat" 4  write    First      hash         "Add a fraction to a field"                            (key hashes::hincrbyfloat)
    "hrandfield"   -2 readonly First      hash         "Draw fields at random"                                (key hashes::hrandfield)
    "hscan"        -3 readonly First      hash         "List the fields that match a pattern"                 (key hashes::hscan)
    "multi"        1  fast     None       transactions "Begin a transaction"                                  (is Control(Control::Multi))
    "exec"         1  stale    None       transactions "Run the transaction"                                  (is Control(Control::Exec))
    "discard"      1  fast     None       transactions "Abandon the transaction"                              (is Control(Control::Discard))
    "watch"        -2 fast     All        transactions "Make the next transaction depend on a key"            (with transactions::watch)
    "unwatch"      1  fast     None       transactions "Forget what is watched"                               (is Connection(ConnectionCommand::Unwatch))
    "eval"         -3 stale    Counted    scripting    "Run a Lua script on one key"                          (with scripting::eval)
    "evalsha"      -3 stale    Counted    scripting    "Run a script that was loaded before"                  (with scripting::evalsha)
    "eval_ro"      -3 readonly Counted    scripting    "Run a script that only reads"                         (with scripting::eval)
    "evalsha_ro"   -3 readonly Counted    scripting    "Run a loaded script that only reads"                  (with scripting::evalsha)
    "script"       -2 stale    None       scripting    "Load, look for or forget scripts"                     (with scripting::script)
    "function"     -2 stale    None       scripting    "Flush or list the functions, of which there are none" (with scripting::function)
    "dbsize"       1  readonly None       server       "Count the keys of this database"                      (with databases::dbsize)
    "flushdb"      -1 write    None       server       "Delete the keys of this database"                     (with databases::flushdb)
    "flushall"     -1 write    None       server       "Delete the keys of all databases"                     (with databases::flushall)
    "info"         -1 stale    None       server       "Describe the node and the cluster"                    (with databases::info)
    "time"         1  fast     None       server       "Tell the node's time"                                 (is Server(ServerCommand::Time))
    "memory"       -2 readonly Second     server       "Estimate what a key takes"                            (with keys::memory)
    "config"       -2 stale    None       server       "Read the settings that tools ask for"                 (with server::config)
    "command"      -1 stale    None       server       "Describe the commands"                                (with server::command)
    "ping"         -1 fast     None       connection   "Test the connection"                                  (with connection::ping)
    "echo"         2  fast     None       connection   "Send the argument back"                               (with connection::echo)
    "hello"        -1 fast     None       connection   "Choose RESP2 or RESP3"                                (with connection::hello)
    "auth"         -2 fast     None       connection   "Log in as the default user"                           (with connection::auth)
    "select"       2  fast     None       connection   "Choose a database"                                    (with connection::select)
    "client"       -2 stale    None       connection   "Name or list connections"                             (with connection::client)
    "reset"        1  fast     None       connection   "Make the connection as new"                           (is Control(Control::Reset))
    "quit"         -1 fast     None       connection   "Close the connection"                                 (is Control(Control::Quit))
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_docs_list_just_these_commands() {
        let mut groups: Vec<_> = COMMANDS.iter().map(|command| command.group).collect();
        groups.sort_by_key(|&group| COMMANDS.iter().position(|command| command.group == group));
        groups.dedup();
        let row = |&group: &&str| {
            let members = COMMANDS.iter().filter(|command| command.group == group);
            let names: Vec<_> =
                members.map(|command| format!("`{}`", command.name.to_uppercase())).collect();
            format!("| {group} | {} |\n", names.join(", "))
        };
        let table = format!(
            "| Group | Commands |\n|---|---|\n{}\n",
            groups.iter().map(row).collect::<String>()
        );
        assert!(
            include_str!("../../../docs/redis.md").contains(&table),
            "docs/redis.md must have:\n{table}"
        );
    }
}
