//! Every command that the gateway runs. `COMMAND` and the table in `docs/redis.md` come from here.

use bytes::Bytes;

use super::batch::Combine;
use super::{
    Failure, Outcome, Plan, StoreFn, connection, databases, expiry, hashes, introspection, is,
    keys, scripting, server, strings, transactions,
};
use crate::PutOptions;
use crate::protocol::Draft;
use crate::resp::session::Session;

/// Which arguments are keys.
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
        let counted =
            || arguments.get(2).and_then(|count| super::integer(count).ok()?.try_into().ok());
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

/// A command as a pure function on one record. The arguments begin with its name and that key.
pub type KeyFn = fn(&mut Draft, &[Bytes]) -> Outcome;

/// What a command needs of its key.
#[derive(Clone, Copy)]
pub enum Needs {
    Head,
    Value,
    Update,
    /// An update, unless this makes a plain put of it.
    Put(fn(&[Bytes]) -> Option<(Bytes, PutOptions)>),
}

#[derive(Clone, Copy)]
pub struct KeyCommand {
    pub run: KeyFn,
    pub needs: Needs,
}

#[derive(Clone, Copy)]
pub enum Run {
    /// Runs as soon as it is read, or at `EXEC`.
    Session(fn(&mut Session, &[Bytes]) -> Outcome),
    /// Runs as soon as it is read, also after `MULTI`.
    Control(fn(&mut Session, &[Bytes]) -> Result<Plan, Failure>),
    /// Concerns all keys.
    Store(StoreFn),
    /// Runs on each of its keys.
    Key(KeyCommand, Combine),
    Script,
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
    (@run control $run:path) => { Run::Control($run) };
    (@run store $run:path) => { Run::Store(|call| Box::pin($run(call))) };
    (@run script) => { Run::Script };
    (@run put $run:path, $plain:path $(, $combine:ident)?) => { commands!(@key $run, Needs::Put($plain) $(, $combine)?) };
    (@run $needs:ident $run:path $(, $combine:ident)?) => { commands!(@key $run, Needs::$needs $(, $combine)?) };
    (@key $run:path, $needs:expr) => { commands!(@key $run, $needs, Only) };
    (@key $run:path, $needs:expr, $combine:ident) => { Run::Key(KeyCommand { run: $run, needs: $needs }, Combine::$combine) };
    (@keys None) => { None };
    (@keys $keys:ident) => { Some(KeyPositions::$keys) };
    ($($name:literal $arity:literal $flag:ident $keys:ident $group:ident $summary:literal ($($run:tt)*))*) => {
        &[$(Command {
            name: $name,
            arity: $arity,
            flag: stringify!($flag),
            keys: commands!(@keys $keys),
            group: stringify!($group),
            summary: $summary,
            run: commands!(@run $($run)*),
        }),*]
    };
}

/// The busiest come first, since lookup is a walk.
pub static COMMANDS: &[Command] = commands! {
    "get"          2  readonly First      string       "Read a value"                                         (Value strings::get)
    "set"          -3 write    First      string       "Write a value, with a condition or an expiry"         (put strings::set, strings::plain_set)
    "setex"        4  write    First      string       "Write a value that expires in seconds"                (put strings::setex, strings::plain_setex)
    "psetex"       4  write    First      string       "Write a value that expires in milliseconds"           (put strings::setex, strings::plain_setex)
    "setnx"        3  write    First      string       "Write a value if the key is absent"                   (Update strings::setnx)
    "getset"       3  write    First      string       "Replace a value, and return the old one"              (Update strings::getset)
    "getdel"       2  write    First      string       "Read a value and delete it"                           (Update strings::getdel)
    "getex"        -2 write    First      string       "Read a value and change its expiry"                   (Update strings::getex)
    "mget"         -2 readonly All        string       "Read several values"                                  (Value strings::get_or_null, List)
    "mset"         -3 write    EveryOther string       "Write several values, each on its own"                (put strings::set, strings::plain_set, Ok)
    "strlen"       2  readonly First      string       "Measure a value"                                      (Head strings::strlen)
    "append"       3  write    First      string       "Add to the end of a value"                            (Update strings::append)
    "getrange"     4  readonly First      string       "Read a part of a value"                               (Value strings::getrange)
    "setrange"     4  write    First      string       "Overwrite a part of a value"                          (Update strings::setrange)
    "incr"         2  write    First      string       "Add one to a number"                                  (Update strings::incr)
    "decr"         2  write    First      string       "Take one from a number"                               (Update strings::decr)
    "incrby"       3  write    First      string       "Add to a number"                                      (Update strings::incr)
    "decrby"       3  write    First      string       "Take from a number"                                   (Update strings::decr)
    "incrbyfloat"  3  write    First      string       "Add a fraction to a number"                           (Update strings::incrbyfloat)
    "del"          -2 write    All        generic      "Delete keys"                                          (Update keys::del, Sum)
    "unlink"       -2 write    All        generic      "Delete keys"                                          (Update keys::del, Sum)
    "exists"       -2 readonly All        generic      "Count the keys that exist"                            (Head keys::exists, Sum)
    "touch"        -2 readonly All        generic      "Count the keys that exist"                            (Head keys::exists, Sum)
    "type"         2  readonly First      generic      "Tell the type of a key"                               (Head keys::type_of)
    "expire"       -3 write    First      generic      "Let a key expire in seconds"                          (Update expiry::expire)
    "pexpire"      -3 write    First      generic      "Let a key expire in milliseconds"                     (Update expiry::expire)
    "expireat"     -3 write    First      generic      "Let a key expire at a Unix time"                      (Update expiry::expire)
    "pexpireat"    -3 write    First      generic      "Let a key expire at a Unix time in milliseconds"      (Update expiry::expire)
    "persist"      2  write    First      generic      "Remove a key's expiry"                                (Update expiry::persist)
    "ttl"          2  readonly First      generic      "Tell the seconds that a key has left"                 (Head expiry::ttl)
    "pttl"         2  readonly First      generic      "Tell the milliseconds that a key has left"            (Head expiry::ttl)
    "expiretime"   2  readonly First      generic      "Tell when a key expires"                              (Head expiry::ttl)
    "pexpiretime"  2  readonly First      generic      "Tell when a key expires, in milliseconds"             (Head expiry::ttl)
    "scan"         -2 readonly None       generic      "List keys step by step"                               (store databases::scan)
    "keys"         2  readonly None       generic      "List all keys that match a pattern"                   (store databases::keys)
    "hget"         3  readonly First      hash         "Read a field"                                         (Value hashes::hget)
    "hset"         -4 write    First      hash         "Write fields"                                         (Update hashes::hset)
    "hmset"        -4 write    First      hash         "Write fields"                                         (Update hashes::hmset)
    "hsetnx"       4  write    First      hash         "Write a field if it is absent"                        (Update hashes::hsetnx)
    "hmget"        -3 readonly First      hash         "Read fields"                                          (Value hashes::hmget)
    "hgetall"      2  readonly First      hash         "Read all fields and values"                           (Value hashes::hgetall)
    "hkeys"        2  readonly First      hash         "List the fields"                                      (Value hashes::hkeys)
    "hvals"        2  readonly First      hash         "List the values"                                      (Value hashes::hvals)
    "hlen"         2  readonly First      hash         "Count the fields"                                     (Value hashes::hlen)
    "hexists"      3  readonly First      hash         "Tell whether a field exists"                          (Value hashes::hexists)
    "hstrlen"      3  readonly First      hash         "Measure a field"                                      (Value hashes::hstrlen)
    "hdel"         -3 write    First      hash         "Delete fields"                                        (Update hashes::hdel)
    "hincrby"      4  write    First      hash         "Add to a field"                                       (Update hashes::hincrby)
    "hincrbyfloat" 4  write    First      hash         "Add a fraction to a field"                            (Update hashes::hincrbyfloat)
    "hrandfield"   -2 readonly First      hash         "Draw fields at random"                                (Value hashes::hrandfield)
    "hscan"        -3 readonly First      hash         "List the fields that match a pattern"                 (Value hashes::hscan)
    "multi"        1  fast     None       transactions "Begin a transaction"                                  (control transactions::multi)
    "exec"         1  stale    None       transactions "Run the transaction"                                  (control transactions::exec)
    "discard"      1  fast     None       transactions "Abandon the transaction"                              (control transactions::discard)
    "watch"        -2 fast     All        transactions "Make the next transaction depend on a key"            (control transactions::watch)
    "unwatch"      1  fast     None       transactions "Forget what is watched"                               (session transactions::unwatch)
    "eval"         -3 stale    Counted    scripting    "Run a Lua script on one key"                          (script)
    "evalsha"      -3 stale    Counted    scripting    "Run a script that was loaded before"                  (script)
    "script"       -2 stale    None       scripting    "Load, look for or forget scripts"                     (session scripting::script)
    "function"     -2 stale    None       scripting    "Flush or list the functions, of which there are none" (session scripting::function)
    "dbsize"       1  readonly None       server       "Count the keys of this database"                      (store databases::dbsize)
    "flushdb"      -1 write    None       server       "Delete the keys of this database"                     (store databases::flushdb)
    "flushall"     -1 write    None       server       "Delete the keys of all databases"                     (store databases::flushall)
    "info"         -1 stale    None       server       "Describe the node and the cluster"                    (store server::info)
    "time"         1  fast     None       server       "Tell the node's time"                                 (session server::time)
    "memory"       -2 readonly Second     server       "Estimate what a key takes"                            (Head keys::memory)
    "config"       -2 stale    None       server       "Read the settings that tools ask for"                 (session server::config)
    "command"      -1 stale    None       server       "Describe the commands"                                (session introspection::command)
    "ping"         -1 fast     None       connection   "Test the connection"                                  (session connection::ping)
    "echo"         2  fast     None       connection   "Send the argument back"                               (session connection::echo)
    "hello"        -1 fast     None       connection   "Choose RESP2 or RESP3"                                (session connection::hello)
    "auth"         -2 fast     None       connection   "Log in as the default user"                           (session connection::auth)
    "select"       2  fast     None       connection   "Choose a database"                                    (session connection::select)
    "client"       -2 stale    None       connection   "Name or list connections"                             (session connection::client)
    "reset"        1  fast     None       connection   "Make the connection as new"                           (control connection::reset)
    "quit"         -1 fast     None       connection   "Close the connection"                                 (control connection::quit)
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
