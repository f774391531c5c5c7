//! What Redis or Valkey has, in any release, and DStore lacks.

use bytes::Bytes;

use super::arguments::{Arguments, is};
use super::error::{Error, quote};

/// What is missing, and the commands that need it.
const MISSING: &[(&str, &str)] = &[
    ("atomic changes to several keys", "rename renamenx msetnx msetex copy move swapdb lcs"),
    (
        "lists",
        "lpush rpush lpushx rpushx lpop rpop blpop brpop lrange llen lindex lset lrem ltrim linsert lpos \
               lmove blmove rpoplpush brpoplpush lmpop blmpop sort sort_ro",
    ),
    (
        "sets",
        "sadd srem smembers sismember smismember scard spop srandmember smove sscan sinter sintercard \
              sinterstore sunion sunionstore sdiff sdiffstore",
    ),
    (
        "sorted sets",
        "zadd zrem zcard zcount zlexcount zscore zmscore zincrby zrank zrevrank zrange zrevrange \
                     zrangebyscore zrevrangebyscore zrangebylex zrevrangebylex zrangestore zremrangebyscore \
                     zremrangebyrank zremrangebylex zpopmin zpopmax bzpopmin bzpopmax zmpop bzmpop zrandmember zscan \
                     zinter zintercard zinterstore zunion zunionstore zdiff zdiffstore",
    ),
    (
        "streams",
        "xadd xread xreadgroup xrange xrevrange xlen xdel xtrim xack xclaim xautoclaim xpending xgroup xinfo xsetid xdelex xackdel",
    ),
    (
        "pub/sub",
        "publish subscribe unsubscribe psubscribe punsubscribe spublish ssubscribe sunsubscribe pubsub",
    ),
    (
        "bitmaps, HyperLogLogs or geo indexes",
        "setbit getbit bitcount bitpos bitop bitfield bitfield_ro pfadd pfcount \
                     pfmerge geoadd geopos geodist geohash geosearch geosearchstore georadius georadiusbymember \
                     georadius_ro georadiusbymember_ro pfdebug pfselftest",
    ),
    ("functions", "fcall fcall_ro"),
    (
        "dumps, since every write is synced (for a copy, use `dstore backup`)",
        "save bgsave bgrewriteaof lastsave dump restore restore-asking migrate",
    ),
    (
        "expiry for the fields of a hash",
        "hexpire hpexpire hexpireat hpexpireat hpersist httl hpttl hexpiretime hpexpiretime hgetex hsetex",
    ),
    ("such command", "hgetdel delex delifeq digest substr randomkey object lolwut"),
    (
        "vector sets",
        "vadd vrem vsim vcard vdim vemb vgetattr vsetattr vinfo vismember vlinks vrandmember vrange",
    ),
    (
        "primary and replicas, since a quorum has every acknowledged write",
        "wait waitaof role replicaof slaveof failover sync psync replconf",
    ),
    ("users but the default one", "acl"),
    (
        "administration through this port (use the `dstore` command and its metrics)",
        "debug monitor slowlog commandlog latency module shutdown hotkeys",
    ),
];

/// The commands of the modules that come with Redis begin so.
const MODULES: [&str; 8] = ["json.", "ft.", "ts.", "bf.", "cf.", "cms.", "topk.", "tdigest."];

/// For each command with subcommands, those that DStore has and those that it lacks.
const SUBCOMMANDS: [(&str, &str, &str); 6] = [
    (
        "client",
        "id getname setname setinfo info list no-evict no-touch help",
        "caching getredir kill pause unpause reply tracking trackinginfo unblock",
    ),
    ("command", "count list info docs getkeys help", "getkeysandflags"),
    ("config", "get help", "set resetstat rewrite"),
    ("function", "flush list", "load delete dump restore stats kill help"),
    ("memory", "usage", "doctor stats malloc-stats purge help"),
    ("script", "load exists flush help", "kill debug show"),
];

fn is_among(word: &[u8], names: &str) -> bool {
    names.split(' ').any(|known| is(word, known))
}

/// The error for a subcommand that could not be parsed.
pub fn refuse_subcommand(arguments: &Arguments) -> Error {
    let (command, subcommand) = (arguments.name, &arguments.subcommand);
    let lists = SUBCOMMANDS.iter().find(|(name, ..)| *name == command);
    let (has, lacks) = lists.map_or((false, false), |(_, has, lacks)| {
        (is_among(subcommand.as_bytes(), has), is_among(subcommand.as_bytes(), lacks))
    });
    let lacking = match command {
        "config" => "settings that change while it runs (change the node's config file)",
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
    // Clients ask with these whether they have reached a Redis Cluster, and know this answer.
    if is_among(name, "cluster readonly readwrite asking") {
        return Error::Argument("This instance has cluster support disabled");
    }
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
