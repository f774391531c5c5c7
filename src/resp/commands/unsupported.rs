//! Honest refusals, for what one key's record cannot do.

use bytes::Bytes;

use super::arguments::is;
use super::error::{Error, quote};

/// What is missing, and the commands that need it.
const MISSING: [(&str, &str); 9] = [
    ("atomic changes to several keys", "rename renamenx msetnx copy move swapdb lcs"),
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
        "xadd xread xreadgroup xrange xrevrange xlen xdel xtrim xack xclaim xautoclaim xpending xgroup xinfo xsetid",
    ),
    (
        "pub/sub",
        "publish subscribe unsubscribe psubscribe punsubscribe spublish ssubscribe sunsubscribe pubsub",
    ),
    (
        "bitmaps, HyperLogLogs or geo indexes",
        "setbit getbit bitcount bitpos bitop bitfield bitfield_ro pfadd pfcount \
                     pfmerge geoadd geopos geodist geohash geosearch geosearchstore georadius georadiusbymember",
    ),
    ("functions", "fcall fcall_ro"),
    (
        "dumps, since every write is synced (for a copy, use `dstore backup`)",
        "save bgsave bgrewriteaof",
    ),
];

/// The error for a command that is not in the table.
pub fn refuse(words: &[Bytes]) -> Error {
    let name = words.first().map_or(&[][..], |name| name);
    let lacks = |names: &str| names.split(' ').any(|known| is(name, known));
    if let Some((lacking, _)) = MISSING.iter().find(|(_, names)| lacks(names)) {
        return Error::Unsupported { name: quote(name).to_uppercase(), lacking };
    }
    let beginning = words.iter().skip(1).take(4).map(|word| format!("'{}' ", quote(word)));
    Error::UnknownCommand { name: quote(name), beginning: beginning.collect() }
}
