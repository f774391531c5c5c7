//! What Redis or Valkey has, in any release, and DStore lacks.

use bytes::Bytes;

use super::arguments::{Arguments, is};
use super::error::{Error, quote};

/// What is missing, and the commands that need it.
const MISSING: &[(&str, &str)] = &[
    ("tools for debugging a HyperLogLog", "pfdebug pfselftest"),
    ("functions", "fcall fcall_ro"),
    (
        "dump files, since every write is synced (for a copy, use `dstore backup` or `dstore export`)",
        "save bgsave bgrewriteaof lastsave",
    ),
    ("connections to other servers (use DUMP and RESTORE)", "migrate restore-asking"),
    ("such command", "msetex swapdb delex delifeq digest lolwut xdelex xackdel"),
    (
        "vector sets",
        "vadd vrem vsim vcard vdim vemb vgetattr vsetattr vinfo vismember vlinks vrandmember vrange",
    ),
    (
        "primary and replicas, since a quorum has every acknowledged write",
        "replicaof slaveof failover sync psync replconf",
    ),
    (
        "administration through this port (use the `dstore` command and its metrics)",
        "debug commandlog module shutdown hotkeys",
    ),
];

pub const FIXED_SETTINGS: &str =
    "settings that change while it runs, but the slow log's (change the node's config file)";

/// The commands of the modules that come with Redis begin so.
const MODULES: [&str; 8] = ["json.", "ft.", "ts.", "bf.", "cf.", "cms.", "topk.", "tdigest."];

/// For each command with subcommands, those that DStore has and those that it lacks.
const SUBCOMMANDS: &[(&str, &str, &str)] = &[
    ("acl", "whoami users list cat help", "setuser deluser getuser dryrun genpass load save log"),
    (
        "client",
        "id getname setname setinfo info list kill reply no-evict no-touch help",
        "caching getredir pause unpause tracking trackinginfo unblock",
    ),
    (
        "cluster",
        "slots shards nodes info myid myshardid replicas slaves keyslot help",
        "addslots addslotsrange bumpepoch count-failure-reports countkeysinslot delslots delslotsrange failover \
         flushslots forget getkeysinslot links meet migration replicate reset saveconfig set-config-epoch setslot slot-stats",
    ),
    ("command", "count list info docs getkeys help", "getkeysandflags"),
    ("config", "get set resetstat help", "rewrite"),
    ("function", "flush list", "load delete dump restore stats kill help"),
    ("latency", "latest history reset", "doctor graph histogram help"),
    ("memory", "usage", "doctor stats malloc-stats purge help"),
    ("object", "encoding refcount freq help", "idletime"),
    ("pubsub", "channels shardchannels numsub shardnumsub numpat help", ""),
    (
        "sentinel",
        "masters primaries master primary get-master-addr-by-name get-primary-addr-by-name replicas slaves sentinels myid help",
        "ckquorum config debug failover flushconfig info-cache is-master-down-by-addr monitor pending-scripts remove \
         reset set simulate-failure",
    ),
    ("slowlog", "get len reset help", ""),
    ("script", "load exists flush help", "kill debug show"),
    ("xgroup", "create setid destroy createconsumer delconsumer help", ""),
    ("xinfo", "stream groups consumers help", ""),
];

fn is_among(word: &[u8], names: &str) -> bool {
    names.split_whitespace().any(|known| is(word, known))
}

/// Those that DStore has.
pub fn subcommands_of(command: &str) -> impl Iterator<Item = &'static str> {
    let lists = SUBCOMMANDS.iter().find(|(name, ..)| *name == command);
    lists.map_or("", |(_, has, _)| has).split_whitespace()
}

/// The error for a subcommand that could not be parsed.
pub fn refuse_subcommand(arguments: &Arguments) -> Error {
    let (command, subcommand) = (arguments.name, &arguments.subcommand);
    let lists = SUBCOMMANDS.iter().find(|(name, ..)| *name == command);
    let (has, lacks) = lists.map_or((false, false), |(_, has, lacks)| {
        (is_among(subcommand.as_bytes(), has), is_among(subcommand.as_bytes(), lacks))
    });
    let lacking = match command {
        "config" => FIXED_SETTINGS,
        "acl" => {
            "users that change while it runs, and no log of them (see [users] in the node's config file)"
        }
        "cluster" | "sentinel" => "administration through this port (use the `dstore` command)",
        "object" => "record of when a key was last read",
        "function" => "functions (use EVAL)",
        _ => "such subcommand",
    };
    if lacks {
        Error::Unsupported { name: format!("{command} {subcommand}").to_uppercase(), lacking }
    } else if has {
        Error::SubcommandArity { command, subcommand: subcommand.to_lowercase() }
    } else {
        Error::UnknownSubcommand { command, subcommand: subcommand.clone() }
    }
}

/// The error for a command that is not in the table.
pub fn refuse(words: &[Bytes]) -> Error {
    let name = words.first().map_or(&[][..], |name| name);
    let is_of_module = MODULES
        .iter()
        .any(|prefix| name.get(..prefix.len()).is_some_and(|start| is(start, prefix)));
    let missing = MISSING.iter().find(|(_, names)| is_among(name, names));
    if let Some(lacking) = missing.map(|(what, _)| *what).or(is_of_module.then_some("modules")) {
        return Error::Unsupported { name: quote(name).to_uppercase(), lacking };
    }
    let beginning = words.iter().skip(1).take(4).map(|word| format!("'{}' ", quote(word)));
    Error::UnknownCommand { name: quote(name), beginning: beginning.collect() }
}
