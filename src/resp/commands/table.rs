//! Every command that the gateway runs. `COMMAND` and the table in `docs/redis.md` come from here.
//!
//! A family of commands on one type has its rows in its own file.

use std::sync::LazyLock;

use super::arguments::is;
use super::connection::{self, ConnectionCommand};
use super::server::{self, ServerCommand};
use super::spec::{Spec, commands};
use super::transactions::{self, Control};
use super::{
    bitmaps, databases, dumps, expiry, failover, geo, hashes, hyperloglogs, joint, keys, lcs,
    lists, pubsub, scripting, sets, sort, sorted_sets, streams, strings,
};

pub static COMMANDS: LazyLock<Vec<&Spec>> = LazyLock::new(|| {
    let families = [
        ON_ANY_KEY,
        sort::COMMANDS,
        lcs::COMMANDS,
        hashes::COMMANDS,
        lists::COMMANDS,
        sets::COMMANDS,
        sorted_sets::COMMANDS,
        streams::COMMANDS,
        bitmaps::COMMANDS,
        hyperloglogs::COMMANDS,
        geo::COMMANDS,
        OTHERS,
    ];
    families.into_iter().flatten().collect()
});

pub fn find(name: &[u8]) -> Option<&'static Spec> {
    COMMANDS.iter().copied().find(|command| is(name, command.name))
}

static ON_ANY_KEY: &[Spec] = commands! {
    "get"          2  readonly First      string       "Read a value"                                         (key strings::get)
    "set"          -3 write    First      string       "Write a value, with a condition or an expiry"         (key strings::set)
    "setex"        4  write    First      string       "Write a value that expires in seconds"                (key strings::setex)
    "psetex"       4  write    First      string       "Write a value that expires in milliseconds"           (key strings::setex)
    "setnx"        3  write    First      string       "Write a value if the key is absent"                   (key strings::setnx)
    "getset"       3  write    First      string       "Replace a value, and return the old one"              (key strings::getset)
    "getdel"       2  write    First      string       "Read a value and delete it"                           (key strings::getdel)
    "getex"        -2 write    First      string       "Read a value and change its expiry"                   (key strings::getex)
    "mget"         -2 readonly All        string       "Read several values"                                  (each strings::mget, List)
    "mset"         -3 write    EveryOther string       "Write several values"                                 (each strings::mset, Ok)
    "msetnx"       -3 write    EveryOther string       "Write several values if all keys are absent"          (with joint::msetnx)
    "strlen"       2  readonly First      string       "Measure a value"                                      (key strings::strlen)
    "append"       3  write    First      string       "Add to the end of a value"                            (key strings::append)
    "getrange"     4  readonly First      string       "Read a part of a value"                               (key strings::getrange)
    "substr"       4  readonly First      string       "Read a part of a value"                               (key strings::getrange)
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
    "rename"       3  write    FirstTwo   generic      "Give a key another name"                              (with joint::rename)
    "renamenx"     3  write    FirstTwo   generic      "Give a key a name that is free"                       (with joint::rename)
    "copy"         -3 write    FirstTwo   generic      "Copy a key"                                           (with joint::copy)
    "move"         3  write    First      generic      "Move a key to another database"                       (with joint::move_key)
    "dump"         2  readonly First      generic      "Read a key in the format of Redis's dumps"            (key dumps::dump)
    "restore"      -4 write    First      generic      "Make a key of what DUMP has given"                    (key dumps::restore)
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
    "randomkey"    1  readonly None       generic      "Draw a key at random"                                 (with databases::randomkey)
    "object"       -2 readonly Second     generic      "Tell how Redis would encode a key"                    (with keys::object)
};

static OTHERS: &[Spec] = commands! {
    "publish"      3  pubsub   None       pubsub       "Send a message to a channel's subscribers"            (with pubsub::publish)
    "spublish"     3  pubsub   None       pubsub       "Send a message to a shard channel's subscribers"      (with pubsub::publish)
    "subscribe"    -2 pubsub   None       pubsub       "Listen to channels"                                   (with pubsub::subscription)
    "psubscribe"   -2 pubsub   None       pubsub       "Listen to the channels that match patterns"           (with pubsub::subscription)
    "ssubscribe"   -2 pubsub   None       pubsub       "Listen to shard channels"                             (with pubsub::subscription)
    "unsubscribe"  -1 pubsub   None       pubsub       "Stop listening to channels"                           (with pubsub::subscription)
    "punsubscribe" -1 pubsub   None       pubsub       "Stop listening to patterns"                           (with pubsub::subscription)
    "sunsubscribe" -1 pubsub   None       pubsub       "Stop listening to shard channels"                     (with pubsub::subscription)
    "pubsub"       -2 pubsub   None       pubsub       "List channels, or count subscribers"                  (with pubsub::pubsub)
    "multi"        1  fast     None       transactions "Begin a transaction"                                  (is Control(Control::Multi))
    "exec"         1  stale    None       transactions "Run the transaction"                                  (is Control(Control::Exec))
    "discard"      1  fast     None       transactions "Abandon the transaction"                              (is Control(Control::Discard))
    "watch"        -2 fast     All        transactions "Make the next transaction depend on keys"             (with transactions::watch)
    "unwatch"      1  fast     None       transactions "Forget what is watched"                               (is Connection(ConnectionCommand::Unwatch))
    "eval"         -3 stale    Counted    scripting    "Run a Lua script"                                     (with scripting::eval)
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
    "monitor"      1  admin    None       server       "Watch the commands that this node gets"               (is Connection(ConnectionCommand::Monitor))
    "slowlog"      -2 admin    None       server       "List this node's slow commands"                       (with server::slowlog)
    "latency"      -2 admin    None       server       "List latency events, of which there are none"         (with server::latency)
    "acl"          -2 stale    None       server       "Tell who is logged in, and what users there are"      (with server::acl)
    "role"         1  fast     None       server       "Say that this node takes writes"                      (is Connection(ConnectionCommand::Role))
    "wait"         3  noscript None       server       "Count the other copies that have each write"          (with failover::wait)
    "waitaof"      4  noscript None       server       "Count the copies that have synced each write"         (with failover::wait)
    "sentinel"     -2 stale    None       failover     "Name a node that serves, as a Sentinel does"          (with failover::sentinel)
    "cluster"      -2 stale    None       failover     "List the nodes that serve, as a Redis Cluster does"   (with failover::cluster)
    "readonly"     1  fast     None       failover     "Do nothing: every node serves every key"              (with failover::no_effect)
    "readwrite"    1  fast     None       failover     "Do nothing: every node serves every key"              (with failover::no_effect)
    "asking"       1  fast     None       failover     "Do nothing: every node serves every key"              (with failover::no_effect)
    "ping"         -1 fast     None       connection   "Test the connection"                                  (with connection::ping)
    "echo"         2  fast     None       connection   "Send the argument back"                               (with connection::echo)
    "hello"        -1 fast     None       connection   "Choose RESP2 or RESP3"                                (with connection::hello)
    "auth"         -2 fast     None       connection   "Log in"                                               (with connection::auth)
    "select"       2  fast     None       connection   "Choose a database"                                    (with connection::select)
    "client"       -2 stale    None       connection   "Name, list or close connections"                       (with connection::client)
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
